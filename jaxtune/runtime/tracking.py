"""The tracking MPC for one choice of weights, ready to run or to export."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.solving import SOFTENED
from jaxtune.controllers.tracking.controller import LinearMPC
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.steady_state import estimate_at_rest
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, whole_number
from jaxtune.estimators.filter_bank import BankState, Scheduler
from jaxtune.estimators.interface import Observation
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.set_point_mpc import SetPointMPC
from jaxtune.runtime.signals import RUNAWAY
from jaxtune.runtime.stepping import Stepper, in_float64
from jaxtune.scenarios.schedule import BY_MEASUREMENT


class TrackingMPC(SetPointMPC):
    """Call `mpc(y, reference, disturbance)` once a step for the next input, in absolute units.

    It is what `problem.controller(weights)` gives for a `kernel` and its `definition`. It keeps the
    filter's `estimate`, with the integrators last, the `last_u` that it gave, the `mode` that was
    in charge, and the last step's `status`. `weights` has them in full, and `filter_gain` is the
    filter's, with a leading axis for any operating points. `softened` says that the last step had
    to leave out far stages. It works in float64.

    If it is `strict`, a bad measurement or a step with no solution raises an error. If not, the
    `status` says so, and the input is still finite and within its bounds.
    """

    def __init__(
        self,
        kernel: ClosedLoopKernel,
        definition: TrackingDefinition,
        weights: TrackingWeights,
        strict: bool = True,
    ) -> None:
        controller = kernel.controller
        assert isinstance(controller, LinearMPC)
        super().__init__(kernel, definition, weights, strict)
        self._points = definition.at_each_point()
        self._scheduler = getattr(controller.estimator, "scheduler", None)
        self._parametric, gain = prepared = in_float64(controller.prepare, self.weights)
        self._stepper = Stepper(controller, prepared)
        self.filter_gain = np.array(gain.mT[..., definition.z_layout.estimate, :])
        self._first_prediction = _first_prediction(kernel, self._points)
        if not np.isfinite(self._parametric.gain).all():
            raise InputError(
                "These weights give no single best plan. None may be negative, and a move that no "
                "tracked output sees needs a move weight above 0."
            )
        if not np.isfinite(gain).all():
            raise InputError("These weights give no stable filter. Put process and drift above 0.")
        self.reset()

    __call__ = SetPointMPC.__call__  # so that `help` shows it first, among its own methods

    def reset(self) -> None:
        """Forget the past, and begin as the first scenario does: from its `u0` and its estimate."""
        self._begin(self._first_prediction.copy(), self._definition.u0)
        self._forget(self._definition.u0)

    def _rest_at(self, y: np.ndarray | None, u: np.ndarray | None, d: np.ndarray | None) -> None:
        predicted = []
        for point in self._points:
            pairs = zip((y, u, d), point.trims, strict=False)
            offsets = [0 * trim if value is None else value - trim for value, trim in pairs]
            predicted.append(estimate_at_rest(point) @ np.concatenate(offsets))
        self._begin(np.array(predicted), self._definition.trim.u if u is None else u)

    def _begin(self, predicted: Float[np.ndarray, "points estimate"], u: np.ndarray) -> None:
        self._predicted, self.estimate, self._assumed_u = predicted, predicted[0], u.copy()
        self.mode = BY_MEASUREMENT

    def _chosen_mode(self, asked: int | None) -> int:
        if asked is None and self._scheduler is not None:
            return BY_MEASUREMENT
        asked = max(self.mode, 0) if asked is None else asked
        return whole_number("mode", asked, 0, len(self._points) - 1)

    def _advance(self, seen: Observation) -> tuple[np.ndarray, bool]:
        state, move = self._stepper(self._state(), seen, "z", "mode", "kind")
        d, is_solved = self._definition, self._is_solved(move)
        predicted = np.atleast_2d(jax.tree.leaves(state["prediction"])[0])[:, d.z_layout.estimate]
        # With no measurements for long, an unstable model could run away for good.
        is_sane = np.all(np.abs(predicted) <= RUNAWAY, axis=1, keepdims=True)
        self._predicted, self._assumed_u = np.where(is_sane, predicted, 0), state["u"]
        self.estimate, self.mode = state["z"][d.z_layout.estimate], int(state["mode"])
        self.softened = bool(state["kind"] == SOFTENED)
        return state["u"], is_solved

    def _state(self) -> dict[str, Any]:
        z = np.zeros((len(self._points), self._definition.z_layout.size))
        z[:, : self._predicted.shape[1]] = self._predicted
        prediction = z[0] if len(z) == 1 else BankState(z, np.int32(self.mode))  # type: ignore[arg-type]
        return {"prediction": prediction, "y": self._last_y, "u": self._assumed_u}


def _first_prediction(
    kernel: ClosedLoopKernel, points: list[TrackingDefinition]
) -> Float[np.ndarray, "points estimate"]:
    found, scenario = np.zeros((len(points), points[0].z_layout.states)), kernel.scenarios[0]
    if scenario.x0_estimate is not None:
        x = scenario.x0_estimate.fixed + scenario.x0_estimate.of_x0 @ scenario.x0.nominal
        found[:, : len(x)] = np.nan_to_num(x - np.array([each.trim.x for each in points]))
    return found


def scheduler_of(mpc: TrackingMPC) -> Scheduler | None:
    return mpc._scheduler


def parametric_qp_of(mpc: TrackingMPC) -> ParametricQP:
    return mpc._parametric


def first_prediction_of(mpc: TrackingMPC) -> Float[np.ndarray, "points estimate"]:
    return mpc._first_prediction
