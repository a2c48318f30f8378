"""The keys [baseline] and [search]: a tuned number's first value, and its range."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.assembly.refusals import refuse_unknown_key
from jaxtune.base.fields import in_order, is_by_name, numbers, vector
from jaxtune.errors import InputError

Names = tuple[list[str], list[str]]  # the labels and the symbols that a vector has entries for


class Ranges(NamedTuple):
    """Draws are from `low` to `high`. The optimiser may go from `least` to `most`."""

    baseline: Float[np.ndarray, " k"]
    low: Float[np.ndarray, " k"]
    high: Float[np.ndarray, " k"]
    least: Float[np.ndarray, " k"]
    most: Float[np.ndarray, " k"]

    @staticmethod
    def around(baseline: np.ndarray, drawn: float, allowed: float) -> "Ranges":
        """Within these factors of the baseline."""
        ends = (
            np.sort([baseline / factor, baseline * factor], axis=0) for factor in (drawn, allowed)
        )
        return Ranges(baseline, *np.concatenate(list(ends)))


def table_of(field: str, given: Any, keys: Collection[str], form: str) -> dict[str, Any]:
    """[baseline] or [search], which may also be given as the controller's own record."""
    given = given._asdict() if hasattr(given, "_asdict") else {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"{field} must be a table of {', '.join(keys)}.")
    for key in given.keys() - set(keys):
        refuse_unknown_key(f"{field}.{key}", key, keys, form)
    return dict(given)


def with_given_range(
    name: str, given: Any, usual: Ranges, names: Names, has_baseline: bool, linear: bool = False
) -> Ranges:
    """`given` is the entry of [search]. A baseline that is only a guess moves into it.

    Unless the range is `linear`, it is drawn log-uniformly.
    """
    if given is None:
        return usual
    field, size = f"search.{name}", len(usual.baseline)
    if is_by_name(given) and not set(given) <= {"min", "max", "value"}:
        parts = [
            with_given_range(
                name, own, Ranges(*(a[[i]] for a in usual)), ([], []), has_baseline, linear
            )
            for i, own in enumerate(in_order(field, given, *names, [None] * size))
        ]
        return Ranges(*map(np.concatenate, zip(*parts, strict=True)))
    if isinstance(given, Mapping):
        given = {
            end: in_order(f"{field}.{end}", value, *names, usual.baseline)
            if is_by_name(value)
            else value
            for end, value in given.items()
        }
    low, high = _range(field, given, size)
    if linear and np.any(low > high):
        raise InputError(f"{field} needs its least value first.")
    if not linear and np.any((low > high) | (np.sign(low) != np.sign(high))):
        raise InputError(
            f"{field} is drawn log-uniformly, so it needs 0 < least <= most, or for a negative "
            "gain least <= most < 0."
        )
    return Ranges(
        usual.baseline if has_baseline else usual.baseline.clip(low, high), low, high, low, high
    )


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
    return vector(field, ends[0], size), vector(field, ends[1], size)
