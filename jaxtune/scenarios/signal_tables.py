"""References and disturbances whose columns have names: from a file, a dict or a data frame."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxtune.errors import InputError
from jaxtune.files.clock import TIME_UNITS, time_unit_named
from jaxtune.files.columns import NamedTable
from jaxtune.files.names import is_set_point_of, matched, plain, unit_of

TIME_NAMES = (
    *("time", "t", "times", "timestamp", "time_stamp", "datetime", "date_time", "date", "clock"),
    *("elapsed", "elapsed_time", "seconds", "sec", "minutes", "hours", "zeit", "temps", "tiempo"),
)
STEP_NAMES = ("step", "sample", "k")
_NOT_A_SIGNAL = re.compile(
    r"|index|idx|row|no|nr|id|unnamed_0|status|quality|flags?|alarm|valid|(note|comment|remark)s?"
)


class SignalNames(NamedTuple):
    """The names of each signal of one kind, and the places of those that the table must give."""

    names: list[list[str]]
    wanted: list[int]
    are_set_points: bool = False


class ReadTable(NamedTuple):
    rows: Any  # of a time, and each wanted signal's value
    text: str  # what was read, for the summary
    warnings: list[str]


class Frame(NamedTuple):
    """A dict of columns, or a data frame, with the methods of a file's table."""

    header: list[str]
    columns: list[np.ndarray]
    notes: tuple[str, ...] = ()
    time_unit: str | None = None

    def has_numbers(self, column: int) -> bool:
        return any(
            isinstance(entry, int | float | np.number) for entry in self.columns[column].tolist()
        ) and not self.has_clock(column)

    def has_clock(self, column: int) -> bool:
        return self.columns[column].dtype.kind in "mM"

    def numbers(self, columns: list[int]) -> np.ndarray:
        return np.array([self.columns[column].tolist() for column in columns], object).T

    def clock_times(self, columns: list[int]) -> np.ndarray:
        times = self.columns[columns[-1]]
        return (times - times[0]) / np.timedelta64(1, "s")


def has_names(table: Any) -> bool:
    is_frame = hasattr(table, "keys") and all(isinstance(name, str) for name in table)
    return is_frame or isinstance(table, NamedTable)


def rows_by_name(given: Any, signals: SignalNames, dt: float, time_unit: str | None) -> ReadTable:
    """`time_unit` is that of `dt`, if the problem states it."""
    table = given if isinstance(given, NamedTable) else frame_of(given)
    header, wanted = table.header, signals.wanted
    named = matched(header, signals.names)
    # A temperature may be called T, but the t beside it is the time.
    named = {
        signal: kept
        for signal, columns in named.items()
        if (
            kept := [
                c
                for c in columns
                if header[c] in signals.names[signal] or plain(header[c]) not in TIME_NAMES
            ]
        )
    }
    others = [c for c in range(len(header)) if not any(c in columns for columns in named.values())]
    time = time_columns(table, others)
    spare = [c for c in others if c not in time and table.has_numbers(c)]
    spare = [c for c in spare if not _NOT_A_SIGNAL.fullmatch(plain(header[c]))]
    spare = [c for c in spare if plain(header[c]) not in (*TIME_NAMES, *STEP_NAMES)]
    columns = _signal_columns(header, signals, named, spare)
    if signals.are_set_points:
        columns = _set_point_columns(table, signals, columns, spare)

    times, notes, warnings = times_of(table, time, dt, time_unit)
    notes = [*table.notes, *notes]
    if not table.has_clock(time[-1]):
        table.numbers([*time, *columns])  # which refuses two decimal marks among them
    rows = np.column_stack([times, table.numbers(columns)])
    if unread := [name for c, name in enumerate(header) if name and c not in (*time, *columns)]:
        notes.append(f"not read: {', '.join(unread)}")
    read = [
        header[column] if signal in named else f"{header[column]} as {signals.names[signal][0]}"
        for signal, column in zip(wanted, columns, strict=True)
    ]
    text = ", ".join([" ".join(header[column] for column in time), *read])
    if notes:
        text += f" ({'; '.join(notes)})"
    return ReadTable(rows.tolist() if rows.dtype == object else rows, text, warnings)


def times_of(
    table: NamedTable | Frame, time: list[int], dt: float, time_unit: str | None
) -> tuple[np.ndarray, list[str], list[str]]:
    """From the `time` columns, in the unit of `dt`; with notes, and warnings."""
    time_unit = table.time_unit or time_unit
    if table.has_clock(time[-1]):
        note = f"its clock is in {time_unit or 's'} from the first row"
        return table.clock_times(time) / TIME_UNITS[time_unit or "s"], [note], []
    times, name = table.numbers(time)[:, 0], table.header[time[0]]
    own_unit = unit_of(name) or _unit_in_name(name)
    known_unit = time_unit_named(own_unit or "")
    if plain(name) in STEP_NAMES:
        return times * dt, [f"'{name}' counts steps"], []
    if known_unit and time_unit:
        return times * (TIME_UNITS[known_unit] / TIME_UNITS[time_unit]), [], []
    if own_unit and known_unit != "s":
        fix = "Set model.time_unit to that unit" if known_unit else "Use ms, s, min, h or d"
        doubt = f"'{name}' is taken to be in the unit of model.dt. {fix}, to have it converted."
        return times, [], [doubt]
    return times, [], []


