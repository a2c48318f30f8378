"""The key `terminal`, which both forms of MPC have."""

from typing import Any

from jaxtune.errors import InputError, finite_number
from jaxtune.keys import refuse_if_lacking

LQR = "lqr"


def terminal_weight(given: Any) -> float | str | None:
    """`LQR`, a multiple of the last stage's weight, or None for the form's default."""
    if given is None or (isinstance(given, str) and given == LQR):
        return given
    refuse_if_lacking("mpc.terminal", f"terminal {given}")
    if isinstance(given, str) or (number := finite_number("mpc.terminal", given)) < 0:
        raise InputError(f'mpc.terminal is {given!r}. Give "{LQR}", or a number that is 0 or more.')
    return number
