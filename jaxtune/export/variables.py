"""The variables that an export holds. The manual says how to use them."""

from typing import Any

import jax
import numpy as np

from jaxtune.assembly.form import Form
from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.controllers.moving_bounds import bound_pairs, plausible_size
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.steady_state import estimate_at_rest
from jaxtune.export.description import Variables
from jaxtune.export.matlab_toolbox import toolbox_settings
from jaxtune.runtime import regulator, set_point_mpc, tracking
from jaxtune.scenarios.known_signals import NO_BOUND


def variables(form: Form, running: Any) -> tuple[Variables, Variables]:
    """Those that all modes share, and those that have a leading axis for the mode.

    `running` is from `problem.controller`.
    """
    d = form.definition
    shared: Variables = {"u0": d.u0} | ({} if d.dt is None else {"dt": d.dt})
    if isinstance(d, PIDDefinition):
        return shared | _pid(d, running), {}
    if isinstance(d, TrackingDefinition):
        qp = _qp(form, tracking.parametric_qp_of(running))
        del qp["qp_give"]
        return shared | _tracking(d, running), _tracking_points(d, running) | qp
    assert isinstance(d, RegulatorDefinition)
    shared |= {"x_trim": d.x_trim, "u_trim": d.u_trim, "x0": d.x0}
    shared |= {"horizon": d.horizon, "N": float(d.horizon)}
    shared["largest_x"], shared["largest_u"] = regulator.largest_signals(d)
    return shared, _regulator(form, d, running) | _qp(form, regulator.parametric_qp_of(running))


def _qp(form: Form, parametric: ParametricQP) -> Variables:
    assert isinstance(form.kernel.controller, MPC)
    constraints = form.kernel.controller.constraints
    layout, limits = constraints.layout, constraints.limits
    kept = np.isfinite([limits.lower, limits.upper]).any(axis=(0, 1))
    with jax.core.eval_context(), jax.enable_x64():
        G = np.array([layout.dense_transpose(columns) for columns in parametric.columns]).mT
    unused = (
        parametric.unconstrained_response.shape[1] - parametric.gain.shape[1],
        layout.variables - layout.inputs,
    )
    return {
        "qp_G": G[:, kept],
        "qp_F": parametric.unconstrained_response.mT[:, kept],
        "qp_lower": limits.lower[:, kept],
        "qp_upper": limits.upper[:, kept],
        "qp_give": parametric.slack_scale[:, kept],
        "qp_Kz": np.pad(-parametric.gain.mT, ((0, 0), (0, 0), (0, unused[0]))),
        "qp_Kw": np.pad(parametric.input_scaling.mT, ((0, 0), (0, 0), (0, unused[1]))),
        "qp_stage": limits.stage[:, kept],
        "qp_size": limits.size[:, kept],
        "qp_inverse_norm": parametric.reciprocal_norm[:, kept],
        "qp_widest_move": parametric.widest_move,
    }


def _regulator(form: Form, d: RegulatorDefinition, mpc: regulator.TunedMPC) -> Variables:
    assert form.design.model is not None
    found = {"Q": mpc.Q, "R": mpc.R, "P": mpc.P, "K": mpc.K, "x_ss": d.x_trim, "u_ss": d.u_trim}
    for name, each in zip("ABC", (*form.design.model, d.C), strict=True):
        found[name] = np.broadcast_to(each, (len(mpc.K), *each.shape[1:]))
    for name in ("x_min", "x_max", "u_min", "u_max", "M", "f", "E", "h"):
        found |= {} if getattr(d, name) is None else {name: getattr(d, name)}
    fall, rise = d.rates
    return found | {"slew": np.maximum(-fall, rise), "slew_min": fall, "slew_max": rise}


