"""The values that pass between the user and the MPC."""

from typing import Any, NamedTuple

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


class ParametricPlant(NamedTuple):
    """A regulator's plant that comes from physical `parameters`, with its own outputs `C`."""

    A: Float[Data, "models n n"]
    B: Float[Data, "models n m"]
    C: Float[Data, "1_or_modes p n"]
    parameters: dict[str, Any]


class Unit(NamedTuple):
    """A plant of the tracking form. Build one with `problem.plant`."""

    parameters: dict[str, Any]
    errors: Plant | None  # standard normal draws for the entries of A and B
    noise: Float[Data, "steps measurements"] | None
    disturbance_noise: Float[Data, "steps disturbances"] | None


class TrackingWeights(NamedTuple):
    """What is tuned in the tracking form. Each is a number, or a vector with one for each signal.

    `output`, `move` and `input` weigh the squares of the scaled errors, changes of the inputs, and
    inputs. `process` and `drift` are the variances of the noise that the filter assumes on each
    input and on each integrator, against a measurement's.
    """

    output: Any
    move: Any
    input: Any = 0.0
    process: Any = 1.0
    drift: Any = 1.0


class Trajectory(NamedTuple):
    """A closed-loop run: states `x`, inputs `u` and outputs `y`, in absolute units.

    `reference` is each output's set-point, or its trim. A step is `constrained` if the free plan
    broke a bound, `softened` if the QP as stated had no solution that could be trusted, and
    `unsolved` if no input was found. From there on, the run is NaN.
    """

    x: Float[Array, "steps n"]
    u: Float[Array, "steps m"]
    y: Float[Array, "steps p"]
    reference: Float[Array, "steps p"]
    constrained: Bool[Array, " steps"]
    softened: Bool[Array, " steps"]
    unsolved: Bool[Array, " steps"]
