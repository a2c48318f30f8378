"""Tables that are read by the names in their header: units, references and disturbances.

Only the columns that are asked for must hold numbers. Every row below the header is data, and is
either read or refused by its line.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.files import clock
from jaxtune.files.cells import (
    NUMBER,
    Row,
    Sheet,
    is_broken,
    is_text,
    not_a_number,
    numbers_in,
    trimmed,
    uncommented,
)
from jaxtune.files.names import plain, stem
from jaxtune.files.tables import refuse_points_for_thousands, refuse_possible_thousands

_MOST_LINES_ABOVE = 500
# A unit such as K/W, m^2, (°C), 1/s or a dash; but no words, and no number.
_UNIT = re.compile(r"[(\[]?(-|(1 ?/|[^\W\d]|[%°$€£])[^\s]{0,11}( [^\W\d]\S{0,3})?)?[)\]]?")
_PLACEHOLDER = re.compile(r"tb[adc]|todo|unknown|pending|failed|x{2,}", re.I)
_NUMBERED_LABEL = re.compile(r"# ?\d+")


@dataclass(frozen=True)
class NamedTable:
    """`notes` say what was not read as data. `time_unit` is that of `dt`, if it was stated."""

    path: Path
    header: list[str]
    rows: list[Row]
    notes: tuple[str, ...] = ()
    delimiter: str | None = None  # where a mark in a number may still separate thousands
    time_unit: str | None = None
    has_header: bool = True  # or else its columns are numbered

    def cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def has_numbers(self, column: int) -> bool:
        return any(map(NUMBER.fullmatch, self.cells(column)))

    def is_numeric(self, column: int) -> bool:
        return all(map(_is_finite, self.cells(column)))

    def has_row_of_numbers(self, row: int, columns: list[int]) -> bool:
        return all(_is_finite(self.rows[row][1][column]) for column in columns)

    def has_clock(self, column: int) -> bool:
        return clock.is_clock_or_date(self.rows[0][1][column])

    def numbers(self, columns: list[int]) -> Float[np.ndarray, "rows columns"]:
        rows = [(line, [cells[column] for column in columns]) for line, cells in self.rows]
        for line, cells in rows:
            for column, cell in zip(columns, cells, strict=True):
                if not _is_finite(cell):
                    raise not_a_number(self.path, line, cell, self.header[column])
        if self.delimiter is not None:
            refuse_possible_thousands(self.path, rows, ",")
            has_semicolons = self.delimiter == ";" and len(self.header) > 1
            refuse_points_for_thousands(self.path, rows, self.delimiter, has_semicolons)
        return numbers_in(self.path, rows)

    def clock_times(self, columns: list[int]) -> Float[np.ndarray, " rows"]:
        """In seconds since the first row, from one column, or from a date and a time."""
        cells = [" ".join(cells[column] for column in columns) for _, cells in self.rows]
        try:
            return np.array(clock.seconds_since_first(cells))
        except ValueError as error:
            row, reason = error.args
            raise InputError(
                f"{self.path}, line {self.rows[row][0]}: {cells[row]!r} {reason}."
            ) from None


def named_table(
    path: Path, sheet: Sheet, expected: Collection[str], decimal: str | None
) -> NamedTable | None:
    """None if it has no header. The `expected` names tell the header from a preamble."""
    if (found := _header(sheet, {plain(name) for name in expected})) is None:
        return None
    header_line, header = found
    rows = [(line, trimmed(cells)) for line, cells in sheet.rows if line > header_line]
    below = [(line, trimmed(cells)) for line, cells in sheet.comments if line > header_line]
    # A comment sign before a number labels a unit, if the other rows have labels too.
    labelled = not any(NUMBER.fullmatch(cells[0]) for _, cells in rows)
    units = {
        line: cells
        for line, cells in below
        if labelled and _NUMBERED_LABEL.fullmatch(cells[0]) and cells[1:]
    }
    left_out = [
        line for line, cells in below if line not in units and any(map(NUMBER.fullmatch, cells[1:]))
    ]
    notes = [f"line {line} is a comment" for line in left_out[:3]]
    notes += [f"so are {len(left_out) - 3:,} more"] if len(left_out) > 3 else []
    rows = sorted([*rows, *units.items()])
    if len(rows) > 1 and _is_row_of_units(rows[0][1], rows[1][1]):
        notes.append(f"line {rows.pop(0)[0]} gives the units")
    if not rows:
        raise InputError(f"{path} has no rows below its header, on line {header_line}.")
    if all(
        len(cells) == len(header) + 1 and is_text(cells[0]) for _, cells in rows
    ) and not is_text(rows[0][1][-1]):
        header = ["", *header]  # R leaves out the corner
    _refuse_misfits(path, sheet, header_line, header, rows)
    rows = [(line, [*cells, *[""] * (len(header) - len(cells))]) for line, cells in rows]
    return NamedTable(path, header, rows, tuple(notes), None if decimal else sheet.delimiter)


def numbered_table(path: Path, sheet: Sheet, decimal: str | None) -> NamedTable:
    """One with no header. It starts at the first row that begins with a number or a time."""
    rows = [(line, trimmed(cells)) for line, cells in sheet.rows]
    first = next((place for place, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} holds no numbers. Separate them by commas, semicolons or tabs.")
    width = len(rows[first][1])
    for line, cells in rows[first:]:
        if any(map(_has_value, cells[width:])) or (
            len(cells) < width and _has_value(rows[first][1][-1])
        ):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, but line {rows[first][0]} has "
                f"{width}. Fill every cell, and use one decimal mark."
            )
    notes = (f"its rows start on line {rows[first][0]}",) if first else ()
    rows = [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows[first:]]
    header = [f"column {place}" for place in range(width)]
    return NamedTable(
        path, header, rows, notes, None if decimal else sheet.delimiter, has_header=False
    )


def along_rows(
    path: Path, sheet: Sheet, expected: Collection[str], decimal: str | None
) -> NamedTable | None:
    """A table in which each signal has a row, which starts with its name. None if it is not one."""
    rows = [(line, trimmed(cells)) for line, cells in sheet.rows]
    expected = {plain(name) for name in expected}

    def any_expected(cells: list[str]) -> bool:
        return any(plain(cell) in expected or stem(cell) in expected for cell in cells)

    while rows and not any(map(_has_value, rows[0][1][1:])):
        if any_expected(rows.pop(0)[1][1:]):
            return None  # no title, but a header: the first column has the rows' labels
    if len(rows) < 2 or not all(is_text(cells[0]) for _, cells in rows):
        return None
    names = [cells[0] for _, cells in rows]
    if not all(_has_value(cell) or not cell for _, cells in rows for cell in cells[1:]):
        return None
    if not any_expected(names):
        return None
    for line, cells in rows:
        if len(cells) != len(rows[0][1]) or not all(cells):
            raise InputError(
                f"{path}, line {line}: the table runs along its rows, and this one has a gap or "
                f"is not as long as line {rows[0][0]}. Fill every cell."
            )
    columns = zip(*(cells[1:] for _, cells in rows), strict=True)
    turned = [(rows[0][0], list(cells)) for cells in columns]
    notes = ("it runs along its rows",)
    return NamedTable(path, names, turned, notes, None if decimal else sheet.delimiter)


def _is_finite(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) and not cell[-1].isalpha()


def _has_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or clock.is_clock_or_date(cell)


def _header(sheet: Sheet, expected: set[str]) -> Row | None:
    """Of the rows of words, the one with the most expected names; else the one above the data."""
    top = sheet.rows[:_MOST_LINES_ABOVE]
    first_data = next((line for line, cells in top if _is_data(cells)), top[-1][0] if top else 0)
    remarks = [_as_header(row, sheet) for row in sheet.comments[:_MOST_LINES_ABOVE]]
    remarks = [(line, cells) for line, cells in remarks if line < first_data]
    last = trimmed((sheet.rows or [(0, [])])[-1][1])
    width = max((place + 1 for place, cell in enumerate(last) if _has_value(cell)), default=1)

    def could_be_header(cells: list[str]) -> bool:
        fits = len(cells) == len(last) if sheet.delimiter == " " else len(cells) >= min(width, 2)
        return fits and any(map(is_text, cells)) and not any(map(_has_value, cells))

    def score(row: Row) -> int:
        return sum(plain(cell) in expected or stem(cell) in expected for cell in row[1])

    plain_rows = [(line, _merged(trimmed(cells), sheet)) for line, cells in top]
    plain_rows = [row for row in plain_rows if could_be_header(row[1])]
    remarks = [row for row in remarks if could_be_header(row[1]) and len(row[1]) >= width]
    best = max(
        (*remarks, *plain_rows),
        key=lambda row: (score(row), len(row[1]) >= width, row in plain_rows, row[0]),
        default=None,
    )
    if best is not None and score(best):
        return best
    above = [row for row in plain_rows if row[0] < first_data and len(row[1]) >= width]
    if len(above) > 1 and _is_row_of_units(above[-1][1], last) and above[-2][0] + 1 == above[-1][0]:
        above.pop()
    candidates = above or remarks
    return candidates[-1] if candidates else None


def _is_data(cells: list[str]) -> bool:
    """Not a preamble's `Serial, 48812`."""
    cells = [cell for cell in cells if cell]
    return _has_value(cells[0]) or sum(map(_has_value, cells)) > 1 if cells else False


