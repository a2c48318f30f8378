"""The keyword `terminal`, which both forms of MPC have."""

from typing import Any

from jaxtune.base.arrays import is_traced
from jaxtune.base.fields import label
from jaxtune.errors import InputError, finite_number

LQR = "lqr"


def terminal_weight(given: Any) -> float | str | None:
    """`LQR`, a multiple of the last stage's weight, or None for the form's default."""
    if given is None or is_traced(given) or (isinstance(given, str) and given == LQR):
        return given
    if isinstance(given, str) or (number := finite_number(label("terminal"), given)) < 0:
        raise InputError(
            f'{label("terminal")} is {given!r}. Give "{LQR}", or a number that is 0 or more.'
        )
    return number
