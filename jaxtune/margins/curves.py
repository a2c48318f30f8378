"""The sensitivity over frequency, for a plot."""

from typing import Any

import numpy as np

from jaxtune.margins.analysis import Wanted, analysed
from jaxtune.margins.loops import Channels, Loops, without_idle_states
from jaxtune.margins.realisation import in_state_space
from jaxtune.margins.sensitivity import FromClosedLoop

_POINTS = 300
_DECADES_BELOW_SLOWEST_POLE = 1.0
_LOWEST_FREQUENCY = 1e-6


def sensitivity_ranges(loops: Loops, channels: Channels) -> dict[str, Any]:
    """The least, median and most of each channel's `|S|` over the loops that are stable."""
    every = np.ones(loops.size, bool)
    found = analysed(loops, channels, Wanted(every, every))
    counts = {"loops": loops.size, "unstable": int(np.sum(~found.stable))}
    if not len(stable := np.flatnonzero(found.stable)):
        return counts
    slowest = np.median(1 - found.radius[stable]) / 10**_DECADES_BELOW_SLOWEST_POLE
    grid = np.geomspace(np.clip(slowest, _LOWEST_FREQUENCY, 1e-2), np.pi, _POINTS)
    # So that no grid can miss the highest peak.
    highest = stable[found.gains[stable, 0].argmax(axis=0)]
    peaks = found.peak_frequencies[highest, 0, np.arange(channels.size)]
    grid = np.union1d(grid, peaks.clip(grid[0], np.pi))
    loops = loops._replace(controllers=without_idle_states(loops.controllers))
    squares = [
        FromClosedLoop.of(group, channels).at(grid[None]).squares[0]
        for _, group in in_state_space(loops, stable)
    ]
    ranges = np.quantile(np.sqrt(np.concatenate(squares, axis=1)), [0, 0.5, 1], axis=1)
    return counts | {"frequencies": grid, "ranges": ranges}
