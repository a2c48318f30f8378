"""A tuned MPC, whole, in files that other tools read."""

import io
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxtune.display import presenter
from jaxtune.errors import InputError
from jaxtune.mpc.exported import RELEASED, variables
from jaxtune.mpc.matlab_function import matlab_function
from jaxtune.mpc.problem import MPCProblem
from jaxtune.output import write_atomically

FORMATS = (".mat", ".npz", ".json", ".m")
_NO_BOUND_IN_JSON = 1e30


def export(
    problem: MPCProblem, weights: Any, path: str | PathLike, certificate: Any = None
) -> None:
    """Write the whole controller: model, bounds, weights, filter and the QP's matrices.

    They are those of `problem` with `weights`, and the statement of the `certificate` goes with
    them. The ending of `path` chooses `.mat`, `.npz`, `.json`, or a `.m` function that runs it.
    A regulator's modes run along the first axis, or in `.mat` along cell arrays: `Q{1}` is mode 0.
    """
    path = Path(path)
    if (kind := path.suffix.lower()) not in FORMATS:
        raise InputError(f"The export file {path} must end in one of: {', '.join(FORMATS)}.")
    shared, by_mode = variables(problem, weights)
    shared["certificate"] = (
        "Not certified." if certificate is None else presenter().statement(certificate)
    )
    buffer = io.BytesIO()
    if kind == ".m":
        buffer.write(matlab_function(path.stem, shared, by_mode).encode())
    elif kind == ".mat":
        old = RELEASED if problem.form == "regulator" else ()
        content = {k: v if k in old else _for_matlab(v) for k, v in shared.items()}
        scipy.io.savemat(
            buffer,
            content | {name: _cells(a) for name, a in by_mode.items()},
            long_field_names=True,
        )
    elif kind == ".npz":
        nested = {
            f"{k}_{name}": a
            for k, v in shared.items()
            if isinstance(v, dict)
            for name, a in v.items()
        }
        flat = {k: v for k, v in shared.items() if not isinstance(v, dict)}
        np.savez(buffer, **by_mode | flat | nested)
    else:
        buffer.write(json.dumps(_for_json(by_mode | shared), indent=1).encode() + b"\n")
    write_atomically(path, buffer.getvalue())


def _for_matlab(value: Any) -> Any:
    """Doubles, and vectors as columns."""
    if isinstance(value, dict):
        return {name: _for_matlab(item) for name, item in value.items()}
    if isinstance(value, str):
        return value
    array = np.asarray(value, float)
    return array[:, None] if array.ndim == 1 else array


def _cells(by_mode: np.ndarray) -> np.ndarray:
    cells = np.empty(len(by_mode), object)
    for mode, value in enumerate(by_mode):
        cells[mode] = _for_matlab(value)
    return cells


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, str | int):
        return value
    return np.clip(value, -_NO_BOUND_IN_JSON, _NO_BOUND_IN_JSON).tolist()
