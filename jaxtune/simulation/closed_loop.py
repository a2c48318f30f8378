"""A plant under one controller, over a schedule of modes: what each form gives the drivers."""

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.linalg import Data
from jaxtune.linalg.small import pick
from jaxtune.scenarios.schedule import ModeSchedule

# The signals that the form keeps, the inputs, and how each input was found.
Run = tuple[PyTree, Float[Array, "steps m"], Int[Array, " steps"]]


class Loop(eqx.Module):
    """A plant under one controller. Each form says what its state is, and how that moves."""

    constraints: Constraints
    parametric: ParametricQP
    schedule: ModeSchedule
    u0: Float[Data, " m"]

    def start(self) -> PyTree:
        raise NotImplementedError

    def sensed(self, state: PyTree, last: Array, step: Array, mode: Array) -> tuple[Array, PyTree]:
        """`z`, which ends with the `last` input's deviation, and the signals to keep."""
        raise NotImplementedError

    def advanced(self, state: PyTree, z: Array, u: Array, step: Array, mode: Array) -> PyTree:
        raise NotImplementedError

    def asked(self, state: PyTree, last_u: Array, step: Array) -> tuple[StepQP, PyTree]:
        """The step's QP, and the signals to keep."""
        mode = pick(self.schedule.modes, step)
        z, signals = self.sensed(state, last_u - pick(self.constraints.u_trim, mode), step, mode)
        return StepQP(self.constraints, self.parametric, z, last_u, mode), signals
