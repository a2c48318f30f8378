"""The plants that users hold, as plain data."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import saved_by_name


@saved_by_name
class Plant(NamedTuple):
    """Discrete-time `A` and `B` of each local model. Without the leading axis, they serve all."""

    A: Float[Data, "*models n n"]
    B: Float[Data, "*models n m"]


@saved_by_name
class ParametricPlant(NamedTuple):
    """A regulator's plant that comes from physical `parameters`, with its own outputs `C`."""

    A: Float[Data, "models n n"]
    B: Float[Data, "models n m"]
    C: Float[Data, "1_or_modes p n"]
    parameters: dict[str, Any]


@saved_by_name
class Unit(NamedTuple):
    """A plant as its parameters and its draws of noise. Build one with `problem.plant`."""

    parameters: dict[str, Any]
    errors: Plant | None  # standard normal draws for the entries of A and B
    noise: Float[Data, "steps measurements"] | None  # of all noisy scenarios, end to end
    disturbance_noise: Float[Data, "steps disturbances"] | None
