"""An exported controller as a `.mat`, `.npz` or `.json` file."""

import io
import json
from typing import Any

import numpy as np
import scipy.io

from jaxtune.export.description import Description, Variables

_AS_IN_NUMPY = ("x_trim", "u_trim", "horizon", "dt")  # a regulator's, whose shapes scripts rely on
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


def _flattened(variables: Variables, prefix: str = "") -> Variables:
    found: Variables = {}
    for name, value in variables.items():
        is_table = isinstance(value, dict)
        found |= _flattened(value, f"{prefix}{name}_") if is_table else {prefix + name: value}
    return found


def data_file(kind: str, description: Description) -> bytes:
    """`kind` is the file's ending."""
    shared, by_mode, buffer = description.shared, description.by_mode, io.BytesIO()
    if not description.has_modes:
        shared, by_mode = description.modes[0], {}
    if kind == ".mat":
        old = _AS_IN_NUMPY if description.form == "regulator" else ()
        content = {k: v if k in old else _for_matlab(v) for k, v in shared.items()}
        cells = {name: _cells(each) for name, each in by_mode.items()}
        scipy.io.savemat(buffer, content | cells, long_field_names=True)
    elif kind == ".npz":
        np.savez(buffer, **by_mode | _flattened(shared))
    else:
        buffer.write(json.dumps(_for_json(by_mode | shared), indent=1).encode() + b"\n")
    return buffer.getvalue()