def _as_header(comment: Row, sheet: Sheet) -> Row:
    line, cells = uncommented(comment, sheet.delimiter)
    return line, _merged(trimmed(cells), sheet)


def _merged(cells: list[str], sheet: Sheet) -> list[str]:
    """Where spaces separate the cells, a unit in brackets belongs to the name before it."""
    if sheet.delimiter != " ":
        return cells
    return re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(cells))


def _is_row_of_units(cells: list[str], data: list[str]) -> bool:
    """Over a column of labels it has no word, or it would be a unit whose numbers are gone."""
    pairs = zip(cells, data, strict=False)
    no_label = all(_has_value(below) or not re.search(r"\w", cell) for cell, below in pairs)
    slips = any(
        (is_broken(c) and not c.startswith("1")) or _PLACEHOLDER.fullmatch(c) for c in cells
    )
    is_format = (
        bool(cells) and re.fullmatch(r"[(\[]?[ymdhs:./ -]+[)\]]?", cells[0], re.I) is not None
    )
    return no_label and not slips and all(map(_UNIT.fullmatch, cells[is_format:]))


def _refuse_misfits(
    path: Path, sheet: Sheet, header_line: int, header: list[str], rows: list[Row]
) -> None:
    for line, cells in rows:
        if any(map(_has_value, cells[len(header) :])):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, but its header on line "
                f"{header_line} has {len(header)}. Name each column, and use one decimal mark."
            )
    for line, cells in sheet.rows[:_MOST_LINES_ABOVE]:
        cells = trimmed(cells)
        numbers = len(cells) == len(header) > 1 and all(map(_has_value, cells))
        if line < header_line and (numbers or cells == header):
            raise InputError(
                f"{path}, line {line}, looks like part of a table, but there is a header below it "
                f"on line {header_line}. Keep one table, under one header."
            )