def _unit_in_name(name: str) -> str | None:
    """As in `time_ms`, `t / min` or `hours`."""
    last_word = plain(name).rpartition("_")[2]
    return last_word if time_unit_named(last_word) else None


def _set_point_columns(
    table: NamedTable | Frame, signals: SignalNames, columns: list[int], spare: list[int]
) -> list[int]:
    """A log has the measured output under the output's own name, and its set-point beside it."""
    header, found = table.header, list(columns)
    unread = [column for column in spare if column not in columns]
    for place, (signal, column) in enumerate(zip(signals.wanted, columns, strict=True)):
        names = signals.names[signal]
        if is_set_point_of(header[column], names):
            continue
        rivals = [each for each in unread if is_set_point_of(header[each], names)]
        is_own = [plain(names[0]) in plain(header[each]) or len(columns) == 1 for each in rivals]
        if is_own == [True]:
            found[place] = rivals[0]
        elif rivals := rivals or [each for each in unread if _follows(table, column, each, names)]:
            raise InputError(
                f"'{header[column]}' and '{header[rivals[0]]}' could both be the set-point of "
                f"{names[0]}. Keep one, or name it '{plain(names[0])} setpoint'."
            )
    return found


def _follows(table: NamedTable | Frame, column: int, other: int, names: list[str]) -> bool:
    """Whether `column` could be a measurement of which `other` is the set-point.

    A set-point changes less often than its measurement. It is also named after it, or near it.
    """
    try:
        measured, held = np.asarray(table.numbers([column, other]), float).T
    except (InputError, TypeError, ValueError):
        return False
    moves, steps = (int(np.count_nonzero(np.diff(each))) for each in (measured, held))
    words = f"_{plain(table.header[other])}_"
    if any(f"_{plain(name)}_" in words for name in names):
        return steps <= moves
    is_near = np.median(np.abs(measured - held)) <= np.ptp(measured)
    return bool(is_near) and moves > len(measured) / 2 and steps < moves / 2


def frame_of(given: Any) -> Frame:
    def column(values: Any) -> np.ndarray:
        return np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)

    columns = [column(given[name]) for name in given]
    if len({each.shape for each in columns}) != 1 or columns[0].ndim != 1 or not len(columns[0]):
        raise InputError("Its columns must be lists of one length.")
    return Frame(list(given), columns)


def time_columns(table: NamedTable | Frame, others: list[int]) -> list[int]:
    """One column; or a date and then a time of day."""
    names = {column: plain(table.header[column]) for column in others}
    stems = {c: name.rpartition("_")[0] if _unit_in_name(name) else "" for c, name in names.items()}
    by_name = [c for name in TIME_NAMES for c in others if name in (names[c], stems[c])]
    numeric = [column for column in by_name if table.has_numbers(column)]
    clocks = [column for column in others if table.has_clock(column)]
    dates = [column for column in others if names[column] == "date"]
    steps = [column for column in others if names[column] in STEP_NAMES]
    if numeric:
        return numeric[:1]
    if clocks := [column for column in clocks if column not in dates] or clocks:
        return [*(column for column in dates[:1] if column != clocks[0]), clocks[0]]
    first = [c for c in others if table.has_numbers(c) and not _NOT_A_SIGNAL.fullmatch(names[c])]
    # With no name to go by, it is the first column; or the first of all, if that is an index.
    index = [column for column in others[:1] if column == 0 and table.has_numbers(0)]
    if (
        found := by_name
        or steps
        or (first if first and (first[0] <= 1 or len(first) == 1) else index)
    ):
        return found[:1]
    raise InputError(
        f"None of its columns is the time: {', '.join(table.header)}. Name one 'time'."
    )


def _signal_columns(
    header: list[str], signals: SignalNames, named: dict[int, list[int]], spare: list[int]
) -> list[int]:
    """By name. Columns that name no signal stand for the remaining ones, if in their order."""
    for signal in signals.wanted:
        if len(columns := named.get(signal, [])) > 1:
            rivals = " and ".join(f"'{header[column]}'" for column in columns)
            raise InputError(f"{rivals} could both be {signals.names[signal][0]}. Keep one.")
    missing = [signal for signal in signals.wanted if signal not in named]
    if not missing:
        return [named[signal][0] for signal in signals.wanted]
    if len(spare) == len(missing):
        places = named | {signal: [column] for signal, column in zip(missing, spare, strict=True)}
        if (columns := [places[signal][0] for signal in signals.wanted]) == sorted(columns):
            return columns
    expected = ", ".join(signals.names[signal][0] for signal in signals.wanted)
    raise InputError(
        f"No column is named {signals.names[missing[0]][0]}: there are {', '.join(header)}. Name "
        f"them time, {expected}."
    )
