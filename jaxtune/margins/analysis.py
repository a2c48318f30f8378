"""Stability, peaks of the sensitivity, and noise gains, for a batch of linear loops."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtune.linalg.stability import ROUNDING, are_within_circle
from jaxtune.margins import multiloop, poles, sweep
from jaxtune.margins.loops import Channels, Loops, rows_of, without_idle_states
from jaxtune.margins.realisation import in_state_space
from jaxtune.margins.sensitivity import FromClosedLoop, FromOpenLoop, Responses
from jaxtune.plants.open_loop import StateSpace

GRID_POINTS = 128
_MOST_NUMBERS = 2**17  # in one array, so that it stays in the processor's cache
_LEAST_LAG, _LONG_DELAY = 6, 300  # steps
_RADIUS_UNKNOWN = 1.01  # of an unstable loop with a long delay, to rank it by
# The sweep has split a cell this far only if a pole may be within 1e-6 of the unit circle.
_MARGINAL_CELL = 1e-5
# And this far if one may lie between that circle and the slightly larger one that it follows.
_UNRESOLVED_CELL = 1e-8


class Wanted(NamedTuple):
    """What to find of each loop, beyond whether it is stable."""

    margins: Bool[np.ndarray, " loops"]
    pole: Bool[np.ndarray, " loops"]
    pole_if_unstable: bool = False
    fine: bool = True  # a finer grid and polished peaks, which are smooth enough to optimise
    rounding: float = ROUNDING  # of the loops' matrices
    multiloop: Any = False  # for all loops or for each, and only where the margins are wanted


class Analysis(NamedTuple):
    """NaN where it was not wanted. The gains of an unstable loop are infinite."""

    stable: Bool[np.ndarray, " loops"]
    radius: Float[np.ndarray, " loops"]
    # For each channel: `max |S|`, `max |S - 1/2|`, and the noise's H2 norm into it or from it.
    gains: Float[np.ndarray, "loops 3 channels"]
    multiloop: Float[np.ndarray, " loops"]  # `max mu(S - I/2)`
    # These say where the values came from, which their derivatives need.
    pole_angle: Float[np.ndarray, " loops"]
    peak_frequencies: Float[np.ndarray, "loops 2 channels"]
    multiloop_frequency: Float[np.ndarray, " loops"]
    grid: Float[np.ndarray, "loops 0_or_GRID_POINTS+1"]


def analysed(loops: Loops, channels: Channels, wanted: Wanted, with_grid: bool = False) -> Analysis:
    """A loop with NaN in it, as where a simulation has diverged, counts as unstable."""
    finite, together = loops.are_finite(), wanted.margins & wanted.multiloop
    found = Analysis(
        stable=np.zeros(loops.size, bool),
        radius=np.where(finite, np.nan, np.inf),
        gains=np.full((loops.size, 3, channels.size), np.nan),
        multiloop=np.full(loops.size, np.nan),
        multiloop_frequency=np.ones(loops.size),
        pole_angle=np.zeros(loops.size),
        peak_frequencies=np.ones((loops.size, 2, channels.size)),
        grid=np.tile(np.linspace(0, np.pi, (GRID_POINTS + 1) * with_grid), (loops.size, 1)),
    )
    if len(rows := np.flatnonzero(finite)):
        some, part = loops.take(rows), rows_of(found, rows)
        some = some._replace(controllers=without_idle_states(some.controllers))
        of_some = wanted._replace(
            margins=wanted.margins[rows], pole=wanted.pole[rows], multiloop=together[rows]
        )
        with np.errstate(all="ignore"):
            _fill(part, some, channels, of_some)
        for whole, values in zip(found, part, strict=True):
            whole[rows] = values
    found.gains[wanted.margins & ~found.stable] = np.inf
    found.multiloop[together & ~found.stable] = np.inf
    return found


def _fill(found: Analysis, loops: Loops, channels: Channels, wanted: Wanted) -> None:
    needs_pole, lacks_gains = wanted.pole.copy(), wanted.margins.copy()
    resolution = sweep.FINE if wanted.fine else sweep.COARSE
    has_delays = not isinstance(loops.plants, StateSpace)
    delays = np.max(getattr(loops.plants, "delay", np.zeros((loops.size, 1))), axis=1)
    is_long = delays > _LONG_DELAY

    def decide_by_phase(rows: Int[np.ndarray, " n"], each: sweep.Sweep) -> None:
        """By the argument principle, each pole outside the circle turns `chi` by -pi."""
        found.stable[rows] = np.abs(each.phase_change) < np.pi / 2
        is_marginal = ~found.stable[rows] & (each.narrowest_cell < _MARGINAL_CELL)
        is_marginal |= (delays[rows] <= _LEAST_LAG) & (each.narrowest_cell < _UNRESOLVED_CELL)
        is_doubtful = is_marginal | ~each.is_resolved
        # With a long delay the eigenvalues take too long, so a doubt counts against the loop.
        needs_pole[rows] |= is_doubtful & ~is_long[rows]
        found.stable[rows] &= each.is_resolved

    if has_delays:
        undecided = ~wanted.margins & ~wanted.pole
        for rows, _, each in _sweeps(FromOpenLoop, loops, undecided, None, sweep.FOR_STABILITY):
            decide_by_phase(rows, each)
    else:
        states = loops.plants.A.shape[1] + loops.controllers.A.shape[1]
        for block in _blocks(np.arange(loops.size), states**2):
            matrices = poles.closed_loop_matrices(loops.take(block))
            found.stable[block] = poles.are_stable(matrices, wanted.rounding)
        lacks_gains &= found.stable

    if channels.at_measurements:  # under state feedback the closed loop is no larger
        for rows, responses, each in _sweeps(
            FromOpenLoop, loops, lacks_gains.copy(), channels, resolution
        ):
            lacks_gains[rows] = ~_note_gains(found, rows, responses, each, wanted)
            if has_delays:
                decide_by_phase(rows, each)

    is_unstable = wanted.pole_if_unstable & ~found.stable
    needs_pole |= is_unstable & ~is_long
    found.radius[is_unstable & is_long] = _RADIUS_UNKNOWN
    for rows, group in in_state_space(loops, np.flatnonzero(needs_pole)):
        dominant = poles.dominant_poles(matrices := poles.closed_loop_matrices(group))
        found.radius[rows], found.pole_angle[rows] = np.abs(dominant), np.angle(dominant)
        found.stable[rows] = are_within_circle(matrices, np.abs(dominant), wanted.rounding)

    for rows, group in in_state_space(loops, np.flatnonzero(lacks_gains & found.stable)):
        every = np.ones(group.size, bool)
        for some, responses, each in _sweeps(FromClosedLoop, group, every, channels, resolution):
            _note_gains(found, rows[some], responses, each, wanted)


def _blocks(chosen: Int[np.ndarray, " n"], numbers_each: int) -> list[np.ndarray]:
    size = max(1, _MOST_NUMBERS // numbers_each)
    return [chosen[first : first + size] for first in range(0, len(chosen), size)]


def _sweeps(
    method: Any,
    loops: Loops,
    needed: Bool[np.ndarray, " loops"],
    channels: Channels | None,
    resolution: sweep.Resolution,
) -> Iterator[tuple[Int[np.ndarray, " some"], Responses, sweep.Sweep]]:
    """A loop's grid depends on that loop alone, so its batch changes no result."""
    lags, (inputs, measurements) = _longest_lags(loops), loops.controllers.D.shape[1:]
    for lag in np.unique(lags[needed]).tolist():
        grid = sweep.first_grid(lag, resolution)
        width = inputs * max(inputs, measurements, loops.plants.A.shape[-1])
        for block in _blocks(np.flatnonzero(needed & (lags == lag)), grid.size * width):
            responses = method.of(loops.take(block), channels)
            for each in sweep.sweeps(responses, grid, resolution.tolerance):
                yield block[each.loops], responses.take(each.loops), each


