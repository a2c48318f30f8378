"""An example as the text of a file for the user to edit."""

import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxtune.assembly.closed_loop_problem import definition_of
from jaxtune.assembly.keys import TABLES, UNIT_KEYS
from jaxtune.examples.mpc_problems import FOLDER
from jaxtune.mpc import MPCProblem

_INTRODUCTION = """\
# A jaxtune problem file. `jaxtune optimise FILE` finds weights, and `jaxtune tune FILE` is the
# paper's search.
# A single number serves for every entry, and inf means no bound. Any array may instead be a file,
# relative to this one: "model.mat:A", "model.npz:A", "A.npy" or "A.csv".
"""
_COMMENTS = {
    "A": "x+ = x_trim + A (x - x_trim) + B (u - u_trim): one matrix, or one for each mode",
    "C": "the cost is the sum over all steps of |C (x - x_trim)|^2",
    "dt": "the sample time, in seconds",
    "continuous": "if true, A and B give dx/dt, and are discretised by zero-order hold",
    "x_trim": "the set-point of each mode, and the input that holds it",
    "state_names": "labels for the report",
    "relative": "the standard deviation of each entry of A and B, as a share of that entry",
    "A_std": "absolute standard deviations; their variances add to the relative one's",
    "form": 'or "tracking", with set-points and an observer: see jaxtune init servomotor',
    "horizon": "steps of prediction",
    "terminal": "the cost at the horizon's end: the Riccati equation's, or a multiple of Q",
    "slew_min": "or unequal limits on its fall and its rise",
    "x_min": "they soften if they must",
    "u_min": "bounds are in absolute units, shared or for each mode",
    "slew": "the largest change of an input in one step",
    "E": "general bounds on the input: E u <= h",
    "M": "and on the state: M x <= f",
    "solver": 'or "boxosqp", which is much slower',
    "modes": 'counted from 0; or give schedule = "cycle.csv", with the columns mode and steps',
    "steps": "how long each mode lasts",
    "x0": "the first state, and the input before the first step",
    "q_mean": "the mean eigenvalues of the sampled Q and R",
    "x_scale": "typical sizes of the signals; set them if the units differ widely",
    "threshold": "the cost that the controller must meet",
    "risk": "the accepted chance that it does not",
}
_LINE_WIDTH = 90
_WRITTEN_OUT = ("afti16", "airpath")  # with every key of the regulator, and the comments above


def starter(example: Callable[[], Any]) -> tuple[str, str]:
    """The file's suffix and its text."""
    if (file := FOLDER / f"{example.__name__}.toml").exists() and file.stem not in _WRITTEN_OUT:
        return ".toml", file.read_text(encoding="utf-8")
    problem = example()
    if not isinstance(problem, MPCProblem):
        source = Path(inspect.getfile(example)).read_text(encoding="utf-8")
        return ".py", source.replace("from jaxtune.problem import", "from jaxtune import")
    values = vars(definition_of(problem)) | {"threshold": problem.threshold, "risk": problem.risk}
    values |= {"form": problem.form, "time_unit": None}
    states, inputs = problem.model.B.shape[1:]
    unset = {"terminal": "lqr", "slew_min": -1.0, "time_unit": "s"}
    unset |= {"M": [[1.0] * states], "f": [1.0], "E": [[1.0] * inputs], "h": [1.0]}
    lines = [_INTRODUCTION, f"name = {json.dumps(problem.name)}"]
    for table, keys in TABLES["regulator"].items():
        lines.append(f"\n[{table}]")
        for key in (key for key in keys if key not in UNIT_KEYS):
            if key in _COMMENTS:
                lines.append(f"# {_COMMENTS[key]}")
            if values[key] is None:
                lines.append(f"# {key} = {_toml(unset.get(key, 1.0))}")
            else:
                lines.append(f"{key} = {_toml(_shortest(key, values[key]))}")
    return ".toml", "\n".join(lines) + "\n"


def data_files(text: str) -> list[Path]:
    """Those that a starter's `text` refers to, and that must stand beside it."""
    return [file for file in sorted(FOLDER.glob("*.csv")) if f'"{file.name}"' in text]


def _shortest(key: str, value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if key not in ("A", "B", "C", "M", "E", "modes") and (value == value.flat[0]).all():
        return value.flat[0].item()
    return (value[0] if value.ndim > 1 and (value == value[0]).all() else value).tolist()


def _toml(value: Any, indent: str = "") -> str:
    if not isinstance(value, list):
        return repr(value) if isinstance(value, float) else json.dumps(value)
    items = [_toml(item, indent + "  ") for item in value]
    if sum(map(len, items)) < _LINE_WIDTH or not isinstance(value[0], list):
        return f"[{', '.join(items)}]"
    return "[\n" + "".join(f"{indent}  {item},\n" for item in items) + f"{indent}]"
