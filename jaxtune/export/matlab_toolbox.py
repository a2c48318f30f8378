"""A tracking MPC in the terms of MATLAB's Model Predictive Control Toolbox."""

import numpy as np

from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.rows import dead_stages
from jaxtune.export.description import Variables
from jaxtune.runtime.tracking import TrackingMPC

_NOT_RUN = (
    "Converted by the Model Predictive Control Toolbox's documented cost, and not run in MATLAB. "
    "Its default estimator is not the filter that was certified: give setEstimator "
    "EstimatorL and EstimatorM, or use A, B, C and L as a custom one."
)


def toolbox_settings(d: TrackingDefinition, mpc: TrackingMPC) -> Variables:
    output = np.zeros(len(d.y_scale))
    output[d.tracked_outputs] = mpc.weights.output
    is_dead = np.arange(d.horizon)[:, None] < dead_stages(d)
    is_blocked = d.move_stages[-1] >= d.control_horizon
    unconverted = {
        "terminal": d.terminal != 1,
        'u_target = "steady"': isinstance(d.u_target, str),
        "price": d.known_signal("price") is not None,
        "E and h": len(d.h) > 0,
        'estimator = "state"': d.measures_state,
    }
    left_out = ", ".join(key for key, is_used in unconverted.items() if is_used)
    return {
        "Ts": d.dt,
        "PredictionHorizon": d.horizon,
        "ControlHorizon": np.diff([*d.move_stages, d.horizon]) if is_blocked else d.control_horizon,
        "OutputVariables": np.sqrt(output),
        "ManipulatedVariablesRate": np.sqrt(mpc.weights.move),
        "ManipulatedVariables": np.sqrt(mpc.weights.input),
        "Target": d.without_table("u_target"),
        "ECR": d.slack_weight,
        "OutputECR": d.softness,
        "OutputScaleFactor": d.y_scale,
        "InputScaleFactor": d.u_scale,
        "OutputMinByStage": np.where(is_dead, -np.inf, d.y_min),
        "OutputMaxByStage": np.where(is_dead, np.inf, d.y_max),
        "EstimatorM": mpc.filter_gain,
        "EstimatorL": d.augmented_model.A @ mpc.filter_gain,
        "Note": _NOT_RUN + (f" These settings LEAVE OUT: {left_out}." if left_out else ""),
    }
