"""Rows of a table of units that sum up the others, such as a spreadsheet's totals and means.

The numbers decide, so the language of a label does not matter. A row is a summary if each of its
numbers is a statistic of the other rows, to the digits that it was written with, and if that is too
much to be chance. A label that stands out from the others lowers that bar.
"""

import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.files.columns import NamedTable
from jaxtune.files.names import plain

_STATISTIC = re.compile(
    r"(grand_|sub_?|overall_|sample_|fleet_)?(mean|average|avg|median|(grand_?)?totals?|sum|count|"
    r"std?_?dev(iation)?|std|standard_(deviation|error)|sd|sigma|var(iance)?|cv|range|"
    r"mittelwert|summe|moyenne|somme|promedio)(_(value|of_\w+))?"
)
_EXTREMES = ("min", "minimum", "max", "maximum")
_LAST_ROWS = 10
_MOST_NAMED_ROWS = 100
# A row is a summary if a real unit has at most this chance of matching as well: where its label is
# like the others, where the labels tell nothing, and where it stands apart.
_LIKE_OTHERS, _UNKNOWN, _APART = 2e-3, 0.1, 0.5
_WORST_ROUNDING = 0.05  # a number with one digit may still be meant exactly

Values = Float[np.ndarray, "units columns"]


def refuse_summaries(table: NamedTable, columns: list[int], labels: list[int]) -> list[str]:
    """`labels` are the columns of text. Returns notes on units that are named like a statistic."""
    named = {
        row: cells[column]
        for row, (_, cells) in enumerate(table.rows)
        for column in (*labels[:2], 0)
        if _STATISTIC.fullmatch(plain(cells[column]))
    }
    for row, label in named.items():
        if not table.has_row_of_numbers(row, columns):
            raise _refusal(table, row, label)
    values, count = table.numbers(columns), len(table.rows)
    if count < 3:
        return []
    last_rows = range(max(2, count - _LAST_ROWS), count)
    for row in sorted({0, *last_rows, *list(named)[:_MOST_NAMED_ROWS]}):
        label = named.get(row) or (table.rows[row][1][labels[0]] if labels else "")
        rounding = _rounding([table.rows[row][1][column] for column in columns], values[row])
        is_named = row in named or plain(label) in _EXTREMES
        if _sums_up(values, row, rounding, is_named, _bar(table, row, labels)):
            raise _refusal(table, row, label)
    return [
        f"line {table.rows[row][0]}, '{label}', is read as a unit"
        for row, label in list(named.items())[:3]
    ]


def _refusal(table: NamedTable, row: int, label: str) -> InputError:
    return InputError(
        f"{table.path}, line {table.rows[row][0]}: the row {repr(label) if label else 'there'} "
        "sums up the others, and is not a unit. Remove it, or put # before it. If it is a real "
        "unit, give it a label like the others, and make it the second row."
    )


def _rounding(cells: list[str], values: np.ndarray) -> Float[np.ndarray, " columns"]:
    """Half of the last digit that each number was written with."""
    exponents = [Decimal(cell.replace(",", ".")).as_tuple().exponent for cell in cells]
    half_digit = 0.5 * 10.0 ** np.clip(np.array(exponents, float), -300, 300)
    return np.minimum(half_digit, _WORST_ROUNDING * np.abs(values)) + 1e-12 * np.abs(values)


def _bar(table: NamedTable, row: int, labels: list[int]) -> float:
    """A row stands apart by a blank line, or by a label that breaks the pattern of the others."""
    if row and table.rows[row][0] > table.rows[row - 1][0] + 1:
        return _APART
    if not labels:
        return _UNKNOWN
    others = table.rows[max(0, row - 1000) : row] if row else table.rows[1:1000]
    patterns = {_pattern(cells[labels[0]]) for _, cells in others}
    if _pattern(label := table.rows[row][1][labels[0]]) in patterns:
        return _LIKE_OTHERS
    return _APART if len(patterns) == 1 or not label else _UNKNOWN


def _pattern(label: str) -> str:
    """`SN-104` and `SN-97` have the same one. So do `A` and `B`."""
    return re.sub(r"\d+", "0", re.sub(r"(?<![^\W\d])[A-Za-z](?![^\W\d])", "A", label))


def _sums_up(values: Values, row: int, rounding: np.ndarray, is_named: bool, bar: float) -> bool:
    own = values[row]
    for others in _groups_above(values, row, is_named or bar > _LIKE_OTHERS):
        matches = np.abs(_statistics(others) - own) <= rounding
        if is_named:
            if np.all(matches.any(axis=0)) or (row and matches[0].any()):
                return True
            continue
        # A first row that is the mean may well be the nominal unit.
        is_usual = np.all(matches[: 2 if row else 1].any(axis=0))
        is_rare = row and bar == _APART and np.any(matches.all(axis=1))
        is_copy = np.any(np.all(others == own, axis=1))
        if (is_usual or is_rare) and not is_copy and _chance(others, own, rounding) <= bar:
            return True
    return False


def _chance(others: Values, own: np.ndarray, rounding: np.ndarray) -> float:
    """Roughly, that a real unit matches. Few lie outside the range of the others."""
    is_inside = (others.min(axis=0) <= own) & (own <= others.max(axis=0))
    room = np.where(is_inside, np.ptp(others, axis=0), 10 * np.abs(own))
    return float(np.prod(np.where(room > 0, np.minimum(2 * rounding / (room + 1e-300), 0.5), 1)))


def _groups_above(values: Values, row: int, may_be_subtotal: bool) -> Iterator[Values]:
    """All the rows above, or below the first; and for a subtotal, the run that sums to it."""
    if row != 1:
        yield values[:row] if row else values[1:]
    if may_be_subtotal and row > 2:
        sums = np.cumsum(values[:row][::-1], axis=0)[1:]
        misfit = np.abs(sums - values[row]) / (np.abs(values[row]) + 1e-300)
        if misfit.max(axis=1).min() < _WORST_ROUNDING:
            yield values[row - 2 - misfit.max(axis=1).argmin() : row]


def _statistics(others: Values) -> Float[np.ndarray, "statistics columns"]:
    """The sum and the mean come first."""
    mean, spreads = others.mean(axis=0), [others.std(axis=0, ddof=ddof) for ddof in (0, 1)]
    found = [others.sum(axis=0), mean, *spreads, *np.square(spreads)]
    found += [function(others, axis=0) for function in (np.median, np.min, np.max, np.ptp)]
    found += [spreads[1] / np.sqrt(len(others)), np.full(len(mean), len(others))]
    with np.errstate(all="ignore"):
        return np.array([*found, spreads[1] / mean, 100 * spreads[1] / mean])
