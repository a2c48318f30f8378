"""What one simulation reports."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtune.base.arrays import Data


class Outcome(NamedTuple):
    """What one simulation reports, or many along a leading axis."""

    cost: Float[Data, "..."]
    softened: Int[Data, "..."]  # steps on which bounds were softened
    unsolved: Int[Data, "..."]  # 1 if a solver or the simulator gave up
    measures: Float[Data, "... measures"]
    overshoot: Float[Data, "..."]  # after steps of the set-points; -inf where none was measured
    ends: Float[Data, "... scenarios numbers"]  # where a nonlinear plant is to be linearised
    unconverged: Int[Data, "..."]  # steps whose iterations ended before they had converged

    @staticmethod
    def of_cost(cost: Float[Array, ""]) -> "Outcome":
        zero, nothing = jnp.int32(0), jnp.full((), -jnp.inf, float)
        return Outcome(cost, zero, zero, jnp.zeros(0), nothing, jnp.zeros((1, 0)), zero)


class Measure(NamedTuple):
    """A number that each simulation reports: a specification's value, or with no `limit`, the
    furthest that a signal went outside its bounds."""

    name: str
    limit: float | None
    is_minimum: bool = False  # the limit is a least value, as for a margin
    mandatory: bool = False
    is_covered: bool = False  # of bounds: that specifications limit how far they are broken

    def ratio(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Of a specification: 1 at its limit, and less within it."""
        assert self.limit is not None
        with np.errstate(divide="ignore"):
            return self.limit / values if self.is_minimum else values / self.limit
