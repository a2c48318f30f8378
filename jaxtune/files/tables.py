"""Text files of numbers, split into cells however people and spreadsheets wrote them."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from jaxtune.errors import InputError
from jaxtune.files.cells import (
    DATE_OR_TIME,
    NUMBER,
    Row,
    Sheet,
    Table,
    check_count,
    is_spreadsheet_error,
    is_text,
    table_of,
    trimmed,
)

_STARTS_LIKE_A_NUMBER = re.compile(r"[+(\u2010-\u2015-]?[.,]?\d")
_ONE_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_HUNDREDS = re.compile(r"[+-]?[1-9]\d\d")
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n]) ?"[^"]*(?:""[^"]*)*"(?![^,;\t|\n])')
_LINES_TO_SNIFF = 200


def split_table(path: Path, text: str, decimal: str | None) -> Sheet:
    lines = _lines(path, text)
    comments = [(number, line) for number, line in lines if _is_comment(line)]
    others = [(number, line) for number, line in lines if not _is_comment(line)]
    # Units that are labelled #1, #2 and so on can leave nothing but comments to judge by.
    sample = (others if len(others) > 1 else lines)[-_LINES_TO_SNIFF:]
    delimiters = [each for each in ";\t,| " if each != decimal]
    if all(";" in line for _, line in sample):  # then a space is inside a cell
        delimiters.remove(" ")

    def fit(delimiter: str) -> tuple[bool, int, int]:
        rows = _split(sample, delimiter)
        top = _split(others[:_LINES_TO_SNIFF], delimiter)
        return delimiter != " " and _fits_a_header(top, rows), *_regularity(rows)

    delimiter = max(delimiters, key=fit)
    return Sheet(_split(others, delimiter), _split(comments, delimiter), delimiter)


def _lines(path: Path, text: str) -> list[tuple[int, str]]:
    """Those that are not blank, with their numbers."""
    text, rows = text.replace("\u2212", "-"), text.count("\n")
    delimiters = max(map(text.count, ",;|"))
    check_count(path, rows, max(len(text.split()), delimiters + rows * bool(delimiters)))
    return [
        (number, line)
        for number, line in enumerate(_with_whole_cells(text).split("\n"), start=1)
        if line.strip(' \t\xa0,;|"') and not line.lower().lstrip('"').startswith("sep=")
    ]


def _with_whole_cells(text: str) -> str:
    """A line break inside a quoted cell becomes a space, and blank lines keep the lines' numbers.

    Ditto marks in two rows look like such a cell too. But then each line is a whole row already.
    """
    broken = [cell for cell in _QUOTED_CELL.finditer(text) if "\n" in cell[0]]
    if not broken:
        return text
    lines, delimiter = text.split("\n"), max(",;\t|", key=text.count)
    usual = Counter(line.count(delimiter) for line in lines if line).most_common(1)[0][0]
    joins: list[int] = []
    line = counted_to = 0
    for cell in broken:
        line += text.count("\n", counted_to, cell.start())
        counted_to, last = cell.start(), line + cell[0].count("\n")
        if not usual or any(each.count(delimiter) != usual for each in lines[line : last + 1]):
            joins += range(line, last)
    for line in reversed(joins):
        lines[line], lines[line + 1] = f"{lines[line]} {lines[line + 1]}", ""
    return "\n".join(lines)


def read_table(path: Path, sheet: Sheet, decimal: str | None, *, counts: bool = False) -> Table:
    """In a table of `counts`, even a point may be a thousands separator."""
    rows, delimiter = sheet.rows, sheet.delimiter
    table = table_of(path, sheet)
    if decimal is None and delimiter is not None:
        refuse_possible_thousands(path, rows, ".," if counts else ",")
        has_semicolons = delimiter == ";" and table.values.shape[1] > 1
        refuse_points_for_thousands(path, rows, delimiter, has_semicolons)
    data = [",".join(cells) for _, cells in rows if _STARTS_LIKE_A_NUMBER.match(cells[0])]
    open_question = delimiter == "," and not decimal and table.header is None and data
    if open_question and all(map(_ONE_COMMA.fullmatch, data)):
        column = np.array([[float(line.replace(",", "."))] for line in data])
        # No whole number starts with a zero, and no spreadsheet's plain decimal ends with one.
        if any(re.search(r",0\d", line) for line in data):
            return Table(column, None)
        if not any(line.endswith("0") for line in data) and np.abs(table.values).max() > 1:
            return table._replace(as_one_column=column)
    return table


def refuse_possible_thousands(path: Path, rows: list[Row], marks: str) -> None:
    for mark in marks:
        marked = [(n, c) for n, cells in rows for c in cells if mark in c and NUMBER.fullmatch(c)]
        if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
            raise InputError(
                f"{path}, line {marked[0][0]}: '{marked[0][1]}' is ambiguous. Remove thousands "
                f'separators, or confirm the mark: {{ file = "{path.name}", decimal = "{mark}" }}.'
            )


def refuse_points_for_thousands(
    path: Path, rows: list[Row], delimiter: str, has_semicolons: bool
) -> None:
    """Where the comma is the decimal mark, 1.250 is over a thousand.

    Semicolons are the sign of such a file. So is a column that has 980 beside 1.250.
    """
    dotted = [(place, c) for _, cells in rows for place, c in enumerate(cells) if "." in c]
    columns = {place for place, cell in dotted if NUMBER.fullmatch(cell)}
    beside = (cells[place] for _, cells in rows for place in columns if place < len(cells))
    if has_semicolons or (delimiter != "," and any(map(_HUNDREDS.fullmatch, beside))):
        refuse_possible_thousands(path, rows, ".")


def _is_comment(line: str) -> bool:
    if line.lstrip()[:1] not in ("#", "%"):
        return False
    first, *rest = re.split(r"[;,|\s]+", line.strip())
    banner = set(first) == {"#"} and not (len(first) > 2 and rest and NUMBER.fullmatch(rest[0]))
    return banner or not is_spreadsheet_error(first)


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    def cells(line: str) -> list[str]:
        if delimiter == " " or '"' not in line:
            return line.split(None if delimiter == " " else delimiter)
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]  # too long for one cell: another delimiter will fit

    return [(n, [cell.strip().strip("'\"") for cell in cells(line)]) for n, line in lines]


def _fits_a_header(top: list[Row], last: list[Row]) -> bool:
    """Whether a row of names has as many cells as each row below it, and those hold numbers."""
    width = len(last[-1][1]) if last else 0
    for line, names in top:
        if len(names) == width > 1 and sum(map(is_text, names)) >= max(2, len(trimmed(names)) - 1):
            below = [cells for number, cells in last if number > line]
            if all(len(cells) == width and any(map(NUMBER.fullmatch, cells)) for cells in below):
                return bool(below)
    return False


def _regularity(rows: list[Row]) -> tuple[int, int]:
    """The right delimiter leaves the fewest broken numbers, and then the most whole ones."""
    cells = [cell for _, row in rows for cell in row if _STARTS_LIKE_A_NUMBER.match(cell)]
    cells = [cell for cell in cells if not DATE_OR_TIME.fullmatch(cell)]
    whole = sum(NUMBER.fullmatch(cell) is not None and cell[-1] != "," for cell in cells)
    return (whole > 0) * (len(rows) * 10**6 + whole - len(cells)), whole
