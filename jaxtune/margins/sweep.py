"""A sweep over frequency that adds points to each loop's grid until no resonance can be hidden.

Every sensitivity is a polynomial over the characteristic one, `chi(z) = prod(1 - pole / z)`. At a
distance `d` from a pole, `log chi` has a curvature of about `1 / d^2`, however weakly the pole
shows in any one response. So a cell of width `h` is split until

    h^2 |(log chi)''| <= tolerance

Each grid is extended by one point at both ends, as a response is symmetric about 0 and pi.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxtune.margins.sensitivity import Readings, Responses

_SPLITS_A_ROUND = 8
_LARGE_GRID, _LARGEST_GRID = 2000, 2**21
_MOST_ROUNDS = 400
_NARROWEST_CELL = 1e-10
_FIRST_CELL = 4e-3


class Resolution(NamedTuple):
    tolerance: float
    growth: float  # of the first grid: each cell's width as a share of its frequency
    phase_step: float  # and at most this much of a delay's phase, in radians


FINE = Resolution(tolerance=0.15, growth=0.17, phase_step=0.6)
COARSE = Resolution(tolerance=0.3, growth=0.25, phase_step=0.8)
# Two poles in one cell could hide a whole turn of the phase. They give an error of at least 1.6.
FOR_STABILITY = Resolution(tolerance=1.0, growth=0.35, phase_step=0.8)


class Sweep(NamedTuple):
    """Of the `loops` that needed equally many points. The grid is sorted, and extended."""

    loops: Int[np.ndarray, " loops"]
    frequencies: Float[np.ndarray, "loops points"]
    squares: Float[np.ndarray, "0_or_3 channels loops points"]
    phase_change: Float[np.ndarray, " loops"]  # of `chi`, from 0 to pi
    narrowest_cell: Float[np.ndarray, " loops"]
    is_resolved: Bool[np.ndarray, " loops"]


@cache
def first_grid(longest_lag: int, resolution: Resolution) -> Float[np.ndarray, "1 points"]:
    """`longest_lag` is in steps. A response may ripple as fast as `z^-longest_lag` turns."""
    widest = resolution.phase_step / longest_lag
    grid = [min(_FIRST_CELL, widest) / 2]
    while grid[-1] < np.pi:
        grid.append(grid[-1] + min(max(resolution.growth * grid[-1], _FIRST_CELL), widest))
    return np.array([grid[:-1]]) * np.pi / np.mean(grid[-2:])


def sweeps(
    responses: Responses, grid: Float[np.ndarray, "1 points"], tolerance: float
) -> Iterator[Sweep]:
    readings = responses.at(grid)
    loops = np.arange(len(readings.log_chi))
    frequencies = np.repeat(grid, len(loops), axis=0)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        order = np.argsort(frequencies, axis=1)
        nodes, changes = _cells(frequencies, readings.log_chi, order)
        widths = np.diff(nodes, axis=1)
        errors = np.where(widths > _NARROWEST_CELL, _errors(widths, changes), 0)
        is_sound = np.isfinite(changes).all(axis=1) & (
            rounds_left > 0 and nodes.shape[1] < _LARGEST_GRID
        )
        goes_on = np.any(errors > tolerance, axis=1) & is_sound
        if (done := ~goes_on).any():
            ends = np.pad(order[done], ((0, 0), (1, 1)), "edge")
            phases = changes[done].imag
            yield Sweep(
                loops=loops[done],
                frequencies=nodes[done],
                squares=readings.squares[:, :, np.flatnonzero(done)[:, None], ends],
                phase_change=phases.sum(axis=1) - (phases[:, 0] + phases[:, -1]) / 2,
                narrowest_cell=widths[done].min(axis=1),
                is_resolved=is_sound[done],
            )
        if not goes_on.any():
            return
        loops, responses = loops[goes_on], responses.take(np.flatnonzero(goes_on))
        new = _new_points(nodes[goes_on], errors[goes_on])
        more = responses.at(new)
        frequencies = np.concatenate([frequencies[goes_on], new], axis=1)
        readings = Readings(
            np.concatenate([readings.log_chi[goes_on], more.log_chi], axis=1),
            np.concatenate([readings.squares[:, :, goes_on], more.squares], axis=3),
        )


def _cells(
    frequencies: np.ndarray, log_chi: np.ndarray, order: np.ndarray
) -> tuple[Float[np.ndarray, "loops points"], Complex[np.ndarray, "loops points-1"]]:
    """The extended grid, and the change of `log chi` over each of its cells."""
    nodes, values = (np.take_along_axis(a, order, axis=1) for a in (frequencies, log_chi))
    nodes = np.hstack([-nodes[:, :1], nodes, 2 * np.pi - nodes[:, -1:]])
    changes = np.diff(values, axis=1, prepend=values[:, :1].conj(), append=values[:, -1:].conj())
    changes.imag -= 2 * np.pi * np.round(changes.imag / (2 * np.pi))
    return nodes, changes


def _errors(widths: np.ndarray, changes: np.ndarray) -> Float[np.ndarray, "loops cells"]:
    """`h^2 |(log chi)''|`, from the larger change of slope at the two ends of each cell."""
    bends = np.abs(np.diff(changes * (1 / widths), axis=1))
    bends = np.pad(bends, ((0, 0), (1, 1)))
    return widths * np.maximum(bends[:, :-1], bends[:, 1:])


def _new_points(nodes: np.ndarray, errors: np.ndarray) -> Float[np.ndarray, "loops splits"]:
    """The middle of each of the worst cells. The two end cells have 0 and pi in their middles."""
    points = (nodes[:, :-1] + nodes[:, 1:]) / 2
    points[:, 0], points[:, -1] = nodes[:, 1] / 3, np.pi - (np.pi - nodes[:, -2]) / 3
    # A long delay has a large grid, and as many poles near the circle.
    splits = _SPLITS_A_ROUND if nodes.shape[1] < _LARGE_GRID else nodes.shape[1] // 16
    worst = np.argsort(-errors, axis=1)[:, :splits]
    return np.take_along_axis(points, worst, axis=1)


def vertex(
    frequencies: list[np.ndarray], squares: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Of the parabola through three values of `1 / |S|^2`, which is exact for a lone resonance."""
    (x0, x1, x2), (y0, y1, y2) = frequencies, (1 / each for each in squares)
    left, right = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    curvature = (right - left) / (x2 - x0)
    slope = left + curvature * (x1 - x0)
    shift = np.where(curvature > 0, -slope / (2 * curvature), 0)
    shift = np.where(np.isfinite(shift), shift, 0)
    return x1 + shift, y1 + slope * shift / 2


