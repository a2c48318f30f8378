"""The variables that an export holds. docs/export.md says how to use them."""

from typing import Any

import jax
import numpy as np

from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.step_qp import Constraints
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.rows import dead_stages
from jaxtune.mpc.closed_loop_problem import form_of
from jaxtune.mpc.problem import MPCProblem
from jaxtune.mpc.regulator import tuned as regulator
from jaxtune.mpc.tracking import tuned as tracking

_NOT_RUN = (
    "Converted by the Model Predictive Control Toolbox's documented cost, and not run in MATLAB. "
    "Its default estimator is not the filter that was certified: give setEstimator "
    "EstimatorL and EstimatorM, or use A, B, C and L as a custom one."
)

Variables = dict[str, Any]


def variables(problem: MPCProblem, weights: Any) -> tuple[Variables, Variables]:
    """Those that all modes share, and those that have a leading axis for the mode."""
    mpc, form = problem.controller(weights), form_of(problem)
    parametric = (tracking if problem.form == "tracking" else regulator).parametric_qp_of(mpc)
    assert isinstance(form.kernel.controller, MPC)
    d, qp = form.definition, _qp(form.kernel.controller.constraints, parametric)
    shared: Variables = {"name": problem.name, "form": problem.form, "u0": d.u0}
    shared |= {} if d.dt is None else {"dt": d.dt}
    if isinstance(d, TrackingDefinition):
        return shared | _tracking(d, mpc) | {k: v[0] for k, v in qp.items() if k != "qp_give"}, {}
    assert isinstance(d, RegulatorDefinition)
    by_mode = {"Q": mpc.Q, "R": mpc.R, "P": mpc.P, "K": mpc.K, "x_ss": d.x_trim, "u_ss": d.u_trim}
    for name, each in zip("ABC", (*problem.model, d.C), strict=True):
        by_mode[name] = np.broadcast_to(each, (len(mpc.K), *each.shape[1:]))
    for name in ("x_min", "x_max", "u_min", "u_max", "slew", "M", "f", "E", "h"):
        by_mode |= {} if getattr(d, name) is None else {name: getattr(d, name)}
    shared |= {"x_trim": mpc.x_trim, "u_trim": mpc.u_trim, "horizon": d.horizon}
    return shared | {"N": float(d.horizon), "x0": d.x0}, by_mode | qp


def _qp(constraints: Constraints, parametric: ParametricQP) -> Variables:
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
    }


def _tracking(d: TrackingDefinition, mpc: tracking.TrackingMPC) -> Variables:
    seen, output = d.measured_outputs, np.zeros(len(d.y_scale))
    output[d.tracked_outputs] = mpc.weights.output
    is_dead = np.arange(d.horizon)[:, None] < dead_stages(d)
    own = ("horizon", "control_horizon", "slack_weight", "u_min", "u_max", "slew", "y_min", "y_max")
    return {
        **d.augmented_model._asdict(),
        "L": mpc.filter_gain,
        "Cm": d.augmented_model.C[seen],
        "Dm": d.augmented_model.Dd[seen],
        "u_trim": d.trim.u,
        "y_trim": d.trim.y,
        "ym_trim": d.trim.y[seen],
        "r_trim": d.trim.y[d.tracked_outputs],
        "d_trim": d.trim.d[d.measured_disturbances],
        "measured": np.isin(np.arange(len(output)), seen).astype(float),
        "tracked": np.isin(np.arange(len(output)), d.tracked_outputs).astype(float),
        "reference_stages": d.reference_stages,
        **{name: getattr(d, name) for name in (*own, "u_scale", "y_scale")},
        "weights": mpc.weights._asdict(),
        "matlab_mpc": {
            "Ts": d.dt,
            "PredictionHorizon": d.horizon,
            "ControlHorizon": d.control_horizon,
            "OutputVariables": np.sqrt(output),
            "ManipulatedVariablesRate": np.sqrt(mpc.weights.move),
            "ManipulatedVariables": np.sqrt(mpc.weights.input),
            "ECR": d.slack_weight,
            "OutputScaleFactor": d.y_scale,
            "InputScaleFactor": d.u_scale,
            "OutputMinByStage": np.where(is_dead, -np.inf, d.y_min),
            "OutputMaxByStage": np.where(is_dead, np.inf, d.y_max),
            "EstimatorM": mpc.filter_gain,
            "EstimatorL": d.augmented_model.A @ mpc.filter_gain,
            "Note": _NOT_RUN,
        },
    }
