"""Text files of numbers, split into cells however people and spreadsheets wrote them."""

import csv
import re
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
    table_of,
)

_STARTS_LIKE_A_NUMBER = re.compile(r"[+(\u2010-\u2015-]?[.,]?\d")
_ONE_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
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
    delimiter = max(delimiters, key=lambda each: _regularity(_split(sample, each)))
    return Sheet(_split(others, delimiter), _split(comments, delimiter), delimiter)


def _lines(path: Path, text: str) -> list[tuple[int, str]]:
    """Those that are not blank, with their numbers."""
    text, rows = text.replace("\u2212", "-"), text.count("\n")
    delimiters = max(map(text.count, ",;|"))
    check_count(path, rows, max(len(text.split()), delimiters + rows * bool(delimiters)))
    return [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t\xa0,;|"') and not line.lower().lstrip('"').startswith("sep=")
    ]


def read_table(path: Path, sheet: Sheet, decimal: str | None, *, counts: bool = False) -> Table:
    """In a table of `counts`, even a point may be a thousands separator."""
    rows, delimiter = sheet.rows, sheet.delimiter
    table = table_of(path, sheet)
    if decimal is None and delimiter is not None:
        refuse_possible_thousands(path, rows, ".," if counts else ",")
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


def _regularity(rows: list[Row]) -> tuple[int, int]:
    """The right delimiter leaves the fewest broken numbers, and then the most whole ones."""
    cells = [cell for _, row in rows for cell in row if _STARTS_LIKE_A_NUMBER.match(cell)]
    cells = [cell for cell in cells if not DATE_OR_TIME.fullmatch(cell)]
    whole = sum(NUMBER.fullmatch(cell) is not None and cell[-1] != "," for cell in cells)
    return (whole > 0) * (len(rows) * 10**6 + whole - len(cells)), whole
