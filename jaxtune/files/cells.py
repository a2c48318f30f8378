"""From the cells of a table to its numbers. No cell that could be a number is ever dropped."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError

MOST_ROWS = 1_100_000
MOST_CELLS = 3_000_000

NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
# Spreadsheets translate their errors, but each is a hash and capitals, such as #NV or #DIV/0!.
_ERROR = re.compile(r"#{3,}|#[¡¿]?[^\W\d][\w/ .]*[!?]|#\w/\w|#(NV|NA|PUUTTUU|YOK)|Err:\d+")
_NO_VALUE = re.compile(r"n/?a|n\.a\.?|null|none|missing|error|true|false|nat|<na>", re.I)
_MANGLED = re.compile(r"(?!\d+([-/.:])\d+\1\d)[\W_]*\d([\W\d]|e.?\d)*\S?", re.I)  # but no date
NOTES = re.compile(r"(note|comment|remark|description|label|name)s?", re.I)
DATE_OR_TIME = re.compile(r"\d+([-/.:])\d+\1\d+([ T][\d:.]+([Z+-][\d:]*| ?[AP]M)?)?")
ROW_NAMES = re.compile(r"index|idx|row|state|output|input|no\.?|nr\.?|id|#|unnamed: 0", re.I)

Row = tuple[int, list[str]]


class Sheet(NamedTuple):
    """The cells of a file's lines that are not blank. A workbook has no `delimiter`."""

    rows: list[Row]
    comments: list[Row]
    delimiter: str | None

    @property
    def last_remark(self) -> list[Row]:
        """The comment just above the rows, which may hold the header, as `numpy.savetxt` has it."""
        start = self.rows[0][0] if self.rows else 0
        return [uncommented(row, self.delimiter) for row in self.comments if row[0] < start][-1:]


def uncommented(row: Row, delimiter: str | None) -> Row:
    line, (first, *rest) = row
    first = first.lstrip(" \t#%")
    return line, [first, *rest] if first or delimiter not in (" ", "\t") else rest


class Numbering(NamedTuple):
    """A first row or column that counts up, and so may be labels and not data."""

    line: int
    likely: bool  # enough to ask about, where both readings fit
    evident: bool  # its spelling or its name shows that it is labels


class Table(NamedTuple):
    """`as_one_column` is the other reading of lines such as `1,5`, if the file leaves it open."""

    values: Float[np.ndarray, "rows columns"]
    header: list[str] | None
    as_one_column: Float[np.ndarray, "rows 1"] | None = None
    numbered_header: Numbering | None = None
    numbered_rows: Numbering | None = None
    row_labels: list[str] | None = None


def check_count(path: Path, rows: int, cells: int) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS:
        raise InputError(
            f"{path} is too large: a table may have {MOST_ROWS:,} rows and {MOST_CELLS:,} cells. "
            "Give how long each value lasts, or save the array as .npz or .mat."
        )


def is_spreadsheet_error(cell: str) -> bool:
    return _ERROR.fullmatch(cell) is not None


def is_broken(cell: str) -> bool:
    """Whether it stands where a number was meant."""
    marks = _ERROR, _NO_VALUE, _MANGLED
    return not NUMBER.fullmatch(cell) and any(mark.fullmatch(cell) for mark in marks)


def is_text(cell: str) -> bool:
    starts_well = re.match(r"[^\w\s]?[^\W\d]", cell) is not None
    return starts_well and not NUMBER.fullmatch(cell) and not is_broken(cell)


def _is_title(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells)) and not counts_columns(cells)


def counts_columns(cells: list[str]) -> bool:
    """As a data frame's header does, after an empty corner or the name of its index."""
    corner = not cells[0] or ROW_NAMES.fullmatch(cells[0]) is not None
    return corner and cells[1:] == [str(number) for number in range(len(cells) - 1)]


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def table_of(path: Path, sheet: Sheet) -> Table:
    """A matrix, whose cells go by their places."""
    rows, remarks = sheet.rows, sheet.last_remark
    spaced = sheet.delimiter == " "  # and then a title splits into many cells
    first = _first_data_row(path, rows, spaced)
    data = [(line, trimmed(cells)) for line, cells in rows[first:]]
    above = [trimmed(cells) for _, cells in (rows[:first] or remarks)]
    width, with_empty = max(len(cells) for _, cells in data), len(rows[first][1])
    # Of a header and a row of units, the header comes first.
    headers = (cells for cells in above[-2:] if len(cells) == width and not _is_title(cells))
    header = next(headers, None)
    names = above[-1] if first and not spaced and not _is_title(above[-1]) else []
    if header is None and len(names) > width:
        if all(map(NOTES.fullmatch, names[width:])):
            header = names[:width]
        elif len(names) <= with_empty or all(map(str.isidentifier, names)):
            raise InputError(
                f"{path}, line {data[0][0]}: the column '{names[-1]}' has no numbers. "
                "Fill or remove it."
            )
    labels = [cells[0] for _, cells in data]
    header, data = _without_labels(header, data)
    values = numbers_in(path, data)
    across = None if header else _numbering(data[0], [c for _, row in data[1:] for c in row], 1)
    column = data[0][0], [cells[0] for _, cells in data]
    down = _numbering(column, [c for _, row in data for c in row[1:]], 3) if data[1:] else None
    if down and header and ROW_NAMES.fullmatch(header[0]):
        down = down._replace(evident=True)
    return Table(values, header, None, across, down, labels if all(map(is_text, labels)) else None)


