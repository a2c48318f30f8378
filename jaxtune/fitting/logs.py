"""One logged test: its times, and the column of each signal."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.assembly.plant_to_fit import PlantToFit
from jaxtune.base.fields import in_order, is_by_name, vector
from jaxtune.errors import InputError, nearest, one_of, whole_number
from jaxtune.files import references
from jaxtune.files.columns import NamedTable
from jaxtune.files.names import is_set_point_of, matched, plain
from jaxtune.scenarios.signal_tables import (
    STEP_NAMES,
    TIME_NAMES,
    Frame,
    frame_of,
    has_names,
    time_columns,
    times_of,
)

_KINDS = ("input", "disturbance", "output")
_TIME = "time", 0
_LEAST_ROWS = 5

Table = NamedTable | Frame
Signal = tuple[str, int]  # its kind and its index


class Log(NamedTuple):
    """In absolute units, with time from the first row. A row's inputs hold until the next."""

    time: Float[np.ndarray, " rows"]
    held: Float[np.ndarray, "rows m+d"]  # the inputs, and then the disturbances
    before: Float[np.ndarray, " m+d"]
    y: Float[np.ndarray, "rows logged"]
    outputs: list[int]  # those that are logged
    logged: list[int]  # the columns of `held` that are
    text: str  # what was read
    warnings: list[str]

    @property
    def still(self) -> list[int]:
        """The columns of `held` that never move while they could still act."""
        return np.flatnonzero(np.all(self.held[:-1] == self.before, axis=0)).tolist()


def read_log(source: Any, keys: Mapping[str, Any], plant: PlantToFit) -> Log:
    """`source` is a path, a dict of columns, a data frame, or an array with no header."""
    named, trim = plant.named, plant.named.model.trim
    asked = _asked_columns(keys.get("columns"), plant)
    table, has_header = _table(source, keys, plant, asked)
    columns, warnings = _columns(table, has_header, plant, asked)
    others = [c for c in range(len(table.header)) if c not in columns.values()]
    when = [columns.pop(_TIME)] if _TIME in columns else time_columns(table, others)
    if len(when) == 1 and table.has_clock(when[0]):  # it may have a date beside it
        when = [c for c in others if plain(table.header[c]) == "date" and c != when[0]][:1] + when
    time, notes, doubts = times_of(table, when, named.dt, named.time_unit)
    values = _numbers(table, list(columns.values()))
    time = _checked_times(table, np.asarray(time, float))
    signals = dict(zip(columns, values.T, strict=True))
    channels = [(kind, i) for kind in _KINDS[:2] for i in range(len(named.labels[kind]))]
    trims = np.concatenate([trim.u, trim.d])
    held = np.column_stack(
        [
            signals.get(each, np.full(len(time), level))
            for each, level in zip(channels, trims, strict=True)
        ]
    )
    before = np.concatenate([_first_input(keys.get("u0"), held[0], plant), held[0, len(trim.u) :]])
    logged = [place for place, each in enumerate(channels) if each in signals]
    held = np.where(np.isin(np.arange(len(channels)), logged), held, before)
    outputs = [index for kind, index in columns if kind == "output"]
    for index in (index for index in outputs if not np.ptp(signals["output", index])):
        raise InputError(
            f"'{table.header[columns['output', index]]}' never changes, so there is nothing to "
            "fit. Check the sensor, or fit.columns."
        )
    read = [" ".join(table.header[c] for c in when) + " as the time"]
    read += [f"{table.header[c]} as {named.labels[kind][i]}" for (kind, i), c in columns.items()]
    text = "; ".join([", ".join(read), *table.notes, *notes])
    y = np.column_stack([signals["output", index] for index in outputs])
    return Log(time, held, before, y, outputs, logged, text, [*warnings, *doubts])


