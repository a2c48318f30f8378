"""The stopping rules by name, and the samples that each is expected to need."""

import numpy as np

from jaxtune.base.choices import RULE_NAMES
from jaxtune.stats import anytime_rule, paper_rule
from jaxtune.stats.rule import Goal, Rule

RULES: dict[str, Rule] = dict(zip(RULE_NAMES, (paper_rule, anytime_rule), strict=True))
MOST_SAMPLES = 10**9


def typical_samples(rule: str, goal: Goal, alpha: float, rho: float) -> int | None:
    """The stopping time when the estimates equal the true values; None if past `MOST_SAMPLES`."""
    low, high = 1, MOST_SAMPLES
    while high - low > 1:
        n = np.unique(np.geomspace(low + 1, high, 64).round().astype(np.int64))
        stops = RULES[rule].bound_if_typical(goal, n, alpha, rho) >= 1 - goal.delta
        if not stops.any():
            return None
        first = stops.argmax()
        low, high = n[first - 1] if first else low, n[first]
    return int(high)
