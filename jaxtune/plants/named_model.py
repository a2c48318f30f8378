"""A model with its sample time and the names of its signals."""

from contextlib import suppress
from typing import NamedTuple

from jaxtune.base import fields
from jaxtune.errors import InputError
from jaxtune.plants.interface import Linear, Model, PlantFamily, Trim

LETTERS = {"state": "x", "input": "u", "disturbance": "d", "output": "y"}


class NamedModel(NamedTuple):
    """`labels` are what users read. `symbols` are the names in the equations, if there are any."""

    model: Model
    dt: float
    labels: dict[str, list[str]]
    symbols: dict[str, list[str]]
    time_unit: str | None  # of `dt`, if it was stated

    def signals_named(self, name: str) -> list[tuple[str, int]]:
        """The kind and the index of each signal that has this name."""
        found = []
        for kind, labels in self.labels.items():
            with suppress(InputError):
                found.append((kind, fields.index_of("", name, labels, self.symbols[kind])))
        return found

    def given_names(self, kind: str) -> list[list[str]]:
        """Each signal's symbol and label, without the label that it gets if it has none."""
        labels = self.labels[kind]
        pairs = zip(self.symbols[kind] or labels, labels, strict=True)
        unnamed = fields.names(kind, None, LETTERS[kind], len(labels)) == labels
        return [[] if unnamed and not self.symbols[kind] else list(pair) for pair in pairs]


def unnamed(linear: Linear, trim: Trim, dt: float) -> NamedModel:
    """From arrays alone. Its signals are called x0, u0, d0, y0, and so on."""
    labels = {
        kind: fields.names(kind, None, letter, len(values))
        for (kind, letter), values in zip(LETTERS.items(), trim, strict=True)
    }
    model = Model(PlantFamily(len(trim.x)), linear.with_disturbances, trim, {})
    return NamedModel(model, dt, labels, {kind: [] for kind in labels}, None)
