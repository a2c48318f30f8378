"""A user's controller for one choice of parameters, ready to run."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.controllers.interface import Start, StepStatus
from jaxtune.errors import SimulationError
from jaxtune.estimators.interface import Observation
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.signals import SignalReader
from jaxtune.runtime.stepping import in_float64


class RunningController:
    """Call it once a step for the next input. It starts from the first measurements that it gets.

    Unless it is `strict`, it holds its `last_u` where a signal is not finite or `step` gives no
    input, and its `status` says so.
    """

    def __init__(
        self, stated: Any, kernel: ClosedLoopKernel, parameters: PyTree, strict: bool
    ) -> None:
        controller, self._wiring = kernel.controller, stated.wiring
        self._prepared = in_float64(lambda: controller.prepare(controller.complete(parameters)))
        self._init, self._u0, self.strict = controller.init, kernel.scenarios[0].u0, strict
        self._step = eqx.filter_jit(
            lambda prepared, state, seen: controller.step(
                prepared, state, stated.wiring.completed(seen)
            )
        )
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self._state: list[PyTree] = []
        self.last_u, self.status = np.array(self._u0), StepStatus.FINE

    def __call__(
        self,
        y: Any,
        reference: Any = None,
        disturbance: Any = None,
        *,
        applied: Any = None,
        mode: Any = None,
    ) -> Float[np.ndarray, " m"]:
        """`applied` is the input that acted since the last call, if it was not the one given."""
        read = SignalReader(self.strict)
        y = read.sensors("y", y, len(self._wiring.at_trim.y))
        u = self.last_u if applied is None else read.sensors("applied", applied, len(self.last_u))
        given = {"reference": reference, "disturbance": disturbance, "mode": mode}
        told: Any = {key: np.asarray(value) for key, value in given.items() if value is not None}
        self.status = StepStatus.BAD_MEASUREMENT
        if all(read.is_good(*each, 1e300) for each in {"y": y, "applied": u, **told}.items()):
            (state,) = self._state or [in_float64(self._init, self._prepared, Start(y, u))]
            state, move = in_float64(self._step, self._prepared, state, Observation(y, u, **told))
            is_found = np.isfinite(move.u).all() and move.status != StepStatus.NO_SOLUTION
            if self.strict and not is_found:
                raise SimulationError("The controller's step gave no input. Check its signals.")
            self.status = StepStatus(int(move.status)) if is_found else StepStatus.NO_SOLUTION
            if is_found:
                self._state, self.last_u = [state], move.u
        return self.last_u.copy()
