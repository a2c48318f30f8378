"""What a controller observes at each step, and the interface of an estimator."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int


class Observation(NamedTuple):
    """All that a controller is told at one step, in absolute units."""

    y: Float[Array, " measurements"]  # with noise; the whole state in the regulator form
    reference: Float[Array, " tracked"]
    preview: Float[Array, " stages*tracked"] | None  # the references from the next step on
    disturbance: Float[Array, " measured_d"]
    last_u: Float[Array, " m"]
    mode: Int[Array, ""]


class ZLayout(NamedTuple):
    """The lengths of the parts of `z`, in their order. Each part is a deviation from its trim."""

    states: int
    disturbances: int
    references: int
    inputs: int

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
    def last_input(self) -> slice:
        return slice(self.reference.stop, self.size)


class Estimator(eqx.Module):
    """At each step, `correct` gives `z`, and `predict` gives what the next step starts from.

    `gain` is whatever depends on the tuned parameters, or None.
    """

    layout: ZLayout = eqx.field(static=True)

    def init(self) -> Float[Array, " z"] | None:
        """The first prediction. None for an estimator with no memory."""
        raise NotImplementedError

    def correct(
        self, gain: Array | None, prediction: Array | None, observation: Observation
    ) -> Float[Array, " z"]:
        raise NotImplementedError

    def predict(self, z: Float[Array, " z"], u: Float[Array, " m"]) -> Float[Array, " z"] | None:
        raise NotImplementedError