def _with_set_points(d: SetPointDefinition, signals: dict[str, np.ndarray]) -> Variables:
    """`signals` has the default of each part of that vector, in order."""
    own = ("u_min", "u_max", "slew", "slew_min", "slew_max", "y_min", "y_max", "u_scale", "y_scale")
    starts = dict(zip(signals, np.cumsum([0, *map(len, signals.values())]).tolist(), strict=False))
    tables = {
        each.key: {
            "start": starts[each.key],
            "first": each.first,
            "stages": each.stages,
            "columns": np.isin(np.arange(len(d.without_table(each.key))), each.columns) * 1.0,
        }
        for each in d.known
    }
    pairs = bound_pairs(d, {key: len(each) for key, each in signals.items()})
    moving: Variables = {"tables": tables} if tables else {}
    if len(pairs.places):
        moving |= {"bound_places": pairs.places, "bound_ranges": pairs.ranges}
    outputs = np.arange(len(d.trim.y))
    return {
        **{name: getattr(d, name) for name in own},
        "measured": np.isin(outputs, d.measured_outputs).astype(float),
        "tracked": np.isin(outputs, d.tracked_outputs).astype(float),
        "default_u": d.trim.u,
        "default_signals": np.concatenate(list(signals.values())),
        "largest_u": plausible_size(d.trim.u, d.u_scale),
    } | moving


def _tracking(d: TrackingDefinition, mpc: tracking.TrackingMPC) -> Variables:
    signals, largest_y = set_point_mpc.default_signals(d), set_point_mpc.largest_signals(d)[0]
    own = ("horizon", "control_horizon", "reference_stages", "slack_weight", "softness", "E", "h")
    found = _with_set_points(d, signals) | {name: getattr(d, name) for name in own}
    found |= {
        "move_stages": np.array(d.move_stages),
        "terminal": d.terminal,
        "estimator": "state" if d.measures_state else "kalman",
        "weights": mpc.weights._asdict(),
        "default_y": d.trims[0],
        "largest_y": largest_y,
        "largest_signals": np.concatenate(list(set_point_mpc.largest_of_signals(d).values())),
    }
    if (scheduler := tracking.scheduler_of(mpc)) is not None:
        found["schedule"] = scheduler._asdict()
    return found | ({"matlab_mpc": toolbox_settings(d, mpc)} if len(d.points) == 1 else {})


def _tracking_points(d: TrackingDefinition, mpc: tracking.TrackingMPC) -> Variables:
    def at(point: TrackingDefinition) -> Variables:
        ym_trim, u_trim, d_trim, r_trim = point.trims
        return {
            **point.augmented_model._asdict(),
            "Cm": point.measured_model.C,
            "Dm": point.measured_model.Dd,
            "at_rest": estimate_at_rest(point),
            "u_trim": u_trim,
            "y_trim": point.trim.y,
            "ym_trim": ym_trim,
            "r_trim": r_trim,
            "d_trim": d_trim,
            "signal_trim": point.signal_trim,
        }

    gains = mpc.filter_gain if len(d.points) > 1 else mpc.filter_gain[None]
    stacked = jax.tree.map(lambda *each: np.stack(each), *map(at, d.at_each_point()))
    return stacked | {"L": gains, "first_prediction": tracking.first_prediction_of(mpc)}


def _pid(d: PIDDefinition, pid: Any) -> Variables:
    known = {each.key: d.default_of(each) for each in d.known}
    signals = {"reference": d.trim.y[d.tracked_outputs]} | known
    largest = plausible_size(d.trim.y, d.y_scale)
    of_bounds = np.full(sum(map(len, known.values())), NO_BOUND)
    return _with_set_points(d, signals) | {
        **pid.gains._asdict(),
        "derivative_filter": d.derivative_filter,
        "loop_measurement": np.array([d.measured_outputs.index(each) for each in d.outputs]),
        "loop_reference": np.searchsorted(d.tracked_outputs, d.outputs),
        "loop_input": np.array(d.inputs),
        "u_trim": d.trim.u,
        "y_trim": d.trim.y,
        "ym_trim": d.trim.y[d.measured_outputs],
        "first_integral": pid.first_state.integral,
        "first_y": pid.first_state.last_y,
        "largest_y": largest[d.measured_outputs],
        "largest_signals": np.concatenate([largest[d.tracked_outputs], of_bounds]),
    }
