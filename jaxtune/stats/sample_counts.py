"""How many samples the paper's rule needs, and how many the scenario approach does."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from jaxtune.base.arguments import documented
from jaxtune.stats.estimators import alpha_lower_bound, rho_lower_bound
from jaxtune.stats.numerics import is_traced, statistic
from jaxtune.stats.success_bound import best_over_omega


@statistic
def pareto_alpha(n: Array, rho: Array, delta: Array, omega: Array | None = None) -> Array:
    """The least alpha at which `success_lower_bound` reaches `1 - delta`."""

    def merit(mean: Array, variance: Array) -> Array:
        return ndtri(delta) * jnp.sqrt(1 - rho**2 * (1 - variance)) - rho * mean

    return ndtr(-best_over_omega(n, omega, merit))


@statistic
def bound_on_front(
    n: Array,
    alpha: Array,
    rho: Array,
    delta: Array,
    beta1: Array,
    beta2: Array,
    front_rho: Array,
    omega: Array | None = None,
) -> Array:
    """The stopping-time theorem at one point of the Pareto front, before it is clipped at 0."""
    alpha_gap = alpha_lower_bound(n, alpha, beta1) - pareto_alpha(n, front_rho, delta, omega)
    rho_gap = rho_lower_bound(n, rho, beta2) - front_rho
    bound = (
        1
        - jnp.exp(-2 * n * jnp.maximum(alpha_gap, 0) ** 2)
        - jnp.exp(-2 * jnp.floor(n / 2) * (jnp.maximum(rho_gap, 0) / jnp.pi) ** 2)
    )
    return jnp.where(front_rho > 0, bound, -1)


@documented
@statistic
def stopping_time_bound(
    n: Array,
    alpha: Array,
    rho: Array,
    delta: Array,
    beta1: Array,
    beta2: Array,
    omega: Array | None = None,
) -> Array:
    """A lower bound on the chance that the paper's rule has stopped by `n`.

    It is optimised along the Pareto front, and over admissible `omega` if that is `None`.
    """
    given = [n, alpha, rho, delta, beta1, beta2] + ([] if omega is None else [omega])
    n, alpha, rho, delta, beta1, beta2, *angle = (
        a[..., None] for a in jnp.broadcast_arrays(*given)
    )
    # The bound has flat stretches, so grids close in on its peak. Rho's term is exp(-gap^2).
    unit, top = jnp.pi / jnp.sqrt(2 * jnp.floor(n / 2)), rho_lower_bound(n, rho, beta2)
    centre, reach = jnp.full_like(n, 3), 3.0
    for _ in range(3):
        gaps = centre + reach * jnp.linspace(-1, 1, 65)
        bounds = bound_on_front(n, alpha, rho, delta, beta1, beta2, top - gaps * unit, *angle)
        centre = jnp.take_along_axis(gaps, jnp.argmax(bounds, axis=-1, keepdims=True), axis=-1)
        reach /= 32
    return jnp.maximum(jnp.max(bounds, axis=-1), 0)


@statistic
def _scenario_samples(epsilon: Array, eta: Array, dimension: Array) -> Array:
    count = 2 / epsilon * (dimension * jnp.log(2 / epsilon) - jnp.log(eta)) + 2 * dimension
    return jnp.ceil(count).astype(int)


def scenario_samples(epsilon: Any, eta: Any, dimension: Any) -> Any:
    """The plants that the scenario approach needs (Calafiore and Campi, 2006), as the paper quotes.

    With chance `1 - eta`, its solution violates the constraint on at most a share `epsilon`.
    `dimension` is the number of decision variables.
    """
    count = _scenario_samples(epsilon, eta, dimension)
    return count if is_traced(count) or np.ndim(count) else int(count)
