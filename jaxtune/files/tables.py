"""Tables of numbers in CSV files, as people and spreadsheets write them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.files.text import read_text

_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_STARTS_LIKE_A_NUMBER = re.compile(r"[+(-]?[.,]?\d")
_ONE_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LINES_TO_SNIFF = 200

Row = tuple[int, list[str]]


class Table(NamedTuple):
    """`as_one_column` is the other reading of lines such as `1,5`, if the file leaves it open."""

    values: Float[np.ndarray, "rows columns"]
    header: list[str] | None
    as_one_column: Float[np.ndarray, "rows 1"] | None = None


def read_table(path: Path, decimal: str | None = None, *, counts: bool = False) -> Table:
    """In a table of `counts`, even a point may be a thousands separator."""
    text = read_text(path, only_numbers_matter=True).replace("\u2212", "-")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t\xa0,;|"') and not line.lower().lstrip('"').startswith("sep=")
    ]
    # A comment may hold the header, as numpy.savetxt writes it.
    lines = [(n, re.sub(r"\d", "_", line) if _is_comment(line) else line) for n, line in lines]
    delimiter = max(
        (d for d in ";\t,| " if d != decimal),
        key=lambda d: _regularity(_split(lines[-_LINES_TO_SNIFF:], d)),
    )
    rows = _split(lines, delimiter)
    table = _table(path, rows)
    if decimal is None:
        _refuse_possible_thousands(path, rows, ".," if counts else ",")
    data = [line.strip() for _, line in lines if _STARTS_LIKE_A_NUMBER.match(line.strip())]
    named_columns = table.header is not None
    if (
        delimiter == ","
        and not decimal
        and not named_columns
        and all(map(_ONE_COMMA.fullmatch, data))
    ):
        column = np.array([[float(line.replace(",", "."))] for line in data])
        if any(re.search(r",0\d", line) for line in data):
            return Table(column, None)
        if data and not np.isin(table.values, (-1, 0, 1)).all():
            return table._replace(as_one_column=column)
    return table


def _refuse_possible_thousands(path: Path, rows: list[Row], marks: str) -> None:
    numbers = [(line, cell) for line, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    for mark in marks:
        marked = [(line, cell) for line, cell in numbers if mark in cell]
        if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
            raise InputError(
                f"{path}, line {marked[0][0]}: '{marked[0][1]}' is ambiguous. Remove thousands "
                f'separators, or confirm the mark: {{ file = "{path.name}", decimal = "{mark}" }}.'
            )


def _is_comment(line: str) -> bool:
    return re.match(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))", line) is not None


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        try:
            cells = (
                line.split()
                if delimiter == " "
                else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            )
        except csv.Error:
            cells = [line]  # too long for one cell: another delimiter will fit
        cells = [cell.strip().strip("'\"") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _regularity(rows: list[Row]) -> tuple[int, int]:
    """The right delimiter leaves the fewest broken numbers, and then the most whole ones."""
    cells = [cell for _, row in rows for cell in row if _STARTS_LIKE_A_NUMBER.match(cell)]
    whole = sum(_NUMBER.fullmatch(cell) is not None for cell in cells)
    return (whole > 0) * (len(rows) * 10**6 + whole - len(cells)), whole


def _table(path: Path, rows: list[Row]) -> Table:
    def has_number(cells: list[str]) -> bool:
        return any(_NUMBER.fullmatch(cell) for cell in cells)

    first = next((index for index, (_, cells) in enumerate(rows) if has_number(cells)), None)
    if first is None:
        raise InputError(f"{path} holds no numbers. Separate them by commas, semicolons or tabs.")
    # Data frames number their columns in a header with an empty corner.
    corner, *labels = rows[first][1]
    if not corner and labels == [str(n) for n in range(len(labels))] and rows[-1][1][0]:
        first += 1
    for number, cells in rows[:first]:
        if len(cells) == 1 and re.fullmatch(r"[+(-]?\d[\d.,' ]*\S?", cells[0]):
            raise _not_a_number(path, number, cells[0])
    data = [row for row in rows[first:] if not _is_comment(row[1][0] if row[1] else "#")]
    if not data:
        raise InputError(f"{path} has a header but no numbers under it.")
    width, above = len(data[0][1]), [cells for _, cells in rows[:first]]
    # Of a header and a row of units, the header comes first.
    header = next((cells for cells in above[-2:] if len(cells) == width), None)
    if (
        header is None
        and above
        and len(above[-1]) > width
        and all(map(str.isidentifier, above[-1]))
    ):
        raise InputError(f"{path}: the column '{above[-1][-1]}' has no numbers. Fill or remove it.")

    def is_label(cell: str) -> bool:
        return not (_NUMBER.fullmatch(cell) or _STARTS_LIKE_A_NUMBER.match(cell))

    while min(len(cells) for _, cells in data) > 1 and (
        (header is not None and not header[0]) or all(is_label(cells[0]) for _, cells in data)
    ):
        header, data = header and header[1:], [(number, cells[1:]) for number, cells in data]
    return Table(_numbers(path, data), header)


def _numbers(path: Path, data: list[Row]) -> Float[np.ndarray, "rows columns"]:
    width = len(data[0][1])
    marks: dict[str, tuple[int, str]] = {}
    for number, cells in data:
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise _not_a_number(path, number, cell)
            marks |= {mark: (number, cell) for mark in ".," if mark in cell}
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}, has {len(cells)} numbers, but line {data[0][0]} has "
                f"{width}. Fill every cell."
            )
    if len(marks) > 1:
        places = " and ".join(f"'{cell}' on line {number}" for number, cell in marks.values())
        raise InputError(
            f"{path} mixes {places}. Use one decimal mark and no thousands separators."
        )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in data])


def _not_a_number(path: Path, line: int, cell: str) -> InputError:
    found = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
    return InputError(
        f"{path}, line {line}: {found}. Write plain numbers, with no units or thousands separators."
    )
