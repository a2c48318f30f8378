"""A test that a failure rate is below `risk`, which may stop whenever it likes."""

import bisect
import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import bdtr, logsumexp, xlogy

# The failure rates that the test bets on, as shares of `risk`, and the stake on each.
_RATES = np.array([0, 0.1, 0.25, 0.5, 0.75])
_STAKES = np.array([0.6, 0.15, 0.12, 0.09, 0.04])
_FIRST_BATCH = 8


def log_evidence(passes: Bool[np.ndarray, " n"], risk: float) -> Float[np.ndarray, " n"]:
    """After each plant, the log of a likelihood ratio against a failure rate of `risk`."""
    passed, failed = np.cumsum(passes)[:, None], np.cumsum(~passes)[:, None]
    each = xlogy(failed, _RATES) + passed * (np.log1p(-risk * _RATES) - np.log1p(-risk))
    return logsumexp(each, axis=1, b=_STAKES)


def log_evidence_needed(attempt: int, confidence: float) -> float:
    """For the candidate with this number, from 1. The chances of error add up to 1 - confidence."""
    return math.log(attempt * (attempt + 1) / (1 - confidence))


def next_batch(tested: int, missing_evidence: float, risk: float) -> int:
    """How many more plants to try. It is no more than would settle the test if all passed."""
    enough = math.ceil(missing_evidence / -math.log1p(-risk))
    return min(max(_FIRST_BATCH, tested // 4), enough)


def fewest_plants(risk: float, confidence: float) -> int:
    """The passes in a row without which no test can reach `confidence`."""
    return math.ceil(math.log1p(-confidence) / math.log1p(-risk))


def allowed_failures(plants: int, risk: float, confidence: float) -> int:
    """The most with which the Clopper-Pearson bound reaches `1 - risk`; -1 if it never does."""
    counts = range(plants)
    return bisect.bisect_right(counts, 1 - confidence, key=lambda k: bdtr(k, plants, risk)) - 1


def certified_level(costs: Float[np.ndarray, " n"], risk: float, confidence: float) -> float:
    """The least of the costs at which the Clopper-Pearson bound reaches `1 - risk`."""
    allowed = allowed_failures(len(costs), risk, confidence)
    return float(np.sort(costs)[-1 - allowed]) if allowed >= 0 else math.inf
