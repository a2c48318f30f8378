"""What a controller observes at each step, and the interface of an estimator."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

if TYPE_CHECKING:  # a caller may give NumPy arrays, and a `step` sees those of JAX
    Signal = Any
else:
    Signal = Array


class Observation(NamedTuple):
    """All that a controller is told at one step, in absolute units.

    `y` are the measurements, and `last_u` is the input that acted over the last step. The
    `reference` has the set-points, and `preview` has those of the coming steps, end to end.
    `disturbance` has the measured ones, and `mode` chooses an operating point. `known` has a
    problem's targets, prices and bounds over time. `missing` is true for each measurement that did
    not arrive. A built-in controller takes what is None to be at its trim.
    """

    y: Float[Signal, " measurements"]
    last_u: Float[Signal, " m"]
    reference: Any = None
    preview: Any = None
    disturbance: Any = None
    mode: Any = None
    known: tuple[Float[Signal, " size"], ...] = ()  # of each `KnownSignal`
    missing: Any = None


class Estimate(NamedTuple):
    """What an estimator makes of an observation."""

    z: Float[Array, " z"]
    mode: Int[Array, ""]  # whose QP is to be solved
    of_each_mode: Float[Array, "modes z"] | None = None  # where each has a filter of its own


class ZLayout(NamedTuple):
    """The lengths of the parts of `z`, each of which is a deviation from its trim.

    z = (estimate, measured disturbances, references, known signals, last input)
    """

    states: int
    disturbances: int
    references: int
    inputs: int
    known: int = 0

    @property
    def size(self) -> int:
        return sum(self)

    @property
    def estimate(self) -> slice:
        """Of the model's state, and then of any integrators."""
        return slice(0, self.states)

    @property
    def disturbance(self) -> slice:
        return slice(self.states, self.states + self.disturbances)

    @property
    def reference(self) -> slice:
        return slice(self.disturbance.stop, self.disturbance.stop + self.references)

    @property
    def known_signals(self) -> slice:
        return slice(self.reference.stop, self.reference.stop + self.known)

    @property
    def last_input(self) -> slice:
        return slice(self.known_signals.stop, self.size)


class Estimator(eqx.Module):
    """At each step, `correct` gives `z`, and `predict` gives what the next step starts from.

    `gain` is whatever depends on the tuned parameters, or None.
    """

    chooses_mode: ClassVar[bool] = False  # or else the scenario does

    layout: ZLayout = eqx.field(static=True)

    def init(self, x0_estimate: Float[Array, " n"] | None) -> PyTree:
        """The first prediction. None for an estimator with no memory."""
        raise NotImplementedError

    def correct(self, gain: Array | None, prediction: PyTree, observation: Observation) -> Estimate:
        raise NotImplementedError

    def predict(self, estimate: Estimate, u: Float[Array, " m"]) -> PyTree:
        raise NotImplementedError

    def with_other_input(self, prediction: PyTree, change: Float[Array, " m"]) -> PyTree:
        """Where the input that acted differs by `change` from the one that was predicted with."""
        return prediction
