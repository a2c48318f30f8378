"""What each way of writing a plant provides: a linear model, and the plant to simulate."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import Part
from jaxtune.plants.open_loop import OpenLoop, StateSpace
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


class PlantSignals(NamedTuple):
    """The true state `x`, as users see it, and the true outputs `y`."""

    x: Float[Array, "*steps n"]
    y: Float[Array, "*steps p"] | None  # None where they are computed afterwards, for all steps


class OperatingPoint(NamedTuple):
    state: PyTree  # in the form that `init` gives
    u: Float[Data, " m"]
    d: Float[Data, " d"]
    mode: Int[ArrayLike, ""] = 0


class PlantInstance(Part):
    """The interface of a plant. Its signals are in absolute units, and `d` is this step's.

    A subclass needs `init`, `output` and `step`, which must be pure.
    """

    def init(self, x0: Float[Array, " n"], disturbances: Float[Array, "steps d"]) -> PyTree:
        """The first state. A plant with dead time keeps the `disturbances` of the whole test."""
        raise NotImplementedError

    def output(self, state: PyTree, d: Float[Array, " d"], step: Int[Array, ""]) -> PlantSignals:
        """What can be measured in this `state`."""
        raise NotImplementedError

    def step(
        self,
        state: PyTree,
        u: Float[Array, " m"],
        d: Float[Array, " d"],
        step: Int[Array, ""],
        mode: Int[Array, ""],
    ) -> PyTree:
        """The next state."""
        raise NotImplementedError

    def linearise(self, point: OperatingPoint) -> Linear:
        """The Jacobians of `step` and `output` at `point`. With no outputs, `y` is the state."""
        x, as_state = ravel_pytree(point.state)
        step, mode = jnp.int32(0), jnp.int32(point.mode)

        def next_state_and_outputs(x: Array, u: Array, d: Array) -> tuple[Array, Array]:
            signals = self.output(as_state(x), d, step)
            following = ravel_pytree(self.step(as_state(x), u, d, step, mode))[0]
            return following, signals.x if signals.y is None else signals.y

        jacobians = jax.jacfwd(next_state_and_outputs, argnums=(0, 1, 2))
        (A, B, Bd), (C, _, Dd) = jacobians(x, jnp.asarray(point.u), jnp.asarray(point.d))
        return Linear(A, B, Bd, C, Dd)

    def open_loop(self, point: OperatingPoint) -> OpenLoop:
        """What the feedback loop sees of the linearisation. It works under `jit` for any plant."""
        A, B, _, C, _ = self.linearise(point)
        return StateSpace(A, B, C)


class PlantFamily(eqx.Module):
    """The plants of a fleet, as a function of their parameters."""

    is_linear: ClassVar[bool] = True

    states: int = eqx.field(static=True)

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        raise NotImplementedError

    def effect_of(self, values: Values, trim: Trim) -> PyTree:
        """Results that depend on each parameter that reaches the simulation."""
        return self.plant(values, None)


class Model(NamedTuple):
    """The fleet, and the nominal linear model that a controller is designed on."""

    family: PlantFamily
    linear: Callable[[list[int]], Linear]  # the model with only these disturbances
    trim: Trim
    symbols: dict[str, list[str]]  # names that the equations give to states, inputs and so on
    error_shapes: tuple[tuple[int, ...], ...] | None = None  # of A and B, if their entries vary
    warnings: tuple[str, ...] = ()
    structural: tuple[str, ...] = ()  # the parameters that fix its order
    # Only where the trim need not be an equilibrium. Then `linear` is at the start of a test.
    outputs_at: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def rests_at_trim(self) -> bool:
        return self.outputs_at is None
