"""Evidence, from a run's own samples, on the assumption behind its guarantee."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy.special import bdtr, ndtr, ndtri

from jaxtune.stats.concordance import Costs
from jaxtune.stats.success import success_probability

# Below the 5% false-alarm rate that is aimed for, as alpha and rho are estimates too.
_LEVEL = 0.02
_FEWEST_TESTED = 10


@dataclass(frozen=True)
class CopulaCheck:
    """Whether the best-ranked controllers pass as often as the Gaussian copula predicts.

    Of the `top` best, `passed` did where it `expected` so many: a shortfall with this `p_value`.
    `gaussian_success` and `bootstrap_success` are the winner's chance with and without the copula.
    """

    top: int
    passed: int
    expected: float
    p_value: float
    gaussian_success: float
    bootstrap_success: float

    @property
    def warns(self) -> bool:
        return self.p_value < _LEVEL

    @property
    def loss(self) -> float:
        """The paper's estimate of the success probability lost to a non-Gaussian copula."""
        return self.gaussian_success - self.bootstrap_success


def bootstrap_success(passes_by_rank: Bool[np.ndarray, " pool"], n: int) -> float:
    """The chance that the nominally best of `n` draws from a pool, with replacement, passes.

    This is the limit of infinitely many resamples, so it has no Monte Carlo error.
    """
    pool = len(passes_by_rank)
    contenders = passes_by_rank[: 40 * pool // n + 1]  # the rest win with a chance below e^-40
    none_better = (1 - np.arange(len(contenders) + 1) / pool) ** n
    return float(np.clip(-np.diff(none_better) @ contenders, 0, 1))


def check_copula(nominal: Costs, costs: Costs, threshold: float, rho: float) -> CopulaCheck | None:
    """None where there is nothing to test: too few samples, or all or none of them pass."""
    passes = (costs <= threshold)[np.argsort(nominal, kind="stable")]
    n, total = len(passes), int(passes.sum())
    if n < 2 * _FEWEST_TESTED or total in (0, n):
        return None
    # Where a quarter of the passes would fit, the Gaussian copula is at its most confident.
    top = max(_FEWEST_TESTED, total // 4)
    scores = ndtri((np.arange(top) + 0.5) / n)
    chance = ndtr((ndtri(total / n) - rho * scores) / np.sqrt(max(1 - rho**2, 1e-12))).mean()
    passed = int(passes[:top].sum())
    return CopulaCheck(
        top=top,
        passed=passed,
        expected=float(top * chance),
        # Trials with unequal chances have lighter tails than the binomial with their mean.
        p_value=float(bdtr(passed, top, chance)),
        gaussian_success=float(success_probability(n, total / n, rho)),
        bootstrap_success=bootstrap_success(passes, n),
    )
