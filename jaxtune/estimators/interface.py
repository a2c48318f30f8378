"""What a controller observes at each step, and the interface of an estimator."""

from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree


class Observation(NamedTuple):
    """All that a controller is told at one step, in absolute units."""

    y: Float[Array, " measurements"]  # with noise; the whole state in the regulator form
    reference: Float[Array, " tracked"]
    preview: Float[Array, " stages*tracked"] | None  # the references from the next step on
    disturbance: Float[Array, " measured_d"]
    last_u: Float[Array, " m"]
    mode: Int[Array, ""]
    known: tuple[Float[Array, " size"], ...] = ()  # targets, prices, bounds: see `KnownSignal`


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