def peak_frequencies(
    frequencies: Float[np.ndarray, "loops points"], squares: Float[np.ndarray, "... loops points"]
) -> Float[np.ndarray, "2 ... loops"]:
    """Where each response is highest, between the points of the grid; and the grid's width there.

    Each high local maximum gets a parabola through its two neighbours, and the best vertex wins.
    """
    middle = squares[..., 1:-1]
    is_high = middle >= 0.8 * middle.max(axis=-1, keepdims=True)
    is_maximum = (middle >= squares[..., :-2]) & (middle >= squares[..., 2:])
    *which, point = np.nonzero(is_high & is_maximum)
    around = [frequencies[which[-1], point + i] for i in range(3)]
    places, reciprocals = vertex(around, [squares[*which, point + i] for i in range(3)])
    order = np.argsort(-np.nan_to_num(reciprocals, nan=np.inf))  # so the best is written last
    found = np.zeros((2, *squares.shape[:-1]))
    responses = tuple(index[order] for index in which)
    found[0][responses], found[1][responses] = places[order], (around[2] - around[0])[order] / 2
    return found


def mean_weights(
    frequencies: Float[np.ndarray, "loops points"],
) -> Float[np.ndarray, "loops points"]:
    """`sum(weights * f)` is the mean of `f` from 0 to pi.

    It is the trapezoidal rule less its error, `h^3 f'' / 12` for each cell. There `f''` is the mean
    of the second divided differences at the cell's two ends.
    """
    widths = np.diff(frequencies, axis=1)
    left, right = widths[:, :-1], widths[:, 1:]
    bend = (left**3 + right**3) / (12 * (left + right))  # the weight of each change of slope
    weights = np.zeros_like(frequencies)
    weights[:, 1:-1] = (left + right) / 2 + bend / left + bend / right
    weights[:, :-2] -= bend / left
    weights[:, 2:] -= bend / right
    return weights / np.pi
