"""The errors and the warning that jaxtune raises, and checks of plain numbers."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import numpy as np


def printable(text: str) -> str:
    """Control characters spelt out, so that a user's text cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


# The default form of MPC has no set-points, which surprises newcomers.
SET_POINTS = 'A set-point is scenario.reference, which an MPC has with form = "tracking".'


class InputError(ValueError):
    """Bad input. The message names the field and the fix."""

    def __str__(self) -> str:
        return printable(super().__str__())


class SavedRunError(InputError):
    """A saved run cannot be read, resumed or written. What is on disk is left as it was."""


class SimulationError(RuntimeError):
    """A simulator raised an exception at sample `index`, or a control step could not be solved.

    The `message` says which. From `tune`, `result` holds the samples that had finished.
    """

    def __init__(self, message: str, index: int | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.index, self.result = index, result


class JaxtuneWarning(UserWarning):
    """A result needs care, or the fast path is out of reach."""


@contextmanager
def blamed_on(place: str, about: str = "") -> Iterator[None]:
    """Put the `place`, if there is one, before each message that has the word `about`."""
    try:
        yield
    except InputError as error:
        if not place or about not in str(error):
            raise
        raise InputError(f"{place}: {error}") from None


@contextmanager
def renamed(table: str, new_name: str, keys: Collection[str] | None = None) -> Iterator[None]:
    """For checks that serve two tables: `table.key` in a message becomes `new_name.key`."""

    def with_new_name(found: re.Match) -> str:
        return f"{new_name}.{found[1]}" if keys is None or found[1] in keys else found[0]

    try:
        yield
    except InputError as error:
        raise InputError(re.sub(rf"\b{table}\.(\w+)", with_new_name, str(error))) from None


def nearest(word: str, known: Collection[str]) -> str:
    """A sentence that suggests what was meant."""
    by_lower_case = {name.lower(): name for name in known}
    match = get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    if match:
        return f"Did you mean '{by_lower_case[match[0]]}'?"
    return f"Choose from: {', '.join(known)}."


def one_of(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} is {value!r}. Choose from: {', '.join(known)}.")
    return value


def finite_number(name: str, value: Any) -> float:
    array = np.asarray(value) if not isinstance(value, list) else np.asarray(None)
    if array.size != 1 or array.dtype.kind not in "iuf" or not math.isfinite(array.item()):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return float(array.item())


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    return number


def probability(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {number:g}. 5% is 0.05.")
    return number


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    exact = isinstance(value, int | np.integer) and not isinstance(value, bool)
    number = int(value) if exact else finite_number(name, value)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value}.")
    return int(number)
