"""The rows of the tracking form's QP: each bounded signal at each stage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.responses import Responses


class Row(NamedTuple):
    """`lower <= signal + slack e <= upper`. See `Limits` for `size` and `stage`."""

    signal: Float[np.ndarray, " columns"]
    lower: float
    upper: float
    size: float
    stage: int
    slack: float = 0.0


def dead_stages(d: TrackingDefinition) -> Int[np.ndarray, " p"]:
    """How many of each output's first stages no move can reach."""
    response, size, dead = d.linear.B, np.abs(d.linear.B), np.zeros(len(d.trim.y), int)
    for stage in range(min(d.horizon, len(response))):
        reached = np.abs(d.linear.C @ response) > 1e-12 * (np.abs(d.linear.C) @ size)
        dead += (dead == stage) & ~reached.any(axis=1)
        response, size = d.linear.A @ response, np.abs(d.linear.A) @ size
    return np.where(dead == len(response), d.horizon, dead)


def bounded_rows(d: TrackingDefinition, found: Responses) -> list[Row]:
    return [*_on_inputs(d, found), *_on_outputs(d, found)]


def actuators_of(d: TrackingDefinition) -> Actuators:
    inputs, sides = len(d.trim.u), [_levels(d, "u_min"), _levels(d, "u_max")]
    shift = np.zeros((d.z_layout.size, 2 * inputs))
    for side, key in enumerate(("u_min", "u_max")):
        if (signal := d.known_signal(key)) is not None:
            present = d.place_in_z(signal).start + np.arange(len(signal.columns))
            shift[present, side * inputs + np.array(signal.columns)] = 1
    return Actuators(sides[0], sides[1], d.slew_min, d.slew_max, shift if shift.any() else None)


def _levels(d: TrackingDefinition, key: str) -> Float[np.ndarray, " k"]:
    """Of a bound. One that moves is its level plus an entry of `z`."""
    levels = d.without_table(key).copy()
    if (signal := d.known_signal(key)) is not None:
        levels[list(signal.columns)] = d.trim_of(signal)
    return levels


def _on_inputs(d: TrackingDefinition, found: Responses) -> Iterator[Row]:
    """A held input needs no rows of its own, unless its bounds are known to move meanwhile."""
    lowest, highest = (_levels(d, key) - d.trim.u for key in ("u_min", "u_max"))
    below, above = (found.known.get(key, 0 * found.u) for key in ("u_min", "u_max"))
    for stage, u in enumerate(found.u):
        place, is_move = stage or -1, stage in d.move_stages
        for i, (lower, upper) in enumerate(zip(lowest, highest, strict=True)):
            size = _size(lower, upper, d.u_scale[i])
            if below[stage, i].any() or above[stage, i].any():
                if lower > -np.inf and (is_move or "bounds" in d.preview):
                    yield Row(u[i] - below[stage, i], lower, np.inf, size, place)
                if upper < np.inf and (is_move or "bounds" in d.preview):
                    yield Row(u[i] - above[stage, i], -np.inf, upper, size, place)
            elif size and is_move:
                yield Row(u[i], lower, upper, size, place)
            fall, rise = d.slew_min[i], d.slew_max[i]
            if is_move and (own_size := _size(fall, rise, d.u_scale[i])):
                move = found.move[d.move_stages.index(stage), i]
                yield Row(move, fall, rise, size or own_size, place)
        for row, level in zip(d.E, d.h - d.E @ d.trim.u, strict=True):
            if is_move and level < np.inf:
                yield Row(row @ u, -np.inf, level, np.abs(row) @ d.u_scale, place)


def _on_outputs(d: TrackingDefinition, found: Responses) -> Iterator[Row]:
    lowest, highest = (_levels(d, key) - d.trim.y for key in ("y_min", "y_max"))
    below, above = (found.known.get(key, 0 * found.y) for key in ("y_min", "y_max"))
    slack_scale, dead = d.softness * d.y_scale / np.sqrt(d.slack_weight), dead_stages(d)
    for stage, i in np.ndindex(found.y.shape[:2]):
        y, lower, upper = found.y[stage, i], lowest[i], highest[i]
        size = _size(lower, upper, d.y_scale[i])
        if stage >= dead[i] and lower > -np.inf:
            yield Row(y - below[stage, i], lower, np.inf, size, stage, slack_scale[i])
        if stage >= dead[i] and upper < np.inf:
            yield Row(y - above[stage, i], -np.inf, upper, size, stage, -slack_scale[i])


def _size(lower: float, upper: float, scale: float) -> float:
    """What a row's tolerance is relative to; 0 if it has no bound."""
    levels = [abs(level) for level in (lower, upper) if np.isfinite(level)]
    return min((level for level in levels if level), default=scale) if levels else 0
