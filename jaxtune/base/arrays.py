"""Arrays that may be in NumPy, on a device, or traced."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# Data stay in NumPy until a compiled function takes them, in whichever precision it runs.
Data: TypeAlias = jax.Array | np.ndarray


def is_traced(*trees: Any) -> bool:
    """Whether some value is unknown until a transformed function runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for tracers. Otherwise NumPy, which keeps the values known and in float64."""
    return jnp if is_traced(trees) else np


def broadcast(array: Any, shape: int | tuple[int, ...]) -> Any:
    return namespace(array).broadcast_to(array, shape).copy()


def may_be_finite(bound: Any) -> np.ndarray:
    """Which entries need room in a QP. Of a tracer, that is all of them."""
    return np.ones(bound.shape, bool) if is_traced(bound) else np.isfinite(bound)


def held_constant(array: Any) -> Any:
    """With no derivative."""
    return jax.lax.stop_gradient(array) if is_traced(array) else array
