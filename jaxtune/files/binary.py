"""Arrays in `.mat`, `.npz` and `.npy` files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxtune.errors import InputError, nearest
from jaxtune.files.text import check_size

MOST_BINARY_BYTES = 256 * 2**20

_SAVE_AS_V7 = "In MATLAB or Octave, save it with save('model.mat', 'A', 'B', '-v7')."


def read_numpy(path: Path, name: str | None) -> np.ndarray:
    check_size(path, MOST_BINARY_BYTES)
    try:
        if not zipfile.is_zipfile(path):
            # Mapped first, so that a header cannot claim more than the file holds.
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
        with np.load(path, allow_pickle=False) as archive:
            name = _chosen(path, name, archive.files)
            _check_unpacked(path, name, archive.zip.getinfo(f"{name}.npy").file_size)
            return archive[name]
    except InputError:
        raise
    except Exception as error:  # a damaged archive raises errors of many kinds
        objects = "object" in str(error).lower() or "pickle" in str(error).lower()
        reason = "it holds Python objects or is not NumPy's format" if objects else error
        raise InputError(
            f"Cannot read {path}: {reason}. Save plain arrays with numpy.save or numpy.savez."
        ) from None


def read_mat(path: Path, name: str | None) -> np.ndarray | list[np.ndarray]:
    """An array, or the list in a cell array. `name` may go into a struct, as in `plant.A`."""
    check_size(path, MOST_BINARY_BYTES)
    variable, *fields = name.split(".") if name else [None]
    try:
        shapes = {entry[0]: entry[1] for entry in scipy.io.whosmat(path, appendmat=False)}
        variable = _chosen(path, variable, shapes)
        _check_unpacked(path, variable, 8 * math.prod(shapes[variable]))
        content = scipy.io.loadmat(path, appendmat=False, variable_names=[variable], spmatrix=False)
        value = content[variable]
    except InputError:
        raise
    except Exception as error:  # as above
        with open(path, "rb") as file:
            start = file.read(16)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise InputError(
                f"{path} is a v7.3 (HDF5) file, which cannot be read. {_SAVE_AS_V7}"
            ) from None
        raise InputError(
            f"Cannot read {path} as a .mat file of plain arrays ({error}). If it holds an ss "
            f"object, use [A, B, C] = ssdata(sys) first. {_SAVE_AS_V7}"
        ) from None
    for field in fields:
        members = value[_chosen(path, field, getattr(value.dtype, "names", None) or ())]
        value = members.item() if members.size == 1 else members
    if getattr(value, "dtype", None) != np.dtype(object):
        return _numeric(path, name or variable, value)
    if sum(length > 1 for length in value.shape) > 1:
        raise InputError(
            f"{path}: the cell array {name} has shape {value.shape}, so the order of its modes is "
            f"ambiguous. Save it as a row or a column, such as {name}(:)."
        )
    return [_numeric(path, name or variable, cell) for cell in value.ravel()]


def _numeric(path: Path, name: str, value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value):
        _check_unpacked(path, name, 8 * math.prod(value.shape))
        value = value.toarray()
    if type(value) is np.ndarray and value.dtype.names:
        raise InputError(
            f"{path}: {name} is a struct. Name a field, as in {path.name}:{name}."
            f"{value.dtype.names[0]}. It has: {', '.join(value.dtype.names)}."
        )
    if type(value) is not np.ndarray or value.dtype.kind not in "biuf":
        raise InputError(
            f"{path}: {name} is not a real numeric array. For an ss object, use "
            f"[A, B, C] = ssdata(sys) first. {_SAVE_AS_V7}"
        )
    return value.astype(float)


def _chosen(path: Path, name: str | None, names: Collection[str]) -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is not None and name in names:
        return name
    if "None" in names or "__function_workspace__" in names:
        raise InputError(
            f"{path} holds MATLAB objects, such as ss, and no array '{name}'. Use "
            f"[A, B, C] = ssdata(sys) first. {_SAVE_AS_V7}"
        )
    held = f"It holds: {', '.join(names) or 'nothing'}."
    if name is None:
        raise InputError(f"Say which variable of {path} to read, as in {path.name}:NAME. {held}")
    hint = nearest(name, names) if names else ""
    raise InputError(
        f"{path} has no variable '{name}'. {held} {hint if 'mean' in hint else ''}".strip()
    )


def _check_unpacked(path: Path, name: str, size: int) -> None:
    if size > MOST_BINARY_BYTES:
        raise InputError(
            f"{path}: {name} is too large: {size / 2**20:,.0f} MiB unpacked, where the limit is "
            f"{MOST_BINARY_BYTES // 2**20} MiB."
        )
