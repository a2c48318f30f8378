"""References and disturbances whose columns have names: from a file, a dict or a data frame."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxtune.errors import InputError
from jaxtune.files.columns import NamedTable
from jaxtune.files.names import matched, plain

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


class _Frame(NamedTuple):
    """A dict of columns, or a data frame, with the methods of a file's table."""

    header: list[str]
    columns: list[np.ndarray]
    notes: tuple[str, ...] = ()
    time_unit: str = "s"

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


def rows_by_name(given: Any, signals: SignalNames, dt: float) -> tuple[Any, str]:
    """Rows of a time and each wanted signal's value; and what was read, for the summary."""
    table = given if isinstance(given, NamedTable) else _frame(given)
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
    time = _time_columns(table, others)
    spare = [c for c in others if c not in time and table.has_numbers(c)]
    spare = [c for c in spare if not _NOT_A_SIGNAL.fullmatch(plain(header[c]))]
    spare = [c for c in spare if plain(header[c]) not in (*TIME_NAMES, *STEP_NAMES)]
    columns = _signal_columns(header, signals, named, spare)

    notes = list(table.notes)
    if table.has_clock(time[-1]):
        times = table.clock_times(time)
        notes.append(f"its clock is in {table.time_unit} from the first row")
        rows = np.column_stack([times, table.numbers(columns)])
    else:
        rows = table.numbers([*time, *columns])
        if plain(header[time[0]]) in STEP_NAMES:
            rows[:, 0] *= dt
            notes.append(f"'{header[time[0]]}' counts steps")
    if unread := [name for c, name in enumerate(header) if name and c not in (*time, *columns)]:
        notes.append(f"not read: {', '.join(unread)}")
    read = [
        header[column] if signal in named else f"{header[column]} as {signals.names[signal][0]}"
        for signal, column in zip(wanted, columns, strict=True)
    ]
    text = ", ".join([" ".join(header[column] for column in time), *read])
    return rows.tolist() if rows.dtype == object else rows, text + f" ({'; '.join(notes)})" * bool(
        notes
    )


def _frame(given: Any) -> _Frame:
    def column(values: Any) -> np.ndarray:
        return np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)

    columns = [column(given[name]) for name in given]
    if len({each.shape for each in columns}) != 1 or columns[0].ndim != 1 or not len(columns[0]):
        raise InputError("Its columns must be lists of one length.")
    return _Frame(list(given), columns)


def _time_columns(table: NamedTable | _Frame, others: list[int]) -> list[int]:
    """One column; or a date and then a time of day."""
    names = {column: plain(table.header[column]) for column in others}
    by_name = [
        c for name in TIME_NAMES for c in others if names[c] in (name, f"{name}_s", f"{name}_min")
    ]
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
