"""The tracking form's weights: the baseline, and the ranges around it."""

from typing import Any

import jax
import numpy as np

from jaxtune.assembly.ranges import Names, Ranges, table_of, with_given_range
from jaxtune.base.fields import in_order, is_by_name, numbers, vector
from jaxtune.controllers.search_space import LogUniformSampler
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import FIRST_GUESS, TrackingWeights
from jaxtune.errors import InputError

NAMES = TrackingWeights._fields
# With no range of the user's, draws stay within the first factor of the baseline, and the
# optimiser within the second.
_DRAWN, _ALLOWED = 1e2, 1e6


def define_weights(
    d: TrackingDefinition, baseline: Any, ranges: Any, points: int | None
) -> tuple[TrackingWeights, LogUniformSampler]:
    """Each weight has a row for each of the `points`, if those have weights of their own."""
    baseline = table_of("baseline", baseline, NAMES, "tracking")
    ranges = table_of("search", ranges, NAMES, "tracking")
    columns = []
    for name, guess in zip(NAMES, FIRST_GUESS, strict=True):
        names, field = _signals_of(d, name), f"baseline.{name}"
        own = baseline.get(name, guess) if names[0] else 0
        if is_by_name(own):
            own = in_order(field, own, *names, [guess] * len(names[0]))
        own, each = numbers(field, own), []
        for row in own if own.ndim == 2 and len(own) == points else [own] * (points or 1):
            row = vector(field, row[0] if points and row.shape == (1,) else row, len(names[0]))
            usual = Ranges.around(row, _DRAWN, _ALLOWED)
            each.append(with_given_range(name, ranges.get(name), usual, names, name in baseline))
        if np.any(own < 0):
            raise InputError(f"{field} is negative. A weight is 0 or more.")
        if np.any(each[0].low < 0):
            raise InputError(
                f"search.{name} is drawn log-uniformly, so it needs 0 < least <= most."
            )
        columns.append(jax.tree.map(lambda *rows: np.stack(rows), *each) if points else each[0])
    weights, *limits = map(TrackingWeights._make, zip(*columns, strict=True))
    if (
        not np.concatenate([weights.output, weights.move, weights.input], axis=-1)
        .any(axis=-1)
        .all()
    ):
        raise InputError("baseline has no weight above 0, so it has no best plan. Raise one.")
    return weights, LogUniformSampler(*limits)


def _signals_of(d: TrackingDefinition, weight: str) -> Names:
    signals = d.weighed_signals(weight)
    labels = [d.labels[kind][index] for kind, index in signals]
    return labels, [(d.symbols[kind] or d.labels[kind])[index] for kind, index in signals]
