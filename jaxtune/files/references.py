"""References to data files, read in the shape that their key needs."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtune.errors import InputError, nearest, one_of
from jaxtune.files.binary import read_mat, read_numpy
from jaxtune.files.tables import read_table

_FORM = re.compile(r"(.+\.(?:mat|npz|npy|csv|tsv|txt|dat))(?::(.+))?", re.I)
_OPTIONS = ("file", "variable", "mode_axis", "decimal")


class Reference(NamedTuple):
    path: Path
    variable: str | None = None
    mode_axis: str | None = None
    decimal: str | None = None


class Wanted(NamedTuple):
    """The shape of one mode's value, with None for any size, and the number of modes if known."""

    shape: tuple[int | None, ...]
    modes: int | None = None
    square: bool = False
    for_each_mode: bool = True


def is_reference(value: Any) -> bool:
    return isinstance(value, str | dict)


def parse(value: Any, folder: Path) -> Reference:
    options = value if isinstance(value, dict) else {"file": value}
    for key in options.keys() - set(_OPTIONS):
        raise InputError(f"A file reference has no key '{key}'. {nearest(key, _OPTIONS)}")
    form = _FORM.fullmatch(str(options.get("file")).strip())
    if form is None:
        raise InputError(
            f"{value!r} is neither a number nor a file reference. Write numbers without quotes, "
            'or refer to a file as in "model.mat:A", "model.npz:A", "A.npy" or "A.csv".'
        )
    variable = options.get("variable", form[2])
    return Reference(
        folder / Path(form[1].replace("\\", "/")).expanduser(),
        variable and str(variable),
        ("mode_axis" in options and one_of("mode_axis", options["mode_axis"], ("first", "last")))
        or None,
        ("decimal" in options and one_of("decimal", options["decimal"], (".", ","))) or None,
    )


def read(reference: Reference, wanted: Wanted) -> Any:
    path, kind = reference.path, reference.path.suffix.lower()
    if kind == ".mat":
        value = read_mat(path, reference.variable)
        if not isinstance(value, list):
            return _oriented(value, reference, wanted)
        one = wanted._replace(for_each_mode=False)
        cells = [_oriented(cell, reference, one) for cell in value]
        if len({np.shape(cell) for cell in cells}) > 1:
            raise InputError(
                f"The cells of {reference.variable} in {path} must all have one shape."
            )
        return np.array(cells)
    if kind in (".npz", ".npy"):
        return _oriented(read_numpy(path, reference.variable), reference, wanted)
    table = read_table(path, reference.decimal)
    if table.as_one_column is not None and _layouts(table.as_one_column, wanted):
        if _layouts(table.values, wanted):
            raise InputError(
                f"{path} is ambiguous: its commas may separate two columns, or be decimal commas. "
                f'Say which: {{ file = "{path.name}", decimal = "." }} or decimal = ",".'
            )
        return _oriented(table.as_one_column, reference, wanted)
    return _oriented(table.values, reference, wanted)


def _oriented(array: np.ndarray, reference: Reference, wanted: Wanted) -> np.ndarray:
    """With modes first. What fits no layout is returned as it is, for the problem to refuse."""
    layouts = _layouts(array, wanted) or _layouts(array, wanted._replace(modes=None))
    if "alone" in layouts:
        return layouts["alone"]
    if reference.mode_axis is not None and array.ndim > len(wanted.shape):
        return array if reference.mode_axis == "first" else np.moveaxis(array, -1, 0)
    # NumPy and tables put modes first. MATLAB users do either.
    open_question = reference.path.suffix.lower() == ".mat" and len(layouts) == 2
    if open_question and not np.array_equal(layouts["first"], layouts["last"]):
        raise InputError(
            f"{reference.path}: the shape {array.shape} is ambiguous, as modes could run along its "
            f"first or its last axis. Save a cell array, or say which: {{ file = "
            f'"{reference.path.name}", variable = "{reference.variable}", mode_axis = "last" }}.'
        )
    return next(iter(layouts.values()), array)


def _layouts(array: np.ndarray, wanted: Wanted) -> dict[str, np.ndarray]:
    """The ways of reading `array` that fit."""

    def fits(shape: tuple[int, ...]) -> bool:
        return (
            len(shape) == len(wanted.shape)
            and all(size in (None, found) for size, found in zip(wanted.shape, shape, strict=True))
            and not (wanted.square and shape[0] != shape[1])
        )

    alone = [array]
    if array.size == max(array.shape, default=1):
        # Files keep a vector as a row or a column, and a number as a 1-by-1 matrix.
        alone += [array.ravel(), array.reshape(-1, 1), array.reshape(1, -1), array.squeeze()]
    for candidate in alone:
        if fits(candidate.shape):
            return {"alone": candidate}
    if array.size == 1:
        return {"alone": array.reshape(())}
    if not wanted.for_each_mode or array.ndim == 0:
        return {}
    stacks = {"first": array, "last": np.moveaxis(array, -1, 0)}
    return {k: a for k, a in stacks.items() if fits(a.shape[1:]) and wanted.modes in (None, len(a))}


def read_schedule(reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """Modes and their durations, from columns `mode` and `steps`, or from one mode a step."""
    if reference.path.suffix.lower() in (".mat", ".npz", ".npy"):
        raise InputError("A schedule is a CSV file. For arrays, refer to them in modes and steps.")
    values, header, _ = read_table(reference.path, reference.decimal, counts=True)
    names = [re.sub(r"\(.*|\[.*|[^a-z]", "", name.lower()) for name in header or ()]
    names = ["mode" if name == "modes" else name for name in names]
    if "mode" in names and "steps" in names:
        return values[:, names.index("mode")], values[:, names.index("steps")]
    if values.shape[1] == 1 or (len(values) == 1 and values.shape[1] > 2 and header is None):
        return values.ravel(), np.ones(values.size)
    if values.shape[1] == 2 and header is None:
        return values[:, 0], values[:, 1]
    raise InputError(
        f"{reference.path} has the columns {header or values.shape[1]}. A schedule needs 'mode' "
        "and 'steps' (how long each lasts), or a single column with the mode of each step."
    )
