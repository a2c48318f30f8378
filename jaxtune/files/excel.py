"""A sheet of an Excel workbook. openpyxl reads it, as it tells error cells from empty ones."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxtune.errors import InputError
from jaxtune.files.binary import MOST_BINARY_BYTES, check_unpacked, chosen
from jaxtune.files.cells import Row, Sheet, check_count
from jaxtune.files.text import check_size

_CELL = re.compile(rb"<(?:\w+:)?c[ >]")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_sheet(path: Path, name: str | None) -> Sheet:
    check_size(path, MOST_BINARY_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            check_unpacked(path, "the workbook", sum(i.file_size for i in archive.infolist()))
            sheets = [each for each in archive.namelist() if each.startswith("xl/worksheets/")]
            # Counted first, as openpyxl would take minutes to reach the limit.
            counts = (sum(1 for _ in _CELL.finditer(archive.read(each))) for each in sheets)
            check_count(path, 0, max(counts, default=0))
            books = (each for each in archive.namelist() if each.endswith("workbook.xml"))
            uncalculated = any(_UNCALCULATED.search(archive.read(each)) for each in books)
        values, formulas = (_cells(path, name, data_only) for data_only in (True, False))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises errors of many kinds
        raise InputError(f"Cannot read {path} ({error}). Save it again as .xlsx or .csv.") from None
    # A program that cannot calculate stores no value, or 0, and asks Excel to calculate on opening.
    missing = (None, 0) if uncalculated else (None,)
    rows: list[Row] = []
    for line, (row, written) in enumerate(zip(values, formulas, strict=True), start=1):
        if any(a in missing and b != a for a, b in zip(row, written, strict=True)):
            raise InputError(
                f"{path}, line {line}: a formula has no value. Open the workbook and save it again."
            )
        if any(cells := ["" if cell is None else str(cell).strip() for cell in row]):
            rows.append((line, cells))
    return Sheet(rows, [], None)


def _cells(path: Path, name: str | None, data_only: bool) -> list[tuple[Any, ...]]:
    import openpyxl  # slow to import

    rows, count = [], 0
    with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:  # on styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write them wrongly
        filled = [s.title for s in book.worksheets if next(s.iter_rows(), None) is not None]
        for row in book[chosen(path, name, filled, "sheet")].iter_rows(values_only=True):
            rows.append(row)
            check_count(path, len(rows), count := count + len(row))
    return rows
