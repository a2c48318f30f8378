"""The paper's closed-form lower bound on the success probability.

It replaces the least of `n` standard normals by a normal that depends on an angle `omega`. That is
sound where the replacement is stochastically larger; such an `omega` is called admissible.
"""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from jaxtune.base.arguments import documented
from jaxtune.stats.numerics import constant, maximise, statistic

_LOG_LOG_2 = math.log(math.log(2))
# Standard scores of the replacement at which the order of the two distributions is tested.
_SCORES = np.concatenate([np.linspace(-8, 8, 401), np.geomspace(8, 1e3, 200)])
# Beyond this the least admissible omega keeps falling, far below any optimum.
_LONGEST_TABLE = 256


def replacement(n: Any, omega: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
    """The mean and variance of the normal that stands for the least of `n`."""
    log_count = xp.log(n * (0.5 - omega / math.pi))
    c2 = 1 / (xp.tan(omega) * (math.pi - 2 * omega))
    return -xp.sqrt(log_count / c2), -_LOG_LOG_2 / (2 * c2 * (log_count - _LOG_LOG_2))


def admissible(n: Any, omega: Any, xp: ModuleType = jnp) -> Any:
    log_ndtr = (jax.scipy.special if xp is jnp else scipy.special).log_ndtr
    mean, variance = replacement(n, omega, xp)
    z = mean[..., None] + xp.sqrt(variance)[..., None] * xp.array(_SCORES.tolist())
    return xp.all(n[..., None] * log_ndtr(-z) <= scipy.special.log_ndtr(-_SCORES), axis=-1)


@cache
def _least_omegas() -> np.ndarray:
    """For `n` from 3. The admissible angles are an interval that ends where `n c1 = 1`."""
    n = np.arange(3.0, _LONGEST_TABLE + 1)
    low, high = np.zeros_like(n), math.pi * (0.5 - 1 / n)
    for _ in range(18):
        middle = (low + high) / 2
        sound = admissible(n, middle, np)
        low, high = np.where(sound, low, middle), np.where(sound, middle, high)
    return high + 1e-4  # covers what the grid of scores may miss


def best_over_omega(n: Array, omega: Array | None, merit: Callable[[Array, Array], Array]) -> Array:
    """`merit(mean, variance)` at `omega`, or at the best one; `-inf` if it is not admissible."""
    if omega is not None:
        return jnp.where(admissible(n, omega), merit(*replacement(n, omega)), -jnp.inf)
    least = constant(_least_omegas())[jnp.clip(n, 3, _LONGEST_TABLE).astype(int) - 3]
    best = maximise(lambda angle: merit(*replacement(n, angle)), least, jnp.pi * (0.5 - 1 / n))
    return jnp.where(n >= 3, best, -jnp.inf)


@documented
@statistic
def success_lower_bound(n: Array, alpha: Array, rho: Array, omega: Array | None = None) -> Array:
    """A lower bound on `success_probability`; with `omega=None`, the best admissible one.

    It is 0 where `alpha` or `rho` is not positive, or `omega` is not admissible.
    """
    level = ndtri(alpha)
    score = best_over_omega(
        n,
        omega,
        lambda mean, variance: (level - rho * mean) / jnp.sqrt(1 - rho**2 * (1 - variance)),
    )
    return jnp.where((alpha > 0) & (rho > 0), ndtr(score), 0)
