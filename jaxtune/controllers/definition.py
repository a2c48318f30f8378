"""What every controller that follows set-points knows of its signals: their bounds and sizes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import namespace
from jaxtune.base.fields import (
    check_bounds,
    index_of,
    label,
    positive_vector,
    rate_limits,
    vector,
)
from jaxtune.errors import InputError
from jaxtune.plants.interface import Trim
from jaxtune.plants.named_model import NamedModel
from jaxtune.scenarios.known_signals import NO_BOUND, KnownSignal

Keywords = Mapping[str, Any]  # of a controller, as a user gave them


@dataclass(frozen=True, eq=False, kw_only=True)
class SetPointDefinition:
    dt: float
    trim: Trim
    labels: dict[str, list[str]]
    symbols: dict[str, list[str]]
    measured_outputs: list[int]
    tracked_outputs: list[int]
    u_min: Float[np.ndarray, " m"]
    u_max: Float[np.ndarray, " m"]
    slew_min: Float[np.ndarray, " m"]
    slew_max: Float[np.ndarray, " m"]
    y_min: Float[np.ndarray, " p"]
    y_max: Float[np.ndarray, " p"]
    u_scale: Float[np.ndarray, " m"]
    y_scale: Float[np.ndarray, " p"]
    # These come from the scenarios, once their tables are read. The last two are the first one's.
    known: tuple[KnownSignal, ...] = ()
    u0: Any = None
    steps: int = 0

    @property
    def slew(self) -> Float[np.ndarray, " m"]:
        """The largest change of each input in a step, either way."""
        return np.maximum(-self.slew_min, self.slew_max)

    def sizes(self, length: str) -> str:
        """For the summary."""
        raise NotImplementedError

    def known_signal(self, key: str) -> KnownSignal | None:
        return next((each for each in self.known if each.key == key), None)

    def without_table(self, key: str) -> Float[np.ndarray, " k"]:
        """What holds where a scenario's table of this `key` does not."""
        return getattr(self, key)

    def default_of(self, signal: KnownSignal) -> Float[np.ndarray, " size"]:
        values = self.without_table(signal.key)[np.array(signal.columns)]
        return namespace(values).tile(values.clip(-NO_BOUND, NO_BOUND), signal.stages)


def shared_fields(given: Keywords, named: NamedModel) -> dict[str, Any]:
    """Those of a `SetPointDefinition` that every such controller reads alike."""
    trim = named.model.trim

    def numbers_of(key: str, default: float) -> np.ndarray:
        value = default if given.get(key) is None else given[key]
        size = len(trim.y if key[0] == "y" else trim.u)
        if key.endswith("scale"):
            return positive_vector(key, value, size)
        return vector(key, value, size, infinite=True)

    found = {
        key: numbers_of(key, -np.inf if key.endswith("min") else np.inf)
        for key in ("u_min", "u_max", "y_min", "y_max")
    }
    found |= {key: numbers_of(key, 1.0) for key in ("u_scale", "y_scale")}
    check_bounds(**{x: (found[f"{x}_min"], found[f"{x}_max"]) for x in "yu"})
    rates = [
        numbers_of("slew", np.inf),
        numbers_of("slew_min", -np.inf),
        numbers_of("slew_max", np.inf),
    ]
    found["slew_min"], found["slew_max"] = rate_limits(*rates)
    measured = chosen_signals("measured_outputs", "output", given, named, list(range(len(trim.y))))
    if not measured:
        raise InputError(
            f"{label('measured_outputs')} is empty. List those that the controller sees."
        )
    names = {"labels": named.labels, "symbols": named.symbols}
    return found | names | {"dt": named.dt, "trim": trim, "measured_outputs": measured}


def chosen_signals(
    key: str, kind: str, given: Keywords, named: NamedModel, default: list[int]
) -> list[int]:
    if (value := given.get(key)) is None:
        return default
    items = value if isinstance(value, list | tuple | np.ndarray) else [value]
    found = [index_of(label(key), item, named.labels[kind], named.symbols[kind]) for item in items]
    if len(set(found)) < len(found):
        raise InputError(f"{label(key)} repeats a signal. List each once.")
    return found
