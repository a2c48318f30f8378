"""Bounds that a caller may set while a controller runs, and the test that they do not cross."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtune.controllers.definition import SetPointDefinition

# A signal this many times its typical size is a fault, which would stay in a filter for good.
IMPLAUSIBLE = 1e12


def plausible_size(trim: np.ndarray, scale: np.ndarray) -> Float[np.ndarray, " k"]:
    return IMPLAUSIBLE * (np.abs(trim) + scale)


class BoundPairs(NamedTuple):
    """The two bounds on one signal at one stage, where at least one of them moves.

    A pair is sound if `lower <= upper`. A side that is fixed has the place -1, and shows in the
    range of the other side, which also leaves out what no signal could reach.
    """

    places: Int[np.ndarray, "pairs 2"]  # of the lower and the upper bound, among the signals
    ranges: Float[np.ndarray, "pairs 2"]  # the least upper bound, and the greatest lower one

    def crossed(self, signals: Float[np.ndarray, " signals"]) -> Bool[np.ndarray, " pairs"]:
        lower, upper = np.where(self.places < 0, self.ranges, signals[self.places]).T
        return (lower > upper) | (upper < self.ranges[:, 0]) | (lower > self.ranges[:, 1])


def bound_pairs(d: SetPointDefinition, sizes: dict[str, int]) -> BoundPairs:
    """`sizes` has the length of each part of the controller's vector of signals, in order."""
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    places, ranges = [np.zeros((0, 2), int)], [np.zeros((0, 2))]
    for letter, trim, scale in (("u", d.trim.u, d.u_scale), ("y", d.trim.y, d.y_scale)):
        keys, largest = (f"{letter}_min", f"{letter}_max"), plausible_size(trim, scale)
        moving = [each for each in map(d.known_signal, keys) if each is not None]
        own = np.full((max((each.stages for each in moving), default=0), len(trim), 2), -1)
        for each in moving:
            counted = starts[each.key] + np.arange(each.size).reshape(each.stages, -1)
            own[:, each.columns, keys.index(each.key)] = counted
        fixed = np.column_stack([d.without_table(key) for key in keys])
        widest = np.column_stack([-largest, largest])
        limits = np.where((own < 0) & np.isfinite(fixed), fixed, widest)
        has_moving_side = (own >= 0).any(axis=2)
        places.append(own[has_moving_side])
        ranges.append(limits[has_moving_side])
    return BoundPairs(np.concatenate(places), np.concatenate(ranges))
