"""The weights and gains that users hold, as plain data."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import saved_by_name


@saved_by_name
class Weights(NamedTuple):
    """Stage costs `Q` and `R` of each local model. Without the leading axis, they serve all."""

    Q: Float[Data, "*models n n"]
    R: Float[Data, "*models m m"]


@saved_by_name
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


@saved_by_name
class WeightsWithBackOff(NamedTuple):
    """`Q` and `R` as in `Weights`, and the `back_off` from each state's bounds, in its unit."""

    Q: Float[Data, "*models n n"]
    R: Float[Data, "*models m m"]
    back_off: Any = 0.0


@saved_by_name
class TrackingWeightsWithBackOff(NamedTuple):
    """The `back_off` from each output's bounds, in its unit, after the `TrackingWeights`:
    `output`, `move`, `input`, `process` and `drift`."""

    output: Any
    move: Any
    input: Any = 0.0
    process: Any = 1.0
    drift: Any = 1.0
    back_off: Any = 0.0


FIRST_GUESS = TrackingWeights(output=1.0, move=0.01)


@saved_by_name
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
