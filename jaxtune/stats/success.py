"""The exact chance that ordinal optimisation succeeds under a Gaussian copula."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid, softmax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxtune.stats.numerics import constant, statistic

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The chance of passing falls from 1 to 0 over these multiples of its width.
_AROUND_THE_FALL = (-8.0, -3.0, -1.0, 0.0, 1.0, 3.0, 8.0)


def success_probability(n: Any, alpha: Any, rho: Any, m: Any = 1) -> Any:
    """The chance that one of the nominally best `m` of `n` controllers meets the threshold.

    `alpha` is the chance that a random controller does, and `rho` the copula's correlation.
    """
    return _success_probability(n, alpha, rho, None if isinstance(m, int) and m == 1 else m)


@statistic
def _success_probability(n: Array, alpha: Array, rho: Array, m: Array | None = None) -> Array:
    several = m is not None
    failure = jnp.vectorize(partial(_failure, several))(n, alpha, rho, m if several else 1.0)
    return jnp.where(alpha > 0, jnp.where(alpha < 1, jnp.clip(1 - failure, 0, 1), 1), 0)


def _failure(several: bool, n: Array, alpha: Array, rho: Array, m: Array) -> Float[Array, ""]:
    """Given the m-th least nominal score, the better ones are independent draws from below it."""
    level = ndtri(alpha)
    noise = jnp.sqrt(jnp.maximum(1 - rho**2, jnp.finfo(rho.dtype).eps ** 2))
    fall = (level + noise * constant(_AROUND_THE_FALL)) / jnp.where(rho == 0, 1e-9, rho)

    def mean(values: Any, log_density: Any, low: Array, high: Array, panels: int) -> Array:
        edges = jnp.sort(
            jnp.concatenate([jnp.linspace(low, high, panels + 1), fall.clip(low, high)])
        )
        half = jnp.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half * (1 + constant(_NODES))).ravel()
        return jnp.sum(
            softmax(log_density(z) + jnp.log(half * constant(_WEIGHTS)).ravel()) * values(z)
        )

    def fails(z: Array) -> Array:
        return ndtr((rho * z - level) / noise)

    @jnp.vectorize
    def fails_below(z: Array) -> Array:
        return mean(fails, lambda s: -(s**2) / 2, -jnp.sqrt(jnp.minimum(z, 0) ** 2 + 70), z, 6)

    def log_density(z: Array) -> Array:
        tail = ndtr(-jnp.abs(z))
        near, far = jnp.log1p(-tail), jnp.log(tail)
        below, above = jnp.where(z < 0, far, near), jnp.where(z < 0, near, far)
        return (m - 1) * below + (n - m) * above - z**2 / 2

    rest = n - m + 1
    centre, spread = jnp.log(m / rest), 8 * jnp.sqrt(1 / m + 1 / rest)
    return mean(
        (lambda z: fails(z) * fails_below(z) ** (m - 1)) if several else fails,
        log_density,
        _score(centre - spread - 24 / m),
        _score(centre + spread + 24 / rest),
        16,
    )


def _score(logit: Array) -> Array:
    return -jnp.sign(logit) * ndtri(sigmoid(-jnp.minimum(jnp.abs(logit), 70)))
