"""Discretised and random linear plants."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxtune.errors import InputError
from jaxtune.linalg import Data
from jaxtune.linalg.exponential import balanced_exponential, exponential
from jaxtune.linalg.small import flat_normal
from jaxtune.mpc.fields import label, matrices, numbers, vector
from jaxtune.mpc.types import Plant
from jaxtune.problem import Listing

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
        raise InputError("model.A grows past any number within model.dt. Check their units.")
    return held[:, :states, :states], held[:, :states, states:]


class PlantSampler(eqx.Module):
    """One of jaxtune's own ways to draw a plant. One that draws from a list says so."""

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        raise NotImplementedError

    @property
    def listing(self) -> Listing | None:
        return None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """The place in the list of the unit that `key` draws."""
        raise NotImplementedError


class GaussianPlants(PlantSampler):
    """Independent noise on each entry as written. With `dt`, the result is then discretised."""

    mean: Plant
    deviation: Plant
    dt: Float[Data, ""] | None

    def __call__(self, key: PRNGKeyArray) -> Plant:
        A, B = (
            mean + deviation * flat_normal(key, mean.shape)
            for key, mean, deviation in zip(
                jax.random.split(key), self.mean, self.deviation, strict=True
            )
        )
        return Plant(A, B) if self.dt is None else zero_order_hold(A, B, self.dt)


class FleetSampler(PlantSampler):
    """Draws uniformly, with replacement, from a stacked pytree of measured plants."""

    plants: PyTree

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        index = self.listed_unit(key)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.plants)

    @property
    def listing(self) -> Listing:
        return Listing(len(jax.tree.leaves(self.plants)[0]), is_all_randomness=True)

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return jax.random.randint(key, (), 0, self.listing.units)


def entry_spreads(given: dict[str, Any], A: np.ndarray, B: np.ndarray) -> dict[str, Any]:
    data: dict[str, Any] = {"relative": float(vector("relative", given["relative"], 1)[0])}
    for key, model in (("A_std", A), ("B_std", B)):
        spread = numbers(key, given[key])
        if spread.ndim:
            one_column = spread.ndim == 1 and model.shape[2] == 1
            spread = matrices(key, spread[:, None] if one_column else spread, *model.shape[1:])
            if len(spread) not in (1, len(model)):
                raise InputError(
                    f"{label(key)} has {len(spread)} matrices. Give one, or one for each of the "
                    f"{len(model)} local models."
                )
        data[key] = np.broadcast_to(spread, model.shape).copy()
    for key, value in data.items():
        if np.any(value < 0):
            raise InputError(f"{label(key)} is a standard deviation, so it must not be negative.")
    return data
