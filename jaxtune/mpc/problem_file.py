"""Problem files, in TOML."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxtune.errors import InputError, nearest
from jaxtune.files import references
from jaxtune.files.references import Wanted, is_reference
from jaxtune.files.toml import matlab_matrix, read_toml
from jaxtune.mpc.fields import TABLE_OF, TABLES, label, matrices, numbers
from jaxtune.mpc.regulator.problem import MPCProblem

_FILE_KEYS = TABLES | {"scenario": [*TABLES["scenario"], "schedule"]}

# Each key's shape in one mode, in an order in which earlier keys settle the sizes of later ones.
_SHAPES = {
    **{"A": "nn", "B": "nm", "C": "pn", "M": "fn", "E": "hm", "A_std": "nn", "B_std": "nm"},
    **dict.fromkeys(("x_trim", "x_min", "x_max", "x0", "x_scale"), "n"),
    **dict.fromkeys(("u_trim", "u_min", "u_max", "slew", "u0", "u_scale"), "m"),
    **{"f": "f", "h": "h", "modes": "?", "steps": "?"},
    **dict.fromkeys(("dt", "relative", "horizon", "q_mean", "r_mean", "threshold", "risk"), ""),
}


def load(path: str | PathLike, **changes: Any) -> MPCProblem:
    """Read the problem file at `path`. `changes` are arguments of `MPCProblem` that override it."""
    path = Path(path)
    document = read_toml(path)
    try:
        given: dict[str, Any] = {"A": None, "name": path.stem}
        given |= _flattened(document)
        _read_references(given, path.parent)
        return MPCProblem(**given | changes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _flattened(document: dict[str, Any]) -> dict[str, Any]:
    given = {}
    for table, content in document.items():
        if table == "name":
            given[table] = content
        elif table not in _FILE_KEYS:
            raise InputError(f"Unknown key '{table}'. {_hint(table, ['name', *_FILE_KEYS])}")
        elif not isinstance(content, dict):
            raise InputError(f"'{table}' must be a table. Start it with the line [{table}].")
        else:
            for key in content.keys() - set(_FILE_KEYS[table]):
                raise InputError(f"Unknown key '{table}.{key}'. {_hint(key, _FILE_KEYS[table])}")
            given |= content
    return given


def _hint(key: str, known: list[str]) -> str:
    if key == "D":
        return "The outputs are C x, with no direct feed-through. Leave D out."
    if key in TABLE_OF:
        return f"It belongs under [{TABLE_OF[key]}]."
    return "It belongs above the first table." if key == "name" else nearest(key, known)


def _read_references(given: dict[str, Any], folder: Path) -> None:
    if "schedule" in given:
        if given.keys() & {"modes", "steps"}:
            raise InputError(
                "scenario.schedule replaces scenario.modes and scenario.steps. Give one."
            )
        try:
            reference = references.parse(given.pop("schedule"), folder)
            given["modes"], given["steps"] = references.read_schedule(reference)
        except InputError as error:
            raise InputError(f"scenario.schedule: {error}") from None
    sizes: dict[str, int] = {}
    for key, letters in _SHAPES.items():
        if given.get(key) is None:
            continue
        wanted = Wanted(tuple(map(sizes.get, letters)), sizes.get("modes"), square=letters == "nn")
        try:
            given[key] = _resolved(given[key], folder, wanted)
        except InputError as error:
            raise InputError(f"{label(key)}: {error}") from None
        if key in ("A", "B", "C", "M", "E"):
            count, *shape = matrices(key, given[key], *wanted.shape).shape
            if key == "A" and shape[0] != shape[1]:
                return  # and the problem refuses it, before it can mislead the other keys
            sizes = dict(zip(letters, shape, strict=True)) | sizes
            if count > 1:
                sizes.setdefault("modes", count)


def _resolved(value: Any, folder: Path, wanted: Wanted) -> Any:
    if isinstance(value, str) and value.lstrip().startswith("["):
        return references.oriented(numbers("The matrix", matlab_matrix(value)), wanted)
    if is_reference(value):
        return references.read(references.parse(value, folder), wanted)
    if isinstance(value, list) and any(map(is_reference, value)):
        one = wanted._replace(for_each_mode=False)
        items = [_resolved(item, folder, one) for item in value]
        if len({np.shape(item) for item in items if isinstance(item, np.ndarray)}) > 1:
            raise InputError("Its files hold arrays of different shapes. Give them one shape.")
        return items
    return value
