"""An exported controller as a `.mat`, `.npz`, `.json` or `.m` file."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxtune.export.matlab_function import matlab_function

FORMATS = (".mat", ".npz", ".json", ".m")

_NO_BOUND_IN_JSON = 1e30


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


def encoded(path: Path, shared: dict[str, Any], by_mode: dict[str, Any]) -> bytes:
    """In the format of the ending of `path`. Each of `by_mode` has a leading axis for the mode."""
    kind = path.suffix.lower()
    buffer = io.BytesIO()
    if kind == ".m":
        buffer.write(matlab_function(path.stem, shared, by_mode).encode())
    elif kind == ".mat":
        old = RELEASED if shared["form"] == "regulator" else ()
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
    return buffer.getvalue()


RELEASED = ("x_trim", "u_trim", "horizon", "dt")  # which keep their first shapes and types
