"""The interface of a controller, which the built-in ones share with a user's."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import Part
from jaxtune.controllers.search_space import relative_parametrisation
from jaxtune.estimators.interface import Observation, Signal


class StepStatus(IntEnum):
    """How a controller's step went. The exported code returns the same numbers.

    The `value` is `FINE`; `SOFTENED` if bounds had to give way; `BAD_MEASUREMENT` if a signal was
    not a usable number, and was left out; or `NO_SOLUTION` if no input was found.
    """

    FINE = 0
    SOFTENED = 1
    BAD_MEASUREMENT = 2
    NO_SOLUTION = 3


class Move(NamedTuple):
    """The input `u` in absolute units, its `StepStatus` as the `status`, and whether a bound
    `constrained` it. In a problem, a step with the status `NO_SOLUTION` fails the plant. A step
    whose iterations have not `converged` is counted, and its input is used."""

    u: Float[Array, " m"]
    status: Int[ArrayLike, ""] = 0
    constrained: Bool[ArrayLike, ""] = False
    converged: Bool[ArrayLike, ""] = True


class Start(NamedTuple):
    """How things stand before the first step, in absolute units.

    `y` are the measurements without noise, and `u` is the input that acts. `x0_estimate` is a
    filter's first estimate, if that is not the trim.
    """

    y: Float[Signal, " measurements"]
    u: Float[Signal, " m"]
    x0_estimate: Float[Signal, " n"] | None = None


class LinearController(NamedTuple):
    """`s+ = A s + B y` and `u = C s + D y`, in deviations. `s` ends with the last input."""

    A: Float[Data, "*loops s s"]
    B: Float[Data, "*loops s measurements"]
    C: Float[Data, "*loops m s"]
    D: Float[Data, "*loops m measurements"]


class Controller(Part):
    """A controller's structure, without the `parameters` that are tuned. Those are any pytree.

    `prepare` runs once for each choice of them, and all plants share its result. Then `init` runs
    once for each plant, and `step` at each sample. A subclass needs only the last two, which must
    be pure, and must keep the shapes of the state. Its fields are declared as in a dataclass.
    """

    def complete(self, parameters: PyTree) -> PyTree:
        """In full, where a user may give a shorter form."""
        return parameters

    def parametrisation(self, start: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        """For optimisers: coordinates of order one around `start`, and the way back from them."""
        return relative_parametrisation(start)

    def prepare(self, parameters: PyTree) -> PyTree:
        """What `init` and `step` are given. By default, the parameters themselves."""
        return parameters

    def init(self, prepared: PyTree, start: Start) -> PyTree:
        """The first state."""
        raise NotImplementedError(f"{type(self).__name__} needs a method init(prepared, start).")

    def step(
        self, prepared: PyTree, state: PyTree, observation: Observation
    ) -> tuple[PyTree, Move]:
        """The next state, and the input in absolute units."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method step(prepared, state, observation)."
        )

    def linearise(self, prepared: PyTree, point: Observation) -> LinearController:
        """From the measurements to the input, around the first state and `point`."""
        state = self.init(prepared, Start(point.y, point.last_u))
        return linearised(partial(self.step, prepared), state, point)


class LinearisedAtEnds(Controller):
    """A controller whose slopes depend on where the plant is, and so on where a scenario ends."""

    @property
    def point_size(self) -> int:
        raise NotImplementedError

    def point_of(self, state: PyTree, u: Float[Array, " m"]) -> Float[Array, " point"]:
        """All that its slopes depend on after a step that gave `u`. The model's state is first."""
        raise NotImplementedError

    def linearise_at(self, prepared: PyTree, point: Float[Array, " point"]) -> LinearController:
        raise NotImplementedError


def linearised(
    step: Callable[[PyTree, Observation], tuple[PyTree, Move]], state: PyTree, point: Observation
) -> LinearController:
    """The Jacobians of `step`. The last input counts as a state, as the driver feeds it back."""
    reals, rest = eqx.partition(state, eqx.is_inexact_array)  # a counter or a flag has no slope
    s, as_state = ravel_pytree((reals, point.last_u))

    def next_state_and_input(s: Array, y: Array) -> tuple[Array, Array]:
        reals, last_u = as_state(s)
        state, move = step(eqx.combine(reals, rest), point._replace(y=y, last_u=last_u))
        return ravel_pytree((eqx.filter(state, eqx.is_inexact_array), move.u))[0], move.u

    (A, B), (C, D) = jax.jacfwd(next_state_and_input, argnums=(0, 1))(s, point.y)
    return LinearController(A, B, C, D)
