"""What the controllers that users call at each step share: their status, and checks of signals."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.base.fields import counted, numbers
from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.controllers.interface import StepStatus
from jaxtune.controllers.moving_bounds import IMPLAUSIBLE, BoundPairs
from jaxtune.errors import InputError
from jaxtune.scenarios.known_signals import BOUND_KEYS, NO_BOUND, KnownSignal

RUNAWAY = 1e30  # an estimate from which a filter starts again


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

    def is_good(self, name: str, values: np.ndarray, largest: Any) -> bool:
        good = bool(np.all(np.abs(values) <= largest))
        if self.strict and not good:
            raise InputError(
                f"{name} holds {np.abs(values).max():g}, which is over {IMPLAUSIBLE:g} times its "
                "typical size. Check that signal, or pass strict=False to have it left out."
            )
        self.is_bad |= not good
        return good

    def or_last(self, name: str, values: np.ndarray, last: np.ndarray, largest: Any) -> np.ndarray:
        """With the `last` good value for each that is bad."""
        if self.is_good(name, values, largest):
            return values
        return np.where(np.abs(values) <= largest, values, last)

    def uncrossed(
        self, pairs: BoundPairs, signals: dict[str, np.ndarray], last: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """With the `last` values for both of two bounds that cross."""
        if not len(pairs.places):
            return signals
        flat, ends = np.concatenate([*signals.values()]), np.cumsum([*map(len, signals.values())])
        places = pairs.places[pairs.crossed(flat)]
        if not len(places := places[places >= 0]):
            return signals
        if self.strict:
            key = list(signals)[np.searchsorted(ends, places[0], side="right")]
            raise InputError(
                f"{key} is {flat[places[0]]:g}, which crosses the other bound or leaves no room. "
                f"Keep {key[0]}_min at most {key[0]}_max."
            )
        self.is_bad = True
        flat[places] = np.concatenate([last[key] for key in signals])[places]
        return dict(zip(signals, np.split(flat, ends[:-1]), strict=True))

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
