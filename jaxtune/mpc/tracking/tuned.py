"""The tracking MPC for one choice of weights, ready to run or to export."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.solving import SOFTENED, StepSolution, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.steady_state import estimate_at_rest
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, SimulationError, whole_number
from jaxtune.estimators.filter_bank import Scheduler
from jaxtune.mpc.running import (
    RUNAWAY,
    SignalReader,
    StepStatus,
    plausible_size,
    present_bounds,
    refuse_untold,
)
from jaxtune.mpc.unit_kernel import UnitKernel
from jaxtune.plants.interface import Trim
from jaxtune.scenarios.known_signals import NO_BOUND
from jaxtune.scenarios.schedule import BY_MEASUREMENT


@eqx.filter_jit
def _prepare(controller: TrackingController, weights: TrackingWeights) -> Any:
    return controller.prepare(weights)


@eqx.filter_jit
def _move(
    constraints: Constraints, parametric: ParametricQP, z: Any, last_u: Any, mode: Any
) -> StepSolution:
    qp = StepQP(constraints, parametric, z, last_u, mode)
    return solve_step(qp, WarmStart.cold(constraints))[1]


class TrackingMPC:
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
        kernel: UnitKernel,
        definition: TrackingDefinition,
        weights: TrackingWeights,
        strict: bool = True,
    ) -> None:
        controller = kernel.controller
        assert isinstance(controller, TrackingController)
        self._constraints, self._definition = controller.constraints, definition
        self._points, self.strict = definition.at_each_point(), strict
        self._scheduler = getattr(controller.estimator, "scheduler", None)
        with jax.core.eval_context(), jax.enable_x64():
            self.weights = jax.device_get(kernel.full_weights(weights))
            self._parametric, gain = jax.device_get(_prepare(controller, self.weights))
        self.filter_gain = np.array(gain.mT[..., definition.z_layout.estimate, :])
        self._gains = self.filter_gain if gain.ndim > 2 else self.filter_gain[None]
        self._first_prediction = _first_prediction(kernel, self._points)
        if not np.isfinite(self._parametric.gain).all():
            raise InputError(
                "These weights give no single best plan. None may be negative, and a move that no "
                "tracked output sees needs a move weight above 0."
            )
        if not np.isfinite(gain).all():
            raise InputError("These weights give no stable filter. Put process and drift above 0.")
        self.reset()

    def reset(self) -> None:
        """Forget the past, and begin as the first scenario does: from its `u0` and its estimate."""
        self._begin(self._first_prediction.copy(), self._definition.u0)

    def start(self, y: Any = None, u: Any = None, disturbance: Any = None) -> None:
        """Begin without a bump, as if the plant were at rest with these signals, or at the trim.

        `y` and `disturbance` are the measured ones, and `u` is the input that acts now.
        """
        d, read = self._definition, SignalReader(self.strict)
        given = {"y": y, "u": u, "disturbance": disturbance}
        for (name, value), largest in zip(given.items(), largest_signals(d)[:3], strict=True):
            if value is not None:
                value = read.sensors(name, value, len(largest))
                given[name] = value if read.is_good(value, largest) else None
        predicted = []
        for point in self._points:
            pairs = zip(given.values(), trims_of(point), strict=False)
            offsets = [0 * trim if value is None else value - trim for value, trim in pairs]
            predicted.append(estimate_at_rest(point) @ np.concatenate(offsets))
        self._begin(np.array(predicted), d.trim.u if given["u"] is None else given["u"])
        if given["disturbance"] is not None:
            self._signals["present"] = given["disturbance"]
        if given["y"] is not None:
            self._last_y = given["y"]

    def _begin(self, predicted: Float[np.ndarray, "points estimate"], u: np.ndarray) -> None:
        d = self._definition
        self._predicted, self.estimate, self.last_u = predicted, predicted[0], u.copy()
        self.mode, self.status, self.softened = BY_MEASUREMENT, StepStatus.FINE, False
        self._last_y = trims_of(d)[0]
        self._signals: dict[str, np.ndarray] = default_signals(d)

    def __call__(
        self,
        y: Float[ArrayLike, " measurements"],
        reference: Float[ArrayLike, "*stages tracked"] | None = None,
        disturbance: Float[ArrayLike, "*stages measured_disturbances"] | None = None,
        *,
        applied: Float[ArrayLike, " m"] | None = None,
        mode: int | None = None,
        u_target: Any = None,
        price: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        u_min: Any = None,
        u_max: Any = None,
    ) -> Float[np.ndarray, " m"]:
        """`y` and `disturbance` hold the measured signals alone. What is left out is at its trim.

        With preview, `reference` may have a row for each coming step, from the next one on. The
        other signals over time may have a row for this step, and then for each coming one.
        `applied` is the input that acted since the last call, if it was not the one given. `mode`
        chooses an operating point.
        """
        d, read = self._definition, SignalReader(self.strict)
        tables = {"u_target": u_target, "price": price, "y_min": y_min, "y_max": y_max}
        tables |= {"u_min": u_min, "u_max": u_max}
        refuse_untold(d, tables)
        largest_y, largest_u, *_ = largest_signals(d)
        y = read.sensors("y", y, len(largest_y))
        has_measurement = read.is_good(y, largest_y)
        signals = self._read(read, reference, disturbance, tables)
        last_u = self.last_u
        if applied is not None:
            last_u = read.or_last(read.sensors("applied", applied, len(last_u)), last_u, largest_u)
        last_y = y if has_measurement else self._last_y
        mode = self._mode_in_charge(mode, last_y, signals["present"])

        estimates, disturbances = [], []
        for point, predicted, gain in zip(self._points, self._predicted, self._gains, strict=True):
            (_, B, _, C, Dd), (y_trim, _, d_trim, _) = point.measured_model, trims_of(point)
            disturbances.append(known := signals["present"] - d_trim)
            predicted = predicted + B @ (last_u - self.last_u)
            innovation = y - y_trim - C @ predicted - Dd @ known
            estimates.append(predicted + gain @ innovation if has_measurement else predicted)

        own = self._points[mode]
        told = np.concatenate(list(signals.values())) - own.signal_trim
        z = np.concatenate([estimates[mode], told, last_u - own.trim.u])
        with jax.core.eval_context(), jax.enable_x64():
            index = np.array(mode, np.int32)
            solution = jax.device_get(_move(self._constraints, self._parametric, z, last_u, index))
        is_solved = bool(np.isfinite(solution.u).all())
        if self.strict and not is_solved:
            raise SimulationError("No input was found. Check the measurements and the bounds.")
        u = np.clip(solution.u if is_solved else last_u, *present_bounds(d, signals))

        parts = zip(self._points, estimates, disturbances, strict=True)
        self._predicted = np.array([_predicted(point, x, u, known) for point, x, known in parts])
        self.estimate, self.last_u, self.mode = estimates[mode], u, mode
        self._signals, self._last_y = signals, last_y
        self.softened = bool(solution.kind == SOFTENED)
        self.status = read.status(self.softened, is_solved)
        return u.copy()

    def _read(
        self, read: SignalReader, reference: Any, disturbance: Any, tables: dict[str, Any]
    ) -> dict[str, np.ndarray]:
        """The entries of `z` between the estimate and the last input, in absolute units."""
        d, found = self._definition, default_signals(self._definition)
        _, _, largest_d, largest_r = largest_signals(d)
        if disturbance is not None:
            if np.ndim(disturbance) < 2 and len(largest_d):
                disturbance = read.sensors("disturbance", disturbance, len(largest_d))
            ahead = d.horizon * ("disturbance" in d.preview)
            rows = read.rows("disturbance", disturbance, len(largest_d), 0, 1 + ahead)
            found |= {"present": rows[0]} | ({"disturbance": rows[1:].ravel()} if ahead else {})
        if reference is not None:
            rows = read.rows("reference", reference, len(largest_r), 0, d.reference_stages)
            found["reference"] = rows.ravel()
        found |= {s.key: read.known(d, s, tables[s.key]) for s in d.known if s.key in tables}
        largest = largest_of_signals(d)
        return {key: read.or_last(found[key], self._signals[key], largest[key]) for key in found}

    def _mode_in_charge(self, asked: int | None, y: np.ndarray, disturbance: np.ndarray) -> int:
        if asked is not None or self._scheduler is None:
            asked = max(self.mode, 0) if asked is None else asked
            return whole_number("mode", asked, 0, len(self._points) - 1)
        of_measurements, at, hysteresis = self._scheduler
        distances = np.linalg.norm(at - of_measurements @ np.concatenate([y, disturbance]), axis=1)
        return int(np.argmin(distances - hysteresis * (np.arange(len(at)) == self.mode)))


def _predicted(d: TrackingDefinition, estimate: Any, u: Any, disturbance: Any) -> np.ndarray:
    A, B, Bd, *_ = d.augmented_model
    predicted = A @ estimate + B @ (u - d.trim.u) + Bd @ disturbance
    # With no measurements for long, an unstable model could run away for good.
    return predicted if np.all(np.abs(predicted) <= RUNAWAY) else np.zeros_like(predicted)


def _first_prediction(
    kernel: UnitKernel, points: list[TrackingDefinition]
) -> Float[np.ndarray, "points estimate"]:
    found, scenario = np.zeros((len(points), points[0].z_layout.states)), kernel.scenarios[0]
    if scenario.x0_estimate is not None:
        x = scenario.x0_estimate.fixed + scenario.x0_estimate.of_x0 @ scenario.x0.nominal
        found[:, : len(x)] = np.nan_to_num(x - np.array([each.trim.x for each in points]))
    return found


def trims_of(d: TrackingDefinition) -> list[np.ndarray]:
    """Of the measurements, the inputs, the measured disturbances and the tracked outputs."""
    x, u, disturbances, y = d.trim
    return [d.of_measurements(x, y), u, disturbances[d.measured_disturbances], y[d.tracked_outputs]]


def largest_signals(d: TrackingDefinition) -> list[np.ndarray]:
    """That are plausible, in the order of `trims_of`."""
    scales = Trim(d.x_scale, d.u_scale, d.d_scale, d.y_scale)
    return list(map(plausible_size, trims_of(d), trims_of(replace(d, trim=scales))))


def default_signals(d: TrackingDefinition) -> dict[str, np.ndarray]:
    """The parts of `z` between the estimate and the last input. The first is the disturbance."""
    _, _, disturbance, reference = trims_of(d)
    found = {"present": disturbance, "reference": np.tile(reference, d.reference_stages)}
    return found | {each.key: SignalReader(True).known(d, each, None) for each in d.known}


def largest_of_signals(d: TrackingDefinition) -> dict[str, np.ndarray]:
    _, _, disturbance, reference = largest_signals(d)
    largest = {"present": disturbance, "disturbance": disturbance, "reference": reference}
    return {
        key: np.resize(largest.get(key, NO_BOUND), each.shape)
        for key, each in default_signals(d).items()
    }


def scheduler_of(mpc: TrackingMPC) -> Scheduler | None:
    return mpc._scheduler


def parametric_qp_of(mpc: TrackingMPC) -> ParametricQP:
    return mpc._parametric


def first_prediction_of(mpc: TrackingMPC) -> Float[np.ndarray, "points estimate"]:
    return mpc._first_prediction
