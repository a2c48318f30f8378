"""The interface of a controller: all that the reference driver and the optimisers ask of one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxtune.estimators.interface import Observation
from jaxtune.linalg import Data
from jaxtune.problem import relative_parametrisation


class Move(NamedTuple):
    u: Float[Array, " m"]
    kind: Int[ArrayLike, ""] = 0  # how an MPC found it: see `solve_step`


class Start(NamedTuple):
    """How things stand before the first step, in absolute units."""

    y: Float[Array, " measurements"]  # without noise
    u: Float[Data, " m"]
    x0_estimate: Float[Array, " n"] | None = None


class LinearController(NamedTuple):
    """`s+ = A s + B y` and `u = C s + D y`, in deviations. `s` ends with the last input."""

    A: Float[Data, "*loops s s"]
    B: Float[Data, "*loops s measurements"]
    C: Float[Data, "*loops m s"]
    D: Float[Data, "*loops m measurements"]


class Controller(eqx.Module):
    """A controller's structure, without the `parameters` that are tuned. Those are any pytree.

    `prepare` runs once for each choice of them, and all plants share its result. Then `init` runs
    once for each plant, and `step` at each sample. A subclass needs only the last two.
    """

    def complete(self, parameters: PyTree) -> PyTree:
        """In full, where a user may give a shorter form."""
        return parameters

    def parametrisation(self, start: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        """For optimisers: see `Kernel.parametrisation`."""
        return relative_parametrisation(start)

    def prepare(self, parameters: PyTree) -> PyTree:
        return parameters

    def init(self, prepared: PyTree, start: Start) -> PyTree:
        """The first state."""
        raise NotImplementedError

    def step(
        self, prepared: PyTree, state: PyTree, observation: Observation
    ) -> tuple[PyTree, Move]:
        """The next state, and the input in absolute units."""
        raise NotImplementedError

    def linearise(self, prepared: PyTree, point: Observation) -> LinearController:
        """From the measurements to the input, around the first state and `point`."""
        state = self.init(prepared, Start(point.y, point.last_u))
        return linearised(partial(self.step, prepared), state, point)


def linearised(
    step: Callable[[PyTree, Observation], tuple[PyTree, Move]], state: PyTree, point: Observation
) -> LinearController:
    """The Jacobians of `step`. The last input counts as a state, as the driver feeds it back."""
    s, as_state = ravel_pytree((state, point.last_u))

    def next_state_and_input(s: Array, y: Array) -> tuple[Array, Array]:
        state, last_u = as_state(s)
        state, move = step(state, point._replace(y=y, last_u=last_u))
        return ravel_pytree((state, move.u))[0], move.u

    (A, B), (C, D) = jax.jacfwd(next_state_and_input, argnums=(0, 1))(s, point.y)
    return LinearController(A, B, C, D)
