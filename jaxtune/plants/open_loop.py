"""A linearised plant as the feedback loop sees it: from the inputs to the measurements."""

from typing import NamedTuple

from jaxtyping import Float

from jaxtune.linalg import Data


class StateSpace(NamedTuple):
    """`P(z) = C inv(z I - A) B`."""

    A: Float[Data, "*loops n n"]
    B: Float[Data, "*loops n m"]
    C: Float[Data, "*loops p n"]

    def seen_through(self, sensors: Float[Data, "measurements p"]) -> "StateSpace":
        return self._replace(C=sensors @ self.C)


class DelayedTerms(NamedTuple):
    """A sum of terms with dead time, each from one input to one output:

        z^-floor(delay) C inv(z I - A) (early + late / z) + z^-ceil(delay) direct

    In this form a delay adds no states, so it may differ between plants.
    """

    A: Float[Data, "*loops terms order order"]
    early: Float[Data, "*loops terms order"]
    late: Float[Data, "*loops terms order"]
    C: Float[Data, "*loops terms order"]
    direct: Float[Data, "*loops terms"]
    delay: Float[Data, "*loops terms"]  # in steps
    inputs: Float[Data, "*loops terms m"]  # 1 at each term's input
    outputs: Float[Data, "*loops terms p"]

    def seen_through(self, sensors: Float[Data, "measurements p"]) -> "DelayedTerms":
        return self._replace(outputs=self.outputs @ sensors.T)


OpenLoop = StateSpace | DelayedTerms
