"""What makes one controller better than another. Each key is a tuple, of which less is better."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxtune.results.certificate import count_passes, quantile
from jaxtune.tuning.optimiser.evaluator import Scores

# Shares of the goal's risk. A certificate needs room for its confidence, so the search aims lower.
_AIM = 0.75
_TOLERATED_UNSTABLE = 0.1


class Standing(NamedTuple):
    """Of one controller on a sample of the fleet, in the order in which they count."""

    misses_goal: bool
    passes_less_than_baseline: bool
    unstable: int  # beyond the few that are tolerated
    mandatory_shortfall: float
    violation: float  # of the safeguards
    level: float  # the cost that `1 - risk` of the sample stays under
    # These tell apart those whose level is infinite.
    failures: int
    median: float

    @property
    def is_sound(self) -> bool:
        """Whether nothing is left that could call for a safeguard to give way."""
        return not (self.misses_goal or self.unstable)


class Priorities(NamedTuple):
    risk: float
    threshold: float | None
    keeps_passes: bool = False  # of the baseline, even where the goal is met without them
    checks_more_poles: bool = False  # than those of the race's plants, where that is free

    def standing(self, scores: Scores, violation: float, baseline: Scores | None) -> Standing:
        """`baseline` is on the same plants."""
        costs, threshold = scores.stable_costs, self.threshold
        finite = costs[np.isfinite(costs)]
        misses = threshold is not None and quantile(costs, _AIM * self.risk) > threshold
        passes_less = False
        if (misses or self.keeps_passes) and baseline is not None and threshold is not None:
            passes_less = count_passes(costs, threshold) < count_passes(
                baseline.stable_costs, threshold
            )
        return Standing(
            misses_goal=bool(misses),
            passes_less_than_baseline=passes_less,
            unstable=self.too_many(scores.unstable),
            mandatory_shortfall=self._shortfall(quantile(scores.mandatory, _AIM * self.risk)),
            violation=violation,
            level=float(quantile(costs, self.risk)),
            failures=len(costs) - len(finite),
            median=float(np.median(finite)) if len(finite) else math.inf,
        )

    def too_many(self, unstable: Bool[np.ndarray, " plants"]) -> int:
        """The unstable plants of a sample, beyond the few that are tolerated."""
        return max(0, int(unstable.sum()) - int(_TOLERATED_UNSTABLE * self.risk * len(unstable)))

    def on_hard_plants(
        self, scores: Scores, guards: Scores, violation: float, relaxed: bool
    ) -> tuple[float, ...]:
        """For a search that must satisfy each of a few plants.

        The `guards` count only for stability and the mandatory specifications. The safeguards come
        first, or if they are `relaxed`, after the goal.
        """
        both, worst = scores.then(guards), float(scores.costs.max(initial=-math.inf))
        musts = int(both.unstable.sum()), self._shortfall(both.mandatory.max(initial=-math.inf))
        rest = worst, int(np.isinf(scores.costs).sum()), float(scores.costs.min(initial=math.inf))
        if relaxed:
            return *musts, self._shortfall(worst), violation, *rest
        return violation, *musts, *rest

    def progress(self, standing: Standing, relaxed: bool) -> tuple[float, ...]:
        """The same order, on the whole sample."""
        musts = standing.unstable, standing.mandatory_shortfall
        if relaxed:
            return *musts, standing.level if standing.misses_goal else -math.inf, standing.violation
        return standing.violation, *musts, standing.level

    def _shortfall(self, cost: float) -> float:
        return 0.0 if self.threshold is None else max(0.0, float(cost) - self.threshold)


def is_clearly_better(new: tuple[float, ...], old: tuple[float, ...], share: float) -> bool:
    """By the first entries that differ by more than this `share`."""
    for one, other in zip(new, old, strict=True):
        if not math.isclose(one, other, rel_tol=share):
            return one < other
    return False
