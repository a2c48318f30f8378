"""A rule whose confidence bounds hold at all sample sizes at once. The manual has the proof.

Alpha is bounded by betting on the passes. Kendall's tau is bounded by betting on its value within
successive groups of four samples, which are independent and vary far less than single pairs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtune.stats.concordance import Costs, signs
from jaxtune.stats.confidence import betting_lower_bound
from jaxtune.stats.numerics import statistic
from jaxtune.stats.rule import Goal, Readings, Tally, in_batches, tally
from jaxtune.stats.success import success_probability

GROUP = 4
_PAIRS = GROUP * (GROUP - 1) // 2
_LEVELS = 2 * _PAIRS + 1
# Looks cost no risk, only time, so they are 4% apart.
LOOKS = GROUP * np.unique(np.ceil(1.04 ** np.arange(560)).astype(np.int64))
_BATCH = 4


class State(NamedTuple):
    tally: Tally
    counts: Int[np.ndarray, " levels"]  # groups, by concordant less discordant pairs
    waiting: Float[np.ndarray, "2 fewer_than_group"]
    bounds: Float[np.ndarray, " 3"]  # at the last look


def init() -> State:
    return State(Tally(), np.zeros(_LEVELS, np.int64), np.empty((2, 0)), np.array([0.0, -1.0, 0.0]))


def update(goal: Goal, state: State, nominal: Costs, costs: Costs) -> tuple[State, Readings]:
    counted, n, passed, rho = tally(state.tally, goal.threshold, nominal, costs)
    samples = np.hstack([state.waiting, [nominal, costs]])
    whole = samples.shape[1] // GROUP * GROUP
    counts = np.cumsum(np.vstack([state.counts, group_levels(*samples[:, :whole])]), axis=0)

    looks = LOOKS[(n[0] <= LOOKS) & (n[-1] >= LOOKS)]
    bounds = state.bounds[:, None]
    if len(looks):
        groups = looks // GROUP - state.tally.samples // GROUP
        bounds = np.hstack([bounds, bounds_at(goal, looks, passed[looks - n[0]], counts[groups])])
    held = bounds[:, looks.searchsorted(n, "right")]
    state = State(counted, counts[-1], samples[:, whole:], held[:, -1])
    return state, Readings(n, passed / n, rho, *held)


def bound_if_typical(goal: Goal, n: np.ndarray, alpha: float, rho: float) -> np.ndarray:
    # The distribution of a group's tau under the Gaussian copula has no simple form.
    nominal, noise = np.random.default_rng(0).normal(size=(2, 40_000 * GROUP))
    shares = group_levels(nominal, rho * nominal + np.sqrt(1 - rho**2) * noise).mean(axis=0)
    looks = LOOKS[np.maximum(LOOKS.searchsorted(n, "right") - 1, 0)]
    bounds = bounds_at(goal, looks, alpha * looks, looks[:, None] / GROUP * shares)[2]
    return np.where(n >= LOOKS[0], bounds, 0)


def group_levels(nominal: Costs, costs: Costs) -> Int[np.ndarray, "groups levels"]:
    """One row for each group, with a 1 at its level."""
    nominal, costs = nominal.reshape(-1, GROUP), costs.reshape(-1, GROUP)
    balance = (signs(nominal, nominal) * signs(costs, costs)).sum(axis=(1, 2)) // 2
    return np.eye(_LEVELS, dtype=np.int64)[balance + _PAIRS]


def bounds_at(goal: Goal, *evidence: np.ndarray) -> list[np.ndarray]:
    """The bounds on alpha, rho and success, from sample counts, pass counts and level counts."""
    return in_batches(lambda *batch: _kernel(*batch, goal.beta1, goal.beta2), _BATCH, *evidence)


@statistic
def _kernel(
    n: Array, passed: Array, counts: Array, beta1: Array, beta2: Array
) -> tuple[Array, ...]:
    alpha = betting_lower_bound(jnp.stack([n - passed, passed], axis=-1), beta1)
    rho = jnp.sin(jnp.pi * (betting_lower_bound(counts, beta2) - 0.5))
    return alpha, rho, jnp.where(rho > 0, success_probability(n, alpha, rho), 0)