def _asked_columns(given: Any, plant: PlantToFit) -> dict[Signal, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError('fit.columns must be a table, as in { time = "Time", heater = 3 }.')
    found: dict[Signal, Any] = {}
    for name, column in given.items():
        signals = [each for each in plant.named.signals_named(name) if each[0] in _KINDS]
        if len(signals := signals or [_TIME] * (name == "time")) != 1:
            known = ["time", *(label for kind in _KINDS for label in plant.named.labels[kind])]
            raise InputError(
                f"fit.columns: no one signal is named '{name}'. {nearest(str(name), known)}"
            )
        found[signals[0]] = column
    return found


def _table(
    source: Any, keys: Mapping[str, Any], plant: PlantToFit, asked: dict[Signal, Any]
) -> tuple[Table, bool]:
    """And whether it has a header."""
    if isinstance(source, Path):
        decimal = keys.get("decimal") and one_of("fit.decimal", keys["decimal"], (".", ","))
        expected = [*TIME_NAMES, *STEP_NAMES, *(c for c in asked.values() if isinstance(c, str))]
        expected += [name for kind in _KINDS for names in plant.names_of(kind) for name in names]
        source = references.read_log(source, decimal, expected)
    if isinstance(source, NamedTable):
        return source, source.has_header
    if has_names(source):
        return frame_of(source), True
    if (rows := np.asarray(source)).ndim != 2:
        raise InputError(
            "A log must be a file, a dict of columns, a data frame, or rows of numbers."
        )
    return frame_of({f"column {place}": each for place, each in enumerate(rows.T)}), False


def _columns(
    table: Table, has_header: bool, plant: PlantToFit, asked: dict[Signal, Any]
) -> tuple[dict[Signal, int], list[str]]:
    """Of each signal that is logged, and of the time if it was asked for; and any warning."""
    labels, header = plant.named.labels, table.header
    needed = [("input", index) for index in range(len(labels["input"]))]
    needed += [("disturbance", index) for index in plant.measured_disturbances]
    needed += [("output", index) for index in plant.measured_outputs]
    found = {s: _place(table, has_header, c) for s, c in asked.items() if c is not False}
    if len(set(found.values())) < len(found):
        raise InputError("fit.columns gives one column to two signals. Give each its own.")
    if not has_header and not asked and len(header) == 1 + len(needed):
        listed = ", ".join(labels[kind][index] for kind, index in needed)
        text = f"It has no header, so its columns are taken as the time, {listed}. Set fit.columns."
        return {signal: place for place, signal in enumerate([_TIME, *needed])}, [text]
    rest = [(k, i) for k in _KINDS for i in range(len(labels[k])) if (k, i) not in asked]
    spare = [
        "" if place in found.values() or not has_header else name
        for place, name in enumerate(header)
    ]
    names_of = [plant.names_of(kind)[index] for kind, index in rest]
    for place, columns in matched(spare, names_of).items():
        # A temperature may be called T, but the t beside it is the time, and T_sp its set-point.
        names = names_of[place]
        columns = [c for c in columns if header[c] in names or plain(header[c]) not in TIME_NAMES]
        columns = [c for c in columns if not is_set_point_of(header[c], names)]
        if len(columns) > 1:
            rivals = " and ".join(f"'{header[column]}'" for column in columns)
            raise InputError(f"{rivals} could both be {names[0]}. Choose one in fit.columns.")
        if columns:
            found[rest[place]] = columns[0]
    for kind, index in (each for each in needed if each not in found and each not in asked):
        name = plant.names_of(kind)[index][1]
        there = (
            f"There are {', '.join(header)}"
            if has_header
            else f"It has {len(header)}, and no header"
        )
        raise InputError(
            f"No column is named {labels[kind][index]}. {there}. Say which it is under [fit], by "
            f'its name or counting from 0: columns = {{ "{name}" = 1 }}. Give false for a '
            "signal that is not logged."
        )
    if not any(kind == "output" for kind, _ in found):
        raise InputError("fit.columns leaves no output, so there is nothing to fit. Name one.")
    order = [_TIME[0], *_KINDS]
    return dict(sorted(found.items(), key=lambda pair: (order.index(pair[0][0]), pair[0][1]))), []


def _place(table: Table, has_header: bool, column: Any) -> int:
    header = table.header
    if not isinstance(column, str):
        return whole_number(
            "A column in fit.columns, which counts from 0,", column, 0, len(header) - 1
        )
    if not has_header:
        raise InputError(
            f"It has no header, and so no column '{column}'. Give it a [[fit.log]] whose columns "
            "are numbers, counting from 0."
        )
    for places in (
        [place for place, name in enumerate(header) if name == column],
        [place for place, name in enumerate(header) if plain(name) == plain(column) != ""],
    ):
        if len(places) == 1:
            return places[0]
        if places:
            raise InputError(f"Two of its columns are named '{column}'. Give its number, from 0.")
    raise InputError(
        f"It has no column '{column}'. There are {', '.join(header)}. Mend fit.columns."
    )


def _numbers(table: Table, columns: list[int]) -> Float[np.ndarray, "rows columns"]:
    try:
        values = np.asarray(table.numbers(columns), float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"Its columns must hold numbers: {error}.") from None
    for row, place in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"'{table.header[columns[place]]}' is not a number in row {row}. Mend or remove "
            "that row."
        )
    return values


def _checked_times(table: Table, time: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    for row in np.flatnonzero(~(np.diff(time) >= 0))[:1] + 1:
        where = (
            f"on line {table.rows[row][0]}" if isinstance(table, NamedTable) else f"in row {row}"
        )
        raise InputError(
            f"Its clock goes back {where}, from {time[row - 1]:g} to {time[row]:g}. If a new test "
            "starts there, save each in a file of its own."
        )
    if len(np.unique(time)) < _LEAST_ROWS:
        raise InputError(f"It has under {_LEAST_ROWS} different times. Check its time column.")
    return time - time[0]


def _first_input(given: Any, first_row: np.ndarray, plant: PlantToFit) -> Float[np.ndarray, " m"]:
    labels, symbols = plant.named.labels["input"], plant.named.symbols["input"]
    if given is None:
        return first_row[: len(labels)]
    if is_by_name(given):
        given = in_order("fit.u0", given, labels, symbols, first_row[: len(labels)].tolist())
    return vector("fit.u0", given, len(labels))
