"""Nonlinear MPC problems with one scenario each, as the keywords of an `MPCProblem`.

The first four have the published settings of the examples' models.
"""

import numpy as np

from experiments.common import Data
from jaxtune.examples.mpc_problems import FOLDER
from jaxtune.files.toml import read_toml


def _model(example: str) -> Data:
    document = read_toml(FOLDER / f"{example}.toml")
    kept = ("dt", "states", "inputs", "dxdt", "outputs", "intermediates")
    model = {key: value for key, value in document["model"].items() if key in kept}
    model["dxdt"] = [each.replace("(tau + push)", "tau") for each in model["dxdt"]]
    return model | {"form": "nonlinear", "parameters": document["parameters"]}


_REACTOR = _model("reactor") | {
    "horizon": 20,
    "substeps": 2,
    "estimator": "state",
    "tracked_outputs": [1],
    "u_min": [5, -8500],
    "u_max": [100, 0],
    "y_max": [2, 2, 140, 140],
    "slack_weight": 100,
    "u_scale": [100, 2000],
    "baseline": {"output": 1, "move": [0.1, 1e-3]},
    "steps": 50,
    "x0": [0.8, 0.5, 134.14, 130],
    "u0": [5, 0],
    "reference": [[0, 0.6]],
}
PUBLISHED: dict[str, Data] = {
    "reactor": _REACTOR,
    "pendulum": _model("motor_pendulum")
    | {
        "horizon": 20,
        "control_horizon": 2,
        "substeps": 1,
        "offset_model": "input",
        "u_min": -1.5,
        "u_max": 1.5,
        "baseline": {"output": 0.5, "move": 2.5, "process": 0.01, "drift": 4e-4},
        "steps": 35,
        "x0": [0, 0],
        "reference": [[0, 180]],
    },
    "swing-up": _model("swing_up")
    | {
        "horizon": 20,
        "substeps": 1,
        "estimator": "state",
        "terminal": 20,
        "u_min": -80,
        "u_max": 80,
        "baseline": {"output": [50, 50, 5e-4, 5e-4], "move": 0, "input": 5e-4},
        "steps": 100,
        "x0": [0, np.pi, 0, 0],
        "reference": [[0, 0, 0, 0, 0]],
    },
}

_BY_STATE = {"form": "nonlinear", "estimator": "state", "substeps": 2, "steps": 40}
OTHERS: dict[str, Data] = {
    # Its set-point is out of reach, so the soft bounds bind.
    "hot reactor": _REACTOR | {"y_max": [2, 2, 135, 140], "reference": [[0, 1.1]]},
    "Van der Pol": _BY_STATE
    | {
        "dt": 0.25,
        "states": ["x", "v"],
        "inputs": ["u"],
        "dxdt": ["v", "(1 - x^2) * v - x + u"],
        "horizon": 20,
        "u_min": -0.9,
        "u_max": 0.9,
        "slew": 0.6,
        "y_min": [-np.inf, -0.5],
        "slack_weight": 1000,
        "baseline": {"output": 1, "move": 0.01, "input": 0.5},
        "x0": [1.5, 0.5],
        "reference": [[0, 0, 0]],
    },
    "car": _BY_STATE
    | {
        "dt": 0.2,
        "states": ["x", "y", "heading"],
        "inputs": ["v", "turn"],
        "dxdt": ["v * cos(heading)", "v * sin(heading)", "turn"],
        "horizon": 15,
        "u_min": [-0.6, -0.8],
        "u_max": [0.6, 0.8],
        "baseline": {"output": [1, 5, 0.1], "move": 0.01, "input": [0.5, 0.05]},
        "x0": [0, 0, 0.3],
        "u0": [0.2, 0],
        "reference": [[0, 1.5, 1.5, 0]],
    },
    "tanks": {
        "form": "nonlinear",
        "dt": 5,
        "states": ["upper", "lower"],
        "inputs": ["pump"],
        "dxdt": ["(3 * pump - 3.1 * sqrt(upper)) / 28", "3.1 * (sqrt(upper) - sqrt(lower)) / 32"],
        "outputs": ["lower"],
        "x_trim": [4, 4],
        "horizon": 25,
        "control_horizon": 5,
        "substeps": 1,
        "offset_model": "output",
        "u_min": 0.3,
        "u_max": 6,
        "baseline": {"output": 1, "move": 0.5},
        "steps": 60,
        "x0": [2, 3],
        "u0": 2,
        "reference": [[0, 15]],
    },
    "exothermic tank": _BY_STATE
    | {
        "dt": 0.05,
        "states": ["c", "T"],
        "inputs": ["coolant"],
        "intermediates": {"rate": "7.2e10 * exp(-8750 / T) * c"},
        "dxdt": ["1 - c - rate", "350 - T + 209.2 * rate + 2.092 * (coolant - T)"],
        "horizon": 20,
        "tracked_outputs": [0],
        "u_min": 280,
        "u_max": 330,
        "y_max": [np.inf, 365],
        "slack_weight": 1,
        "u_scale": 50,
        "baseline": {"output": 10, "move": 0.1},
        "x0": [0.877, 324.5],
        "u0": 300,
        "reference": [[0, 0.5]],
    },
    "predator and prey": _BY_STATE
    | {
        "dt": 0.3,
        "states": ["prey", "predators"],
        "inputs": ["fishing"],
        "dxdt": [
            "prey * (1 - predators - 0.4 * fishing)",
            "predators * (prey - 1 - 0.2 * fishing)",
        ],
        "horizon": 25,
        "u_min": 0,
        "u_max": 1,
        "baseline": {"output": 1, "move": 0.01, "input": 0.01},
        "x0": [0.5, 0.7],
        "reference": [[0, 1, 1]],
    },
}
