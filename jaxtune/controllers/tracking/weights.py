"""The tracking form's weights: the baseline, the ranges around it, and random draws."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, nearest
from jaxtune.fields import in_order, is_by_name, numbers, vector
from jaxtune.problem import BuiltInSampler

NAMES = TrackingWeights._fields
FIRST_GUESS = TrackingWeights(output=1.0, move=0.01)
# With no range of the user's, draws stay within the first factor of the baseline, and the
# optimiser within the second.
_DRAWN, _ALLOWED = 1e2, 1e6


class LogUniformWeightSampler(BuiltInSampler):
    """Log-uniform from `low` to `high`. The optimiser may go from `least` to `most`."""

    low: TrackingWeights
    high: TrackingWeights
    least: TrackingWeights
    most: TrackingWeights

    def __call__(self, key: PRNGKeyArray) -> TrackingWeights:
        def draw(key: PRNGKeyArray, low: jax.Array, high: jax.Array) -> jax.Array:
            ratio = jnp.where(low > 0, high / jnp.where(low > 0, low, 1), 1)
            return low * ratio ** jax.random.uniform(key, low.shape)

        return TrackingWeights._make(map(draw, jax.random.split(key, 5), self.low, self.high))


def sizes_of(d: TrackingDefinition) -> TrackingWeights:
    inputs = len(d.u0)
    return TrackingWeights(len(d.tracked_outputs), inputs, inputs, inputs, len(d.integrators))


def define_weights(
    d: TrackingDefinition, baseline: Any, ranges: Any
) -> tuple[TrackingWeights, LogUniformWeightSampler]:
    baseline, ranges = (_by_name(*pair) for pair in (("baseline", baseline), ("search", ranges)))
    columns = []
    for name, size, guess in zip(NAMES, sizes_of(d), FIRST_GUESS, strict=True):
        labels, symbols = _signals_of(d, name)
        if is_by_name(own := baseline.get(name, guess)):
            own = in_order(f"baseline.{name}", own, labels, symbols, [guess] * size)
        own = vector(f"baseline.{name}", own, size)
        if np.any(own < 0):
            raise InputError(f"baseline.{name} is negative. A weight is 0 or more.")
        if is_by_name(ranges.get(name)) and not set(ranges[name]) <= {"min", "max", "value"}:
            each = in_order(f"search.{name}", ranges[name], labels, symbols, [None] * size)
            parts = [
                _column(name, own[[i]], given, name in baseline) for i, given in enumerate(each)
            ]
            columns.append(tuple(map(np.concatenate, zip(*parts, strict=True))))
        else:
            given = ranges.get(name)
            if isinstance(given, Mapping):
                given = {
                    end: in_order(f"search.{name}.{end}", value, labels, symbols, own)
                    if is_by_name(value)
                    else value
                    for end, value in given.items()
                }
            columns.append(_column(name, own, given, name in baseline))
    weights, *limits = map(TrackingWeights._make, zip(*columns, strict=True))
    if not any(np.any(part) for part in (weights.output, weights.move, weights.input)):
        raise InputError("baseline has no weight above 0, so it has no best plan. Raise one.")
    return weights, LogUniformWeightSampler(*limits)


def _signals_of(d: TrackingDefinition, weight: str) -> tuple[list[str], list[str]]:
    """The labels and the symbols of the signals that a weight has an entry for."""
    signals = [("input", index) for index in range(len(d.u0))]
    if weight in ("output", "drift"):
        signals = d.integrators if weight == "drift" else [("output", i) for i in d.tracked_outputs]
    labels = [d.labels[kind][index] for kind, index in signals]
    return labels, [(d.symbols[kind] or d.labels[kind])[index] for kind, index in signals]


def _column(name: str, own: np.ndarray, given: Any, is_given: bool) -> tuple[np.ndarray, ...]:
    """A weight's baseline, the range of its draws, and the optimiser's range."""
    if given is None:
        return own, own / _DRAWN, own * _DRAWN, own / _ALLOWED, own * _ALLOWED
    low, high = _range(f"search.{name}", given, len(own))
    return own if is_given else own.clip(low, high), low, high, low, high


def _by_name(field: str, given: Any) -> dict[str, Any]:
    given = (
        given._asdict() if isinstance(given, TrackingWeights) else {} if given is None else given
    )
    if not isinstance(given, Mapping):
        raise InputError(f"{field} must be a TrackingWeights, or a table of {', '.join(NAMES)}.")
    for key in given.keys() - set(NAMES):
        hint = "It belongs to the regulator form." if key in ("Q", "R") else nearest(key, NAMES)
        raise InputError(f"Unknown key '{field}.{key}'. {hint}")
    return dict(given)


def _range(field: str, given: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(given, Mapping) and set(given) in ({"value"}, {"min", "max"}):
        ends = [given.get(key, given.get("value")) for key in ("min", "max")]
    elif not isinstance(given, Mapping) and (array := numbers(field, given)).shape in ((), (2,)):
        ends = list(np.broadcast_to(array, 2))
    else:
        raise InputError(
            f"{field} must be a number to fix it, [least, most], or for each signal "
            "{ min = [...], max = [...] } or { value = [...] }."
        )
    low, high = (vector(field, end, size) for end in ends)
    if np.any((low > high) | (low < 0) | ((low == 0) & (high > 0))):
        raise InputError(f"{field} is drawn log-uniformly, so it needs 0 < least <= most.")
    return low, high
