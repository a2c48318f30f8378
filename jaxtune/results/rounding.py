"""Numbers in claims, rounded so that the printed claim follows from the exact one."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

_MOST_DECIMALS = 13  # of a percentage; beyond them a probability is rounding error


def at_most(value: float, digits: int = 6) -> str:
    """An upper bound, such as a cost that plants stay under: rounded up."""
    return _rounded(value, digits, ROUND_CEILING)


def at_least(value: float, digits: int = 6) -> str:
    """A lower bound: rounded down."""
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, rounding: str) -> str:
    if math.isfinite(value):
        value = float(Context(digits, rounding).create_decimal(repr(float(value))))
    return f"{value:.{digits}g}"


def percent(probability: float) -> str:
    """One that the user chose, such as a confidence, with all its digits."""
    return f"{_as_percentage(probability).normalize():f}%"


def percent_at_least(probability: float, goal: float = 0.0) -> str:
    """Rounded down, with the digits to show how far it is from 100%, and that it reaches `goal`."""
    exact, wanted = _as_percentage(probability), _as_percentage(goal)
    for decimals in range(2, _MOST_DECIMALS + 1):
        step = Decimal(10) ** -decimals
        shown = exact.quantize(step, ROUND_FLOOR)
        if (exact == 100 or step <= 100 - exact) and (shown >= wanted or exact < wanted):
            break
    return f"{shown:f}%"


def _as_percentage(probability: float) -> Decimal:
    return Decimal(f"{100 * probability:.{_MOST_DECIMALS}f}")
