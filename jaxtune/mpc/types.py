"""The values that pass between the user and the MPC."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxtune.linalg import Data


class Plant(NamedTuple):
    """Discrete-time `A` and `B` of each local model. Without the leading axis, they serve all."""

    A: Float[Data, "*models n n"]
    B: Float[Data, "*models n m"]


class Weights(NamedTuple):
    """Stage costs `Q` and `R` of each local model. Without the leading axis, they serve all."""

    Q: Float[Data, "*models n n"]
    R: Float[Data, "*models m m"]


class Trajectory(NamedTuple):
    """A closed-loop run: states `x`, inputs `u` and outputs `y`, in absolute units.

    `reference` is the outputs at each step's trim. A step is `constrained` if the LQR plan broke a
    bound, `softened` if state bounds had to give way, and `unsolved` if no input was found. From
    there on, the run is NaN.
    """

    x: Float[Array, "steps n"]
    u: Float[Array, "steps m"]
    y: Float[Array, "steps p"]
    reference: Float[Array, "steps p"]
    constrained: Bool[Array, " steps"]
    softened: Bool[Array, " steps"]
    unsolved: Bool[Array, " steps"]
