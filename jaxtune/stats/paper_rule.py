"""The paper's rule: Hoeffding bounds and the closed-form success bound, checked at every `n`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtune.stats.concordance import Costs
from jaxtune.stats.estimators import alpha_lower_bound, rho_lower_bound
from jaxtune.stats.numerics import statistic
from jaxtune.stats.rule import Goal, Readings, Tally, in_batches, tally
from jaxtune.stats.success_bound import success_lower_bound

_BATCH = 128


def init() -> Tally:
    return Tally()


def update(goal: Goal, state: Tally, nominal: Costs, costs: Costs) -> tuple[Tally, Readings]:
    state, n, passed, rho = tally(state, goal.threshold, nominal, costs)
    return state, Readings(n, passed / n, rho, *bounds_at(goal, n, passed / n, rho))


def bound_if_typical(goal: Goal, n: np.ndarray, alpha: float, rho: float) -> np.ndarray:
    return bounds_at(goal, n, np.full(len(n), alpha), np.full(len(n), rho))[2]


def bounds_at(goal: Goal, *estimates: np.ndarray) -> list[np.ndarray]:
    """The bounds on alpha, rho and success, from sample counts and estimates of alpha and rho."""
    return in_batches(lambda *batch: _kernel(*batch, goal.beta1, goal.beta2), _BATCH, *estimates)


@statistic
def _kernel(n: Array, alpha: Array, rho: Array, beta1: Array, beta2: Array) -> tuple[Array, ...]:
    alpha, rho = alpha_lower_bound(n, alpha, beta1), rho_lower_bound(n, rho, beta2)
    return alpha, jnp.maximum(rho, -1), success_lower_bound(n, alpha, rho)
