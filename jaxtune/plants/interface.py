"""What each way of writing a plant provides: a linear model, and the plant to simulate."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.plants.parameters import Values
from jaxtune.plants.records import Plant


class Linear(NamedTuple):
    """`x+ = A x + B u + Bd d` and `y = C x + Dd d`, in deviations from the trim."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    Bd: Float[np.ndarray, "n d"]
    C: Float[np.ndarray, "p n"]
    Dd: Float[np.ndarray, "p d"]

    def with_disturbances(self, kept: list[int]) -> "Linear":
        return self._replace(Bd=self.Bd[:, kept], Dd=self.Dd[:, kept])


class Trim(NamedTuple):
    x: Float[np.ndarray, " n"]  # empty for transfer functions
    u: Float[np.ndarray, " m"]
    d: Float[np.ndarray, " d"]
    y: Float[np.ndarray, " p"]


class PlantInstance(eqx.Module):
    """One plant. Its inputs and outputs are in absolute units, and `d` is this step's."""

    def start(self, disturbances: Float[Array, "steps d"]) -> PyTree:
        raise NotImplementedError

    def signals(self, state: PyTree, d: Array, step: Array) -> tuple[Array, Array]:
        """The state as users see it, and the outputs."""
        raise NotImplementedError

    def advanced(self, state: PyTree, u: Array, d: Array, step: Array) -> PyTree:
        raise NotImplementedError


class PlantFamily(eqx.Module):
    """The plants of a fleet, as a function of their parameters."""

    states: int = eqx.field(static=True)

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        raise NotImplementedError

    def effect_of(self, values: Values, trim: Trim) -> PyTree:
        """Results that depend on each parameter that reaches the simulation."""
        return self.plant(values, None)


class Model(NamedTuple):
    dynamics: PlantFamily
    linear: Any  # from the measured disturbances to the Linear model that has only those
    trim: Trim
    symbols: dict[str, list[str]]  # names that the equations give to states, inputs and so on
    error_shapes: tuple[tuple[int, ...], ...] | None = None  # of A and B, if their entries vary
    warnings: tuple[str, ...] = ()
    structural: tuple[str, ...] = ()  # the parameters that fix its order