def _longest_lags(loops: Loops) -> Int[np.ndarray, " loops"]:
    """A plant of order `n` can hold a delay of `n` steps. They are rounded up to few values.

    A delay that only the controller has shows in `chi`, so it need only be kept from aliasing.
    """
    lags = np.full(loops.size, loops.plants.A.shape[-1])
    if not isinstance(loops.plants, StateSpace):
        lags = lags + np.max(loops.plants.delay, axis=1)
    lags = np.maximum(lags, max(_LEAST_LAG, loops.controllers.A.shape[-1] / 2))
    return np.round(_LEAST_LAG * 1.5 ** np.ceil(np.log(lags / _LEAST_LAG) / np.log(1.5))).astype(
        int
    )


def _note_gains(
    found: Analysis,
    rows: Int[np.ndarray, " n"],
    responses: Responses,
    each: sweep.Sweep,
    wanted: Wanted,
) -> Bool[np.ndarray, " n"]:
    """Returns which of them can be trusted. The H2 norm is the root mean square gain."""
    is_sound = each.is_resolved.copy()
    lowest = each.frequencies[:, 1] / 8  # as at 0 an integrator's gain is infinite

    def at(peaks: Float[np.ndarray, "2 channels n"]) -> Float[np.ndarray, "2 channels n"]:
        """Each response, at a frequency of its own."""
        peaks = np.maximum(np.abs(peaks), lowest)
        readings = responses.at(peaks.reshape(-1, len(rows)).T)
        is_sound[~np.isfinite(readings.log_chi).all(axis=1)] = False
        return np.einsum("kclkc->kcl", readings.squares[:2].reshape(*peaks.shape, *peaks.shape[:2]))

    peaks, widths = sweep.peak_frequencies(each.frequencies, each.squares[:2])
    if wanted.fine:
        around = [peaks + side * widths / 6 for side in (-1, 0, 1)]
        nearer = sweep.vertex(around, [at(points) for points in around])[0]
        peaks = np.clip(nearer, peaks - widths, peaks + widths)
    highest = np.maximum(at(peaks), each.squares[:2].max(axis=-1))
    noise = np.einsum("clp,lp->cl", each.squares[2], sweep.mean_weights(each.frequencies))
    found.gains[rows] = np.sqrt(np.concatenate([highest, noise[None]])).transpose(2, 0, 1)
    found.peak_frequencies[rows] = np.maximum(np.abs(peaks), lowest).transpose(2, 0, 1)
    if len(some := np.flatnonzero(wanted.multiloop[rows] & is_sound)):
        peak = multiloop.peaks(responses.take(some), each.frequencies[some])
        # So that it is never above the margin of one loop, whichever peak each has polished.
        found.multiloop[rows[some]] = np.maximum(peak[0], found.gains[rows[some], 1].max(axis=1))
        found.multiloop_frequency[rows[some]] = peak[1]
    if found.grid.size:
        points = each.frequencies.shape[1]
        shares = np.linspace(0.5, points - 1.5, GRID_POINTS + 1)
        found.grid[rows] = [np.interp(shares, np.arange(points), row) for row in each.frequencies]
    return is_sound
