"""The tracking form's weights: the baseline, the ranges around it, and random draws."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtune.errors import InputError, nearest
from jaxtune.mpc.fields import numbers, vector
from jaxtune.mpc.tracking.definition import Definition
from jaxtune.mpc.types import TrackingWeights

NAMES = TrackingWeights._fields
FIRST_GUESS = TrackingWeights(output=1.0, move=0.01)
# With no range of the user's, draws stay within the first factor of the baseline, and the
# optimiser within the second.
_DRAWN, _ALLOWED = 1e2, 1e6


class WeightSampler(eqx.Module):
    """Log-uniform from `low` to `high`. The optimiser may go from `least` to `most`."""

    low: TrackingWeights
    high: TrackingWeights
    least: TrackingWeights
    most: TrackingWeights

    def __call__(self, key: PRNGKeyArray) -> TrackingWeights:
        def draw(key: PRNGKeyArray, low: Any, high: Any) -> jax.Array:
            ratio = jnp.where(low > 0, high / jnp.where(low > 0, low, 1), 1)
            return low * ratio ** jax.random.uniform(key, low.shape)

        return TrackingWeights._make(map(draw, jax.random.split(key, 5), self.low, self.high))


def sizes_of(d: Definition) -> TrackingWeights:
    inputs = len(d.u0)
    return TrackingWeights(len(d.tracked_outputs), inputs, inputs, inputs, len(d.integrators))


def define_weights(
    d: Definition, baseline: Any, ranges: Any
) -> tuple[TrackingWeights, WeightSampler]:
    baseline, ranges = (_by_name(*pair) for pair in (("baseline", baseline), ("search", ranges)))
    columns = []
    for name, size, guess in zip(NAMES, sizes_of(d), FIRST_GUESS, strict=True):
        own = vector(f"baseline.{name}", baseline.get(name, guess), size)
        if np.any(own < 0):
            raise InputError(f"baseline.{name} is negative. A weight is 0 or more.")
        if name in ranges:
            low, high = _range(f"search.{name}", ranges[name], size)
            own = own if name in baseline else own.clip(low, high)
            columns.append((own, low, high, low, high))
        else:
            columns.append((own, own / _DRAWN, own * _DRAWN, own / _ALLOWED, own * _ALLOWED))
    weights, *limits = map(TrackingWeights._make, zip(*columns, strict=True))
    if not any(np.any(part) for part in weights[:3]):
        raise InputError("baseline has no weight above 0, so it has no best plan. Raise one.")
    return weights, WeightSampler(*limits)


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
