"""A table of measured units: a row for each unit, and a column for each parameter."""

import re
from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.files.cells import NOTES
from jaxtune.files.columns import NamedTable
from jaxtune.files.expressions import NAME
from jaxtune.files.names import identifier, plain

_STATISTIC = re.compile(
    r"(grand_|sub_?|overall_|sample_|fleet_)?(mean|average|avg|median|(grand_?)?totals?|sum|count|"
    r"std?_?(dev(iation)?)?|standard_(deviation|error)|sd|sigma|var(iance)?|cv|range|"
    r"mittelwert|summe|moyenne|somme|promedio)(_(value|of_\w+))?"
)
_EXTREMES = {"min": np.min, "minimum": np.min, "max": np.max, "maximum": np.max}


def parameters_of(
    table: NamedTable, used: Collection[str], defined: Collection[str]
) -> dict[str, Float[np.ndarray, " units"]]:
    """Each column that the problem has `used`, and each other column of numbers.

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
    _refuse_named_summaries(table, labels)
    if not columns:
        columns = [column for column in labels if table.has_numbers(column)][-1:]
        table.numbers(columns)  # which names the cell that spoils the column
        raise InputError(f"{table.path} has no column of numbers with a name. Name each one.")
    if len({names[column] for column in columns}) < len(columns):
        raise InputError(f"{table.path} has two columns of one name. Rename one.")
    values = table.numbers(columns)
    _refuse_computed_summaries(table, labels, values)
    return dict(zip((names[column] for column in columns), values.T.copy(), strict=True))


def _summary(table: NamedTable, line: int, what: str) -> InputError:
    return InputError(
        f"{table.path}, line {line}: the row {what} sums up the others, and is not a unit. Remove "
        "it, or put # before it."
    )


def _refuse_named_summaries(table: NamedTable, labels: list[int]) -> None:
    for line, cells in table.rows:
        for label in dict.fromkeys(cells[column] for column in (0, *labels[:2])):
            if _STATISTIC.fullmatch(plain(label)) and label.casefold() != "st":
                raise _summary(table, line, repr(label))


def _refuse_computed_summaries(table: NamedTable, labels: list[int], values: np.ndarray) -> None:
    """Min and Max may be corners that are meant as units, and any row may happen to be the mean.

    So these count only if they have the right values, and are labelled so or set apart.
    """
    for row in range(max(2, len(values) - 10), len(values)):
        (line, cells), (line_above, cells_above) = table.rows[row], table.rows[row - 1]
        label = cells[labels[0]] if labels else ""
        lost_label = bool(labels) and not label and bool(cells_above[labels[0]])
        statistics: list[Callable[..., np.ndarray]]
        statistics = [np.mean, np.sum] if line > line_above + 1 or lost_label else []
        statistics += [_EXTREMES[plain(label)]] if plain(label) in _EXTREMES else []
        for statistic in statistics:
            if np.allclose(values[row], statistic(values[:row], axis=0), rtol=2e-3, atol=0):
                raise _summary(table, line, repr(label) if label else "there")
