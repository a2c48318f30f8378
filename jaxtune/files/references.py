"""References to data files, read in the shape that their key needs."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtune.errors import InputError, nearest, one_of
from jaxtune.files.binary import read_numpy
from jaxtune.files.cells import Numbering, Sheet, Table
from jaxtune.files.clock import TIME_UNITS
from jaxtune.files.columns import NamedTable, along_rows, named_table, numbered_table
from jaxtune.files.excel import read_sheet
from jaxtune.files.matlab import read_variable
from jaxtune.files.names import matched
from jaxtune.files.octave import is_octave
from jaxtune.files.tables import read_table, split_table
from jaxtune.files.text import read_text

_FORM = re.compile(r"(.+\.(?:mat|npz|npy|csv|tsv|txt|dat|xlsx|xlsm|xls|ods))(?::(.+))?", re.I)
_FILE_LIKE = re.compile(r"\.[a-z]{3,4}(:.*)?$", re.I)
_OPTIONS = ("file", "variable", "mode_axis", "decimal", "header", "index", "time_unit")


class Reference(NamedTuple):
    path: Path
    variable: str | None = None
    mode_axis: str | None = None
    decimal: str | None = None
    header: bool | None = None
    numbered: bool | None = None
    time_unit: str | None = None


_INLINE = Reference(Path())


class Wanted(NamedTuple):
    """The shape of one mode's value, with None for any size, and the number of modes if known."""

    shape: tuple[int | None, ...]
    modes: int | None = None
    square: bool = False
    for_each_mode: bool = True
    names: tuple[list[str], ...] = ()  # of the signals along each axis, where they are known


def is_reference(value: Any) -> bool:
    """Whether it names a file, as other text is an expression."""
    if isinstance(value, str):
        return _FILE_LIKE.search(value.strip()) is not None
    # Any other table gives a value for each signal by its name, which could be "index".
    return isinstance(value, dict) and any(isinstance(value.get(k), str | bool) for k in _OPTIONS)


def parse(value: Any, folder: Path, also: Collection[str] = ()) -> Reference:
    """`also` are keys that the caller has taken out, for the hint on a wrong one."""
    options = value if isinstance(value, dict) else {"file": value}
    if wrong := sorted(options.keys() - set(_OPTIONS), key=str):
        hint = nearest(wrong[0], [*_OPTIONS, *also])
        raise InputError(f"A file reference has no key '{wrong[0]}'. {hint}")
    form = _FORM.fullmatch(str(options.get("file")).strip())
    if form is None:
        raise InputError(
            f"{value!r} is neither a number nor a file reference. Write numbers without quotes, "
            'or refer to a file as in "model.mat:A", "model.npz:A", "A.npy" or "A.csv".'
        )
    for key in ("header", "index"):
        if not isinstance(options.get(key, True), bool):
            raise InputError(f"{key} must be true or false, not {options[key]!r}.")
    variable = options.get("variable", form[2])
    return Reference(
        folder / Path(form[1].replace("\\", "/")).expanduser(),
        variable and str(variable),
        ("mode_axis" in options and one_of("mode_axis", options["mode_axis"], ("first", "last")))
        or None,
        ("decimal" in options and one_of("decimal", options["decimal"], (".", ","))) or None,
        options.get("header"),
        options.get("index"),
        ("time_unit" in options and one_of("time_unit", options["time_unit"], TIME_UNITS)) or None,
    )


def read(reference: Reference, wanted: Wanted) -> Any:
    found = content(reference)
    if isinstance(found, Table):
        table = settled(found, reference, lambda values: bool(_layouts(values, wanted)))
        found = _in_signal_order(table._replace(row_labels=found.row_labels), wanted, reference)
    if not isinstance(found, list):
        return oriented(found, wanted, reference)
    cells = [oriented(cell, wanted._replace(for_each_mode=False), reference) for cell in found]
    if len({np.shape(cell) for cell in cells}) > 1:
        raise InputError(
            f"The cells of {reference.variable} in {reference.path} must all have one shape."
        )
    return np.array(cells)


def _in_signal_order(table: Table, wanted: Wanted, reference: Reference) -> np.ndarray:
    """With its rows and columns put in the order of the signals, where their labels name those."""
    values = table.values
    for axis, labels in enumerate((table.row_labels, table.header)):
        if not labels or len(labels) != values.shape[axis]:
            continue
        for names in (each for each in wanted.names if len(each) == len(labels)):
            found = matched(labels, [[name] for name in names])
            order = [
                found[place][0] for place in range(len(names)) if len(found.get(place, ())) == 1
            ]
            if len(order) == len(names):
                values = np.take(values, order, axis)
                break
            if any(columns != [place] for place, columns in found.items()):
                raise InputError(
                    f"{reference.path} has the labels {', '.join(labels)}, of which only some are "
                    f"signals, and in another order. Use these: {', '.join(names)}."
                )
    return values


def content(reference: Reference, counts: bool = False) -> Table | np.ndarray | list[np.ndarray]:
    found = _opened(reference)
    if isinstance(found, Sheet):
        return read_table(reference.path, found, reference.decimal, counts=counts)
    return found


