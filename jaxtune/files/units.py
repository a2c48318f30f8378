"""A table of measured units: a row for each unit, and a column for each parameter."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.files.cells import NOTES
from jaxtune.files.columns import NamedTable
from jaxtune.files.expressions import NAME
from jaxtune.files.names import identifier, plain
from jaxtune.files.summary_rows import refuse_summaries


class MeasuredUnits(NamedTuple):
    parameters: dict[str, Float[np.ndarray, " units"]]
    labels: list[str] | None  # from the first column that tells the units apart, and is not used
    notes: list[str]


def measured_units(
    table: NamedTable, used: Collection[str], defined: Collection[str]
) -> MeasuredUnits:
    """The parameters are each column that the problem has `used`, and each other one of numbers.

    A name that is not `defined` elsewhere, and heads no column, takes one that differs in case.
    """
    names = [identifier(name) for name in table.header]
    for wanted in sorted(set(used) - {*defined, *names}):
        alike = [
            name for name in names if name.casefold() == wanted.casefold() and name not in used
        ]
        if len(alike) == 1:
            names[names.index(alike[0])] = wanted

    def is_parameter(column: int, name: str) -> bool:
        is_named = NAME.fullmatch(name) and plain(name) and not NOTES.fullmatch(name)
        return name in used or bool(is_named and table.is_numeric(column))

    columns = [column for column, name in enumerate(names) if is_parameter(column, name)]
    labels = [column for column in range(len(names)) if column not in columns]
    if not columns:
        columns = [column for column in labels if table.has_numbers(column)][-1:]
        table.numbers(columns)  # which names the cell that spoils the column
        raise InputError(f"{table.path} has no column of numbers with a name. Name each one.")
    if len({names[column] for column in columns}) < len(columns):
        raise InputError(f"{table.path} has two columns of one name. Rename one.")
    in_use = [column for column in columns if names[column] in used]
    notes = refuse_summaries(table, in_use or columns, labels)
    values = table.numbers(columns).T.copy()
    parameters = dict(zip((names[column] for column in columns), values, strict=True))
    spare = [column for column in range(len(names)) if column in labels or column == 0]
    distinct = (
        cells
        for cells in (table.cells(column) for column in spare if column not in in_use)
        if all(cells) and len(set(cells)) == len(cells)
    )
    return MeasuredUnits(parameters, next(distinct, None), [*table.notes, *notes])
