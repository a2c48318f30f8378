"""`jax.numpy` for a model's expressions, with the functions that XLA is slow at on a CPU.

It takes sines and cosines to be cheap, and so repeats them in every fused loop that needs one. Each
is a call to the C library. So is a power, whereas `exp` and `log` are vectorised.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _once(value: Array) -> Array:
    """The same value. XLA does not repeat a division, and so keeps its result."""
    return value / (1 + 0 * value)


@jax.custom_jvp
def _sin(x: Array) -> Array:
    return _once(jnp.sin(x))


@jax.custom_jvp
def _cos(x: Array) -> Array:
    return _once(jnp.cos(x))


_sin.defjvps(lambda change, _, x: _cos(x) * change)
_cos.defjvps(lambda change, _, x: -_sin(x) * change)


@jax.custom_jvp
def _real_power(base: Array, power: Array) -> Array:
    """`exp(power log |base|)`, with the sign and the special cases of `base ** power`."""
    half = power / 2
    of_negative = jnp.where(
        jnp.floor(half) == half, 1, jnp.where(jnp.floor(power) == power, -1, jnp.nan)
    )
    size = jnp.exp(jnp.where(power == 0, 0, power * jnp.log(jnp.abs(base))))
    return jnp.where(base < 0, of_negative, 1) * size


def _slope_by_base(change: Array, value: Array, base: Array, power: Array) -> Array:
    at_zero = jnp.where((power > 1) | (power == 0), 0, jnp.where(power == 1, 1, jnp.inf))
    return change * jnp.where(base == 0, at_zero, power * value / jnp.where(base == 0, 1, base))


def _slope_by_power(change: Array, value: Array, base: Array, _: Array) -> Array:
    return change * value * jnp.log(jnp.where(base == 0, 1, jnp.abs(base)))


_real_power.defjvps(_slope_by_base, _slope_by_power)


class _Library:
    sin, cos = staticmethod(_sin), staticmethod(_cos)

    @staticmethod
    def power(base: Array, power: Any) -> Array:
        return _real_power(*jnp.broadcast_arrays(base, jnp.asarray(power, base.dtype)))

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


LIBRARY = _Library()
