"""The weights and gains that users hold, as plain data."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxtune.linalg import Data


class Weights(NamedTuple):
    """Stage costs `Q` and `R` of each local model. Without the leading axis, they serve all."""

    Q: Float[Data, "*models n n"]
    R: Float[Data, "*models m m"]


class TrackingWeights(NamedTuple):
    """What is tuned in the tracking form. Each is a number, or a vector with one for each signal.

    `output`, `move` and `input` weigh the squares of the scaled errors, changes of the inputs, and
    inputs. `process` and `drift` are the variances of the noise that the filter assumes on each
    input and on each integrator, against a measurement's. With gain scheduling, each may also
    have a row for each operating point.
    """

    output: Any
    move: Any
    input: Any = 0.0
    process: Any = 1.0
    drift: Any = 1.0


class PIDGains(NamedTuple):
    """What is tuned in a PID controller. Each is a number, or a vector with one for each loop.

    `kp` is the proportional gain, `ti` the integral time and `td` the derivative time, in the unit
    of the sample time. A `ti` of 0 leaves out the integral. The proportional part acts on the
    set-point times `setpoint_weight`.
    """

    kp: Any
    ti: Any
    td: Any = 0.0
    setpoint_weight: Any = 1.0
