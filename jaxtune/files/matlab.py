"""Variables of MATLAB and Octave files: arrays, cell arrays, structs and `ss` objects."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxtune.errors import InputError
from jaxtune.files import octave
from jaxtune.files.binary import MOST_BINARY_BYTES, check_unpacked, chosen
from jaxtune.files.text import check_size, read_text

_SAVE_AS_V7 = "In MATLAB or Octave, save it with save('model.mat', 'A', 'B', '-v7')."
_SSDATA = "use [A, B, C] = ssdata(sys) first."
_COMPRESSED = 15
_OBJECTS = ("None", "")  # the names under which SciPy lists objects and their data


class _Lazy(Mapping):
    """Variables or fields that are read only when they are asked for."""

    def __init__(self, readers: dict[str, Callable[[], Any]]) -> None:
        self._readers = readers

    def __getitem__(self, name: str) -> Any:
        return self._readers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


def read_variable(path: Path, name: str | None) -> np.ndarray | list[np.ndarray]:
    """An array, or the list in a cell array. `name` may go into a struct, as in `plant.A`."""
    check_size(path, MOST_BINARY_BYTES)
    variable, *fields = name.split(".") if name else [None]
    try:
        with ExitStack() as stack:
            variables = _variables(path, variable, stack)
            name = name or chosen(path, variable, variables)
            value = variables[chosen(path, variable, variables)]
            for field in fields:
                members = _fields(path, value)
                value = members[chosen(path, field, members, "field")]
            return _arrays(path, name, value)
    except InputError:
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        raise InputError(f"Cannot read {path} as a .mat file ({error}). {_SAVE_AS_V7}") from None


def _variables(path: Path, wanted: str | None, stack: ExitStack) -> Mapping[str, Any]:
    file = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    start = file.read(516)
    if start.lstrip(b"\xef\xbb\xbf")[:1] in (b"#", b"%"):
        return octave.variables(path, read_text(path, only_numbers_matter=True))
    if b"\x89HDF" in (start[:4], start[512:]):
        import h5py

        return _from_hdf5(path, stack.enter_context(h5py.File(path)))
    if scipy.io.matlab.matfile_version(file)[0] == 0:
        return {k: v for k, v in scipy.io.loadmat(file, spmatrix=False).items() if k[0] != "_"}
    parts = dict(scipy.io.matlab.varmats_from_mat(file))
    if wanted and wanted not in parts and parts.keys() & _OBJECTS:
        for name, part in parts.items():
            _check_part(path, name or "an object", part)
        return _with_objects(path)
    named = {name: part for name, part in parts.items() if name not in _OBJECTS}
    return _Lazy({name: partial(_from_part, path, name, part) for name, part in named.items()})


def _check_part(path: Path, name: str, part: io.BytesIO) -> None:
    """A compressed variable starts with its full size, which covers all its fields and cells."""
    content = part.getvalue()  # a view, kept by a traceback, can crash Python 3.12's collector
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    if tag.unpack_from(content, 128)[0] == _COMPRESSED:
        start = zlib.decompressobj().decompress(content[136:4096], tag.size)
        check_unpacked(path, name, tag.unpack(start)[1])


def _from_part(path: Path, name: str, part: io.BytesIO) -> Any:
    _check_part(path, name, part)
    value = scipy.io.loadmat(part, spmatrix=False)[name]
    return _with_objects(path)[name] if isinstance(value, scipy.io.matlab.MatlabOpaque) else value


def _with_objects(path: Path) -> Mapping[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        try:
            import matio
        except ImportError:
            raise InputError(
                f"{path} holds MATLAB objects, and no plain array of that name. To read an ss "
                f"object, pip install mat-io; or {_SSDATA}"
            ) from None
        return matio.load_from_mat(str(path))


def _from_hdf5(path: Path, node: Any) -> Any:
    import h5py

    kind = node.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if isinstance(node, h5py.Group):
        # Links could lead to other files.
        names = [n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink)]
        members = _Lazy(
            {n: partial(_from_hdf5, path, node[n]) for n in names if not n.startswith("#")}
        )
        if "MATLAB_sparse" in node.attrs:
            starts = members["jc"].astype(int)
            entries = [members[n] if n in members else np.zeros(0, int) for n in ("data", "ir")]
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            matrix = scipy.sparse.csc_array((entries[0], entries[1].astype(int), starts), shape)
            matrix.check_format()
            return matrix
        return members["value"] if "OCTAVE_NEW_FORMAT" in node.attrs else members
    if "MATLAB_object_decode" in node.attrs:
        return _with_objects(path)[node.name.lstrip("/")]
    if kind == "char" or node.external or node.is_virtual:
        return None
    check_unpacked(path, node.name.lstrip("/"), max(8, node.dtype.itemsize) * node.size)
    if "MATLAB_empty" in node.attrs:
        return np.zeros((0, 0))
    array = np.asarray(node[()]).T
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in array.flat]
        check_unpacked(path, node.name, 8 * sum(getattr(m, "size", 0) for m in cells))
        return octave.cell_array([_from_hdf5(path, m) for m in cells]).reshape(array.shape)
    return array if array.dtype.names is None else None


def _fields(path: Path, value: Any) -> Mapping[str, Any]:
    if getattr(value, "classname", None) == "ss":
        data = value.properties["Data_"].properties
        if data["e"].size or any(np.any(delay) for delay in data["Delay"].item()):
            raise InputError(
                f"{path}: the ss object has delays or a descriptor matrix, which A, B and C would "
                "lose. Convert it with absorbDelay, pade or ss(sys, 'explicit')."
            )
        return {name.upper(): data[name] for name in "abcd"} | {n: data[n] for n in (*"abcd", "Ts")}
    if isinstance(value, Mapping):
        return value
    names = getattr(getattr(value, "dtype", None), "names", None) or ()
    return {name: value[name].item() if value.size == 1 else value[name] for name in names}


def _arrays(path: Path, name: str, value: Any) -> np.ndarray | list[np.ndarray]:
    if getattr(value, "dtype", None) != np.dtype(object):
        return _numeric(path, name, value)
    if sum(length > 1 for length in value.shape) > 1:
        raise InputError(
            f"{path}: the cell array {name} has shape {value.shape}, so the order of its modes is "
            f"ambiguous. Save it as a row or a column, such as {name}(:)."
        )
    check_unpacked(path, name, 8 * sum(math.prod(getattr(c, "shape", ())) for c in value.flat))
    return [_numeric(path, name, cell) for cell in value.flat]


def _numeric(path: Path, name: str, value: Any) -> np.ndarray:
    if fields := list(_fields(path, value)):
        raise InputError(
            f"{path}: {name} is a struct or a system. Name a field, as in {path.name}:{name}."
            f"{fields[0]}. It has: {', '.join(fields)}."
        )
    if scipy.sparse.issparse(value) or type(value) is np.ndarray:
        check_unpacked(path, name, 8 * math.prod(value.shape))
        if value.dtype.kind in "biuf":
            return (value if type(value) is np.ndarray else value.toarray()).astype(float)
    raise InputError(f"{path}: {name} is not a real numeric array. For a system, {_SSDATA}")