def _opened(reference: Reference) -> Sheet | np.ndarray | list[np.ndarray]:
    path, variable, kind = reference.path, reference.variable, reference.path.suffix.lower()
    if kind in (".npz", ".npy"):
        return read_numpy(path, variable)
    if kind in (".xls", ".ods"):
        raise InputError(f"{path} cannot be read. Save it as .xlsx or .csv.")
    if kind in (".xlsx", ".xlsm"):
        return read_sheet(path, variable)
    if kind == ".mat" or is_octave(text := read_text(path, only_numbers_matter=True)):
        return read_variable(path, variable)
    if variable is not None:
        raise InputError(f"{path} is one table, with no variables. Leave out ':{variable}'.")
    return split_table(path, text, reference.decimal)


def settled(table: Table, reference: Reference, fits: Callable[[np.ndarray], bool]) -> Table:
    """The one reading of a table that its shape, its spelling or the user's keys allow."""
    path = reference.path
    if table.as_one_column is not None and fits(table.as_one_column):
        if not fits(table.values):
            return Table(table.as_one_column, None)
        raise InputError(
            f"{path} is ambiguous: its commas may separate two columns, or be decimal commas. "
            f'Say which: {{ file = "{path.name}", decimal = "." }} or decimal = ",".'
        )

    def choices(numbering: Numbering | None, said: bool | None) -> list[int]:
        return [int(said)] if said is not None else [0, 1] if numbering else [0]

    numberings = table.numbered_header, table.numbered_rows
    said = reference.header and table.header is None, reference.numbered
    readings = list(product(*map(choices, numberings, said)))
    fitting = [(i, j) for i, j in readings if fits(table.values[i:, j:])] or readings[:1]
    for axis, (numbering, key) in enumerate(zip(numberings, ("header", "index"), strict=True)):
        if numbering and len({reading[axis] for reading in fitting}) > 1:
            if numbering.likely and not numbering.evident:
                what = ("row may be column", "column may be row")[axis]
                raise InputError(
                    f"{path}, line {numbering.line}, is ambiguous: the first {what} numbers, or "
                    f'data. Say which: {{ file = "{path.name}", {key} = true }} or {key} = false.'
                )
            fitting = [reading for reading in fitting if reading[axis] == numbering.evident]
    rows, columns = fitting[0]
    return Table(table.values[rows:, columns:], table.header and table.header[columns:])


def oriented(array: np.ndarray, wanted: Wanted, reference: Reference = _INLINE) -> np.ndarray:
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
    table = content(reference, counts=True)
    if not isinstance(table, Table):
        raise InputError("A schedule is a table. For arrays, refer to them in modes and steps.")
    # Two columns are modes and steps, even where the modes count up.
    numbered = table.numbered_rows if table.values.shape[1] > 2 and not table.header else None
    table = table._replace(as_one_column=None, numbered_rows=numbered)
    values, header, *_ = settled(table, reference, lambda a: a.shape[1] <= 2 or len(a) == 1)
    names = [re.sub(r"\(.*|\[.*|[^a-z]", "", name.lower()) for name in header or ()]
    names = ["mode" if name == "modes" else name for name in names]
    if "mode" in names and "steps" in names:
        return values[:, names.index("mode")], values[:, names.index("steps")]
    if names == ["steps"]:
        raise InputError(f"{reference.path} has the column 'steps' alone. Add the column 'mode'.")
    if values.shape[1] == 1 or (len(values) == 1 and values.shape[1] > 2 and header is None):
        return values.ravel(), np.ones(values.size)
    if values.shape[1] == 2 and header is None:
        return values[:, 0], values[:, 1]
    raise InputError(
        f"{reference.path} has the columns {header or values.shape[1]}. A schedule needs 'mode' "
        "and 'steps' (how long each lasts), or a single column with the mode of each step."
    )


def read_named(reference: Reference, expected: Collection[str]) -> NamedTable | np.ndarray:
    """By its header, or as rows of numbers if it has none. No row of those is taken for labels."""
    found = _opened(reference)
    if not isinstance(found, Sheet):
        return np.asarray(found)
    arguments = reference.path, found, expected, reference.decimal
    if (table := along_rows(*arguments) or named_table(*arguments)) is not None:
        return replace(table, time_unit=reference.time_unit)
    matrix = read_table(reference.path, found, reference.decimal)
    first_row = matrix.values[0]
    could_be_times = len(matrix.values) == len(first_row) > 1 and np.all(np.diff(first_row) > 0)
    if matrix.row_labels and could_be_times:
        raise InputError(
            f"{reference.path} is ambiguous: its rows have names, so the times may run along its "
            "first row or down its first column. Name that row 'time', or add a header."
        )
    return matrix.values[
        int(bool(reference.header) and not matrix.header) :, int(bool(reference.numbered)) :
    ]


def without_sheet(path: Path) -> Path:
    """Of a path that may end in a sheet or a variable, as "tests.xlsx:March" does."""
    form = _FORM.fullmatch(str(path))
    return Path(form[1]) if form else path


def read_log(path: Path, decimal: str | None, expected: Collection[str]) -> NamedTable | np.ndarray:
    """As `read_named`. But with no header, the columns are numbered, and may hold clock times.

    Loggers choose their own endings, so a file with an unknown one is text.
    """
    file = without_sheet(path)
    found = _opened(Reference(file, str(path)[len(str(file)) + 1 :] or None, decimal=decimal))
    if not isinstance(found, Sheet):
        return np.asarray(found)
    arguments = file, found, expected, decimal
    return along_rows(*arguments) or named_table(*arguments) or numbered_table(file, found, decimal)