def _first_data_row(path: Path, rows: list[Row], spaced: bool) -> int:
    def texts(cells: list[str]) -> int:
        return sum(map(is_text, cells))

    last = trimmed(rows[-1][1]) if rows else []
    for index, (line, cells) in enumerate(rows):
        cells = trimmed(cells)
        # A row as wide as the table, with no gap below it, may be a row of data with a slip in it.
        in_line = (
            len(cells) == len(last) and index + 1 < len(rows) and rows[index + 1][0] == line + 1
        )
        if not (count := sum(NUMBER.fullmatch(cell) is not None for cell in cells)):
            for cell in cells if not texts(cells) else filter(is_spreadsheet_error, cells):
                if is_broken(cell) or (in_line and DATE_OR_TIME.fullmatch(cell)):
                    raise not_a_number(path, line, cell)
            continue
        wordy = texts(cells) > texts(last) and (len(cells) != len(last) or texts(cells) > count)
        wordy &= spaced or not in_line
        labels = last[0] and counts_columns(cells)
        if index == len(rows) - 1 or not (labels or (wordy and is_text(cells[0]))):
            return index
    raise InputError(f"{path} holds no numbers. Separate them by commas, semicolons or tabs.")


def _without_labels(header: list[str] | None, data: list[Row]) -> tuple[Any, list[Row]]:
    """Without the names to the left of the numbers, and the notes to their right."""
    while min(len(cells) for _, cells in data) > 1:
        unnamed = header is not None and not header[0]
        padding = header is None and not any(cells[0] for _, cells in data)
        if not (unnamed or padding or all(is_text(cells[0]) for _, cells in data)):
            break
        header, data = header and header[1:], [(line, cells[1:]) for line, cells in data]
    width = max(len(cells) for _, cells in data)
    while width > 1:
        column = (cells[width - 1] for _, cells in data if len(cells) >= width)
        if not (header and NOTES.fullmatch(header[width - 1])) and not all(map(is_text, column)):
            break
        width -= 1
    return header and header[:width], [(line, cells[:width]) for line, cells in data]


def _numbering(row: Row, others: list[str], least: int) -> Numbering | None:
    line, cells = row
    if not others or cells[0] not in ("0", "1"):
        return None
    if cells != [str(int(cells[0]) + place) for place in range(len(cells))]:
        return None
    # A program that writes 2.0 would not have written a bare 2 in the data.
    decimals = not any(cell.lstrip("+-").isdigit() for cell in others)
    evident = decimals and any(re.search(r"[.,]0+(e\+00)?$", cell) for cell in others)
    return Numbering(line, len(cells) >= least and (least > 1 or cells[0] == "0"), evident)


def numbers_in(path: Path, data: list[Row]) -> Float[np.ndarray, "rows columns"]:
    width = len(data[0][1])
    marks: dict[str, tuple[int, str]] = {}
    for line, cells in data:
        for cell in cells:
            if not NUMBER.fullmatch(cell):
                raise not_a_number(path, line, cell)
            if "." in cell or "," in cell:
                marks["." if "." in cell else ","] = line, cell
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line}, has {len(cells)} numbers, but line {data[0][0]} has "
                f"{width}. Fill every cell."
            )
    if len(marks) > 1:
        places = " and ".join(f"'{cell}' on line {line}" for line, cell in marks.values())
        raise InputError(
            f"{path} mixes {places}. Use one decimal mark and no thousands separators."
        )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in data])


def not_a_number(path: Path, line: int, cell: str, column: str = "") -> InputError:
    found = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
    found += f" in the column '{column}'" if column else ""
    fix = "Write plain numbers, with no units or thousands separators."
    if not cell:
        fix = "Fill it, or remove its row."
    elif re.match("[\u2010-\u2015]", cell):
        fix = "It starts with a typographic dash. Use the minus sign of the keyboard."
    elif DATE_OR_TIME.fullmatch(cell):
        fix = "It is a date or a time. Format that cell as a number."
    elif is_spreadsheet_error(cell):
        fix = "It is a spreadsheet's error. Mend that cell."
    return InputError(f"{path}, line {line}: {found}. {fix}")
