"""What the controllers that users call at each step share: their status, and checks of signals."""

from enum import IntEnum
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.errors import InputError
from jaxtune.fields import counted, numbers
from jaxtune.scenarios.known_signals import BOUND_KEYS, NO_BOUND, KnownSignal

# A signal this many times its typical size is a fault, which would stay in a filter for good.
IMPLAUSIBLE = 1e12
RUNAWAY = 1e30  # an estimate from which a filter starts again


class StepStatus(IntEnum):
    """How a controller's step went. The exported code returns the same numbers.

    The `value` is `FINE`; `SOFTENED` if bounds had to give way; `BAD_MEASUREMENT` if a signal was
    not a usable number, and was left out; or `NO_SOLUTION` if the last input was held.
    """

    FINE = 0
    SOFTENED = 1
    BAD_MEASUREMENT = 2
    NO_SOLUTION = 3


def plausible_size(trim: np.ndarray, scale: np.ndarray) -> Float[np.ndarray, " k"]:
    return IMPLAUSIBLE * (np.abs(trim) + scale)


class SignalReader:
    """Reads the signals of one call. Unless it is `strict`, it only notes a bad value."""

    def __init__(self, strict: bool) -> None:
        self.strict, self.is_bad = strict, False

    def _numbers(self, name: str, given: Any) -> np.ndarray:
        is_real = isinstance(given, float) or np.asarray(given).dtype.kind == "f"
        if self.strict or not is_real:
            return numbers(name, given, infinite=name in BOUND_KEYS)
        return np.array(given, float)

    def sensors(self, name: str, given: Any, size: int) -> Float[np.ndarray, " size"]:
        """One number cannot stand for several sensors."""
        values = self._numbers(name, given)
        if values.size != size or values.ndim > 1:
            found = f"shape {values.shape}" if values.ndim > 1 else counted(number=values.size)
            raise InputError(f"{name} has {found}. Give {size}: one for each signal.")
        return values.reshape(size)

    def rows(
        self, name: str, given: Any, width: int, first: int, stages: int
    ) -> Float[np.ndarray, "stages width"]:
        """From a value for each signal; or with preview from rows, of which the last one holds."""
        rows, has_preview = self._numbers(name, given), first + stages > 1
        if rows.ndim < 2 and rows.size in (1, width):
            rows = np.broadcast_to(rows, (1, width))
        if rows.shape[1:] != (width,) or not len(rows) or (len(rows) > 1 and not has_preview):
            wanted = f"rows of {width}" if has_preview else f"one number or {width}"
            raise InputError(f"{name} has shape {rows.shape}. Give {wanted}.")
        return rows[np.minimum(first + np.arange(stages), len(rows) - 1)]

    def known(
        self, d: SetPointDefinition, signal: KnownSignal, given: Any
    ) -> Float[np.ndarray, " size"]:
        """`given` has a row for this step, and then for each coming one."""
        default = d.without_table(signal.key)
        given = default if given is None else given
        rows = self.rows(signal.key, given, len(default), signal.first, signal.stages)
        return rows[:, signal.columns].clip(-NO_BOUND, NO_BOUND).ravel()

    def is_good(self, values: np.ndarray, largest: Any) -> bool:
        good = self.strict or bool(np.all(np.abs(values) <= largest))
        self.is_bad |= not good
        return good

    def or_last(self, values: np.ndarray, last: np.ndarray, largest: Any) -> np.ndarray:
        """With the `last` good value for each that is bad."""
        if self.is_good(values, largest):
            return values
        return np.where(np.abs(values) <= largest, values, last)

    def status(self, softened: bool, solved: bool = True) -> StepStatus:
        """The gravest that applies."""
        return StepStatus(3 if not solved else 2 if self.is_bad else int(softened))


def refuse_untold(d: SetPointDefinition, tables: dict[str, Any]) -> None:
    for key, value in tables.items():
        if value is not None and d.known_signal(key) is None:
            raise InputError(
                f"This controller takes no {key}, as no scenario of its problem has a table of it."
            )


def present_bounds(
    d: SetPointDefinition, known: dict[str, Float[np.ndarray, " size"]]
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """On the input, from the values of each `KnownSignal`."""
    sides = {"u_min": d.u_min.copy(), "u_max": d.u_max.copy()}
    for key, side in sides.items():
        if (signal := d.known_signal(key)) is not None:
            side[list(signal.columns)] = known[key][: len(signal.columns)]
    return sides["u_min"], sides["u_max"]
