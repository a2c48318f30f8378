"""The values that pass between the user and the MPC."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxtune.linalg import Data


class Plant(NamedTuple):
    """Discrete-time local models. Without the leading axis, one model serves all."""

    A: Float[Data, "*models n n"]
    B: Float[Data, "*models n m"]


class Weights(NamedTuple):
    """Stage costs for each local model. Without the leading axis, one pair serves all."""

    Q: Float[Data, "*models n n"]
    R: Float[Data, "*models m m"]


class Trajectory(NamedTuple):
    """A closed-loop run: one row a step, in absolute units."""

    x: Float[Array, "steps n"]
    u: Float[Array, "steps m"]
    y: Float[Array, "steps p"]
    reference: Float[Array, "steps p"]  # the outputs at the step's trim
    constrained: Bool[Array, " steps"]  # the LQR plan broke a bound, so a QP was solved
    softened: Bool[Array, " steps"]  # the QP had no solution, so state bounds were softened
    unsolved: Bool[Array, " steps"]  # no input was found; the run is NaN from here on
