"""What a stopping rule is, and the running estimates that every rule reports."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxtune.stats.concordance import Costs, History, extend


class Goal(NamedTuple):
    """A rule stops once its success bound reaches `1 - delta`."""

    threshold: float
    delta: float
    beta1: float
    beta2: float


class Readings(NamedTuple):
    """What a rule knows after each sample."""

    samples: Int[np.ndarray, " n"]
    alpha: Float[np.ndarray, " n"]
    rho: Float[np.ndarray, " n"]
    alpha_lower: Float[np.ndarray, " n"]
    rho_lower: Float[np.ndarray, " n"]
    success_bound: Float[np.ndarray, " n"]


class Rule(Protocol):
    def init(self) -> Any: ...

    def update(self, goal: Goal, state: Any, nominal: Costs, costs: Costs) -> tuple[Any, Readings]:
        """Take one or more samples, with no NaN among them."""

    def bound_if_typical(self, goal: Goal, n: np.ndarray, alpha: float, rho: float) -> np.ndarray:
        """The success bound at each `n`, were every estimate equal to its true value."""


class Tally(NamedTuple):
    samples: int = 0
    passed: int = 0
    concordance: int = 0
    history: History = History()


def tally(
    state: Tally, threshold: float, nominal: Costs, costs: Costs
) -> tuple[Tally, Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The sample count, the pass count and the estimate of rho after each new sample."""
    history, gains = extend(state.history, nominal, costs)
    n = state.samples + np.arange(1, len(costs) + 1, dtype=np.int64)
    passed = state.passed + np.cumsum(costs <= threshold, dtype=np.int64)
    concordance = state.concordance + np.cumsum(gains)
    rho = np.sin(np.pi / 2 * np.maximum(concordance, 0) / np.maximum(n * (n - 1) // 2, 1))
    return Tally(int(n[-1]), int(passed[-1]), int(concordance[-1]), history), n, passed, rho


def in_batches(function: Any, size: int, *columns: np.ndarray) -> list[np.ndarray]:
    """Apply a compiled function to `size` rows at a time, so that it compiles only once."""
    count = len(columns[0])
    parts = []
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        parts.append(function(*(column[rows] for column in columns)))
    return [np.concatenate(part)[:count] for part in zip(*parts, strict=True)]
