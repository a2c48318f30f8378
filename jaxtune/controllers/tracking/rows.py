"""The rows of the tracking form's QP: each bounded signal at each stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtune.base.arrays import held_constant, is_traced, may_be_finite, namespace
from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.responses import Responses


class Rows(NamedTuple):
    """`lower <= signal + slack e <= upper`. See `Limits` for `size` and `stage`."""

    signal: Float[np.ndarray, "*rows columns"]
    lower: Any
    upper: Any
    size: Any
    stage: Any
    slack: Any = 0.0


# Rows for each stage and signal, and which of them the QP has.
_Kind = tuple[Rows, Bool[np.ndarray, "horizon k"]]


def dead_stages(d: TrackingDefinition) -> Int[np.ndarray, " p"]:
    """How many of each output's first stages no move can reach."""
    A, B, C = d.linear.A, d.linear.B, d.linear.C
    response, size, dead = B, abs(B), np.zeros(len(C), int)
    for stage in range(min(d.horizon, len(A))):
        reached = abs(C @ response) > 1e-12 * (abs(C) @ size)
        dead = dead + ((dead == stage) & ~reached.any(axis=1))
        response, size = A @ response, abs(A) @ size
    return namespace(dead).where(dead == len(A), d.horizon, dead)


def bounded_rows(d: TrackingDefinition, found: Responses) -> tuple[Rows, bool]:
    """Those on the inputs and then those on the outputs, by stage. And whether any has a slack."""
    xp, on_outputs = d.xp, _on_outputs(d, found)

    def by_stage(*groups: list[_Kind]) -> list[np.ndarray]:
        """Within a group, each signal's kinds of row stand together."""

        def table(pick: Callable[[_Kind], Any], xp: Any, *tail: int) -> np.ndarray:
            def of_group(kinds: list[_Kind]) -> np.ndarray:
                each = [xp.broadcast_to(pick(kind), (*kind[1].shape, *tail)) for kind in kinds]
                return xp.stack(each, 2).reshape(d.horizon, len(kinds) * each[0].shape[1], *tail)

            return xp.concatenate([of_group(kinds) for kinds in groups], axis=1)

        kept = table(lambda kind: kind[1], np)
        fields = [table(lambda kind: kind[0].signal, xp, found.u.shape[2])]
        fields += [table(lambda kind, i=i: kind[0][i], xp) for i in range(1, len(Rows._fields))]  # type: ignore[misc]
        return [each[kept] for each in fields]

    parts = zip(by_stage(*_on_inputs(d, found)), by_stage(on_outputs), strict=True)
    may_give = is_traced(d.softness) or d.softness > 0
    has_slack = any(np.any(kept & may_give) for _, kept in on_outputs)
    return Rows._make(xp.concatenate(pair) for pair in parts), has_slack


def outputs_of_rows(d: TrackingDefinition) -> Int[np.ndarray, " output_rows"]:
    """The output of each row that bounds one. They are the last of `bounded_rows`."""
    sides = np.column_stack([may_be_finite(_levels(d, key)) for key in ("y_min", "y_max")])
    reached = np.arange(d.horizon)[:, None] >= dead_stages(d)
    return np.nonzero(reached[:, :, None] & sides)[1]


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
    if (signal := d.known_signal(key)) is None:
        return d.without_table(key)
    levels = d.without_table(key).copy()
    levels[list(signal.columns)] = d.trim_of(signal)
    return levels


def _on_inputs(d: TrackingDefinition, found: Responses) -> tuple[list[_Kind], list[_Kind]]:
    """A held input needs no rows of its own, unless its bounds are known to move meanwhile."""
    stages = np.arange(d.horizon)
    place, is_move = np.where(stages, stages, -1)[:, None], np.isin(stages, d.move_stages)[:, None]
    has_lower, has_upper = (may_be_finite(_levels(d, key)) for key in ("u_min", "u_max"))
    lower, upper = (_levels(d, key) - d.trim.u for key in ("u_min", "u_max"))
    below, above = (found.known.get(key, np.zeros(found.u.shape)) for key in ("u_min", "u_max"))
    moves = below.any(axis=2) | above.any(axis=2)
    one_sided = moves & (is_move | ("bounds" in d.preview))
    size, rate_size = _size(lower, upper, d.u_scale), _size(d.slew_min, d.slew_max, d.u_scale)
    change = found.move[np.searchsorted(d.move_stages, stages, "right") - 1]
    rates = Rows(change, d.slew_min, d.slew_max, d.xp.where(size > 0, size, rate_size), place)
    alone = [
        (Rows(found.u - below, lower, np.inf, size, place), one_sided & has_lower),
        (Rows(found.u - above, -np.inf, upper, size, place), one_sided & has_upper),
        (Rows(found.u, lower, upper, size, place), ~moves & is_move & (has_lower | has_upper)),
        (rates, is_move & (may_be_finite(d.slew_min) | may_be_finite(d.slew_max))),
    ]
    combined = Rows(d.E @ found.u, -np.inf, d.h - d.E @ d.trim.u, abs(d.E) @ d.u_scale, place)
    return alone, [(combined, is_move & may_be_finite(d.h))]


def _on_outputs(d: TrackingDefinition, found: Responses) -> list[_Kind]:
    stages = np.arange(d.horizon)[:, None]
    has_lower, has_upper = (may_be_finite(_levels(d, key)) for key in ("y_min", "y_max"))
    lower, upper = (_levels(d, key) - d.trim.y for key in ("y_min", "y_max"))
    below, above = (found.known.get(key, 0.0) for key in ("y_min", "y_max"))
    size, slack = _size(lower, upper, d.y_scale), d.softness * d.y_scale / d.xp.sqrt(d.slack_weight)
    reached = stages >= dead_stages(d)
    if is_traced(reached):  # so the rows stay, with no bounds
        lower, upper = d.xp.where(reached, lower, -np.inf), d.xp.where(reached, upper, np.inf)
        reached = np.ones(reached.shape, bool)
    return [
        (Rows(found.y - below, lower, np.inf, size, stages, slack), reached & has_lower),
        (Rows(found.y - above, -np.inf, upper, size, stages, -slack), reached & has_upper),
    ]


def _size(lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> Float[np.ndarray, " k"]:
    """What a row's tolerance is relative to: its least level but 0, or 0 if it has no bound."""
    xp = namespace(lower, upper, scale)
    levels = abs(xp.stack([lower, upper]))
    least = xp.where(levels > 0, levels, np.inf).min(axis=0)
    size = xp.where(least < np.inf, least, scale)
    return held_constant(xp.where(xp.isfinite(levels).any(axis=0), size, 0))
