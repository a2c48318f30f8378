"""Tuned numbers that move by their logarithms: their baseline, their ranges, and random draws.

Such a number keeps its sign, and a zero stays zero.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxtune.base.samplers import BuiltInSampler

# Refinement may change each number by at most e to this power.
_MOST_STRETCH = 14.0


class LogUniformSampler(BuiltInSampler):
    """Each field is a record of the controller's own type. See `Ranges`."""

    low: Any
    high: Any
    least: Any
    most: Any

    def __call__(self, key: PRNGKeyArray) -> Any:
        def draw(key: PRNGKeyArray, low: Array, high: Array) -> Array:
            ratio = jnp.where(low != 0, high / jnp.where(low != 0, low, 1), 1)
            return low * ratio ** jax.random.uniform(key, low.shape)

        keys = jax.random.split(key, len(self.low))
        return self.low._make(map(draw, keys, self.low, self.high))


def logarithmic_parametrisation(start: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The logarithm of each number's ratio to the `start`."""

    def moved(value: Array, change: Array) -> Array:
        return value * jnp.exp(_MOST_STRETCH * jnp.tanh(change / _MOST_STRETCH))

    origin = jax.tree.map(jnp.zeros_like, start)
    return origin, lambda change: jax.tree.map(moved, start, change)


def relative_parametrisation(controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """Each array moves in steps of the size of its largest entry."""
    numbers, rest = eqx.partition(jax.tree.map(jnp.asarray, controller), eqx.is_inexact_array)

    def moved(start: Array, change: Array) -> Array:
        size = jnp.max(jnp.abs(start), initial=0)
        return start + change * jnp.where(size > 0, size, 1)

    origin = jax.tree.map(jnp.zeros_like, numbers)
    return origin, lambda change: eqx.combine(jax.tree.map(moved, numbers, change), rest)
