"""The zero-order hold: `[[Ad, Bd], [0, I]] = expm([[A, B], [0, 0]] dt)`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float

from jaxtune.base.fields import label
from jaxtune.errors import InputError
from jaxtune.linalg.exponential import balanced_exponential, exponential
from jaxtune.plants.records import Plant

_exponential = jax.jit(exponential)


def zero_order_hold(
    A: Float[Any, "*models n n"], B: Float[Any, "*models n m"], dt: Float[ArrayLike, ""]
) -> Plant:
    """Discretise `dx/dt = A x + B u` for inputs held over `dt`. Traceable and differentiable."""
    A, B = jnp.asarray(A, float), jnp.asarray(B, float)
    if A.ndim == 3:
        return lax.map(lambda model: zero_order_hold(model[0], model[1], dt), (A, B))
    states, inputs = B.shape
    joint = jnp.pad(jnp.concatenate([A, B], axis=1) * dt, ((0, inputs), (0, 0)))
    held = _exponential(joint)
    return Plant(held[:states, :states], held[:states, states:])


def discretised(
    A: Float[np.ndarray, "k n n"], B: Float[np.ndarray, "k n m"], dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """The zero-order hold by SciPy, so that building a problem compiles nothing."""
    states, inputs = B.shape[1:]
    joint = np.pad(np.concatenate([A, B], axis=2), ((0, 0), (0, inputs), (0, 0)))
    with np.errstate(all="ignore"):
        held = np.array([balanced_exponential(each * dt) for each in joint])
    if not np.isfinite(held).all():
        raise InputError(
            f"{label('A')} grows past any number within {label('dt')}. Check their units."
        )
    return held[:, :states, :states], held[:, :states, states:]
