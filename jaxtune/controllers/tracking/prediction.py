"""From the model and the weights to the least-distance problem of the tracking form.

Once for each problem, the moves are written as the baseline's finite-horizon feedback plus free
terms `v`. Predictions then run through a stable loop, however unstable the model. Each controller
only has to make the terms orthonormal under its own weights, which is far cheaper than a recursion.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.tracking.condensing import DenseLayout, Prediction
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.linalg.structure import poles_of

MOST_MOVES = 1000
MOST_NUMBERS = 2**25
_PLAIN_GROWTH = 1e3
_WORST_ERROR = 1e-6


def _triangular(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class Responses(NamedTuple):
    """Signals over the horizon, as functions of `(v, z)`."""

    y: Float[np.ndarray, "horizon p columns"]  # at stages 1 to N
    u: Float[np.ndarray, "horizon m columns"]
    move: Float[np.ndarray, "control_horizon m columns"]
    error: Float[np.ndarray, "horizon tracked columns"]


def responses(d: TrackingDefinition, baseline: TrackingWeights) -> Responses:
    """With `state = (estimate, measured disturbances, last input)`, each stage is

    change = root v[stage] - gain state      and 0 after the control horizon
    state  <- step state + push change
    y      = read state
    """
    (states, inputs), known = d.augmented_model.B.shape, d.augmented_model.Bd.shape[1]
    moves, size = d.control_horizon * inputs, states + known + inputs
    z = d.z_layout
    numbers = d.horizon * 3 * (len(d.trim.y) + inputs) * (moves + z.size)
    if moves > MOST_MOVES or numbers > MOST_NUMBERS:
        raise InputError(
            f"The QP is too large: {moves:,} moves, where the limit is {MOST_MOVES:,}, over "
            f"{d.horizon} stages. Shorten mpc.control_horizon or mpc.horizon."
        )
    step = np.eye(size)
    push = np.vstack([d.augmented_model.B, np.zeros((known, inputs)), np.eye(inputs)])
    step[:states] = np.hstack([d.augmented_model.A, d.augmented_model.Bd, d.augmented_model.B])
    read = np.hstack([d.augmented_model.C, d.augmented_model.Dd, np.zeros((len(d.trim.y), inputs))])
    feedback = _feedback(d, baseline, step, push, read)

    columns: np.ndarray = np.eye(moves + z.size, dtype=_precision(d))
    state = np.delete(columns[moves:], z.reference, axis=0)
    found: tuple[list, ...] = [], [], []
    for stage in range(d.horizon):
        change = 0 * state[:inputs]
        if stage < d.control_horizon:
            gain, root = feedback[stage]
            change = root @ columns[stage * inputs :][:inputs] - gain @ state
        state = step @ state + push @ change
        for signals, new in zip(found, (read @ state, state[-inputs:], change), strict=True):
            signals.append(new.astype(float))
    y, u, move = map(np.array, found)
    reference = columns[moves:][z.reference].reshape(-1, *y[0, d.tracked_outputs].shape)
    return Responses(
        y, u, move[: d.control_horizon], y[:, d.tracked_outputs] - reference.astype(float)
    )


def _precision(d: TrackingDefinition) -> type:
    """While the input is held, an unstable model's growth multiplies every rounding error."""
    radius = max(1, np.abs(poles_of(d.linear.A)).max())
    digits = (d.horizon - d.control_horizon) * np.log10(radius)
    if digits + np.log10(np.finfo(np.longdouble).eps) > np.log10(_WORST_ERROR):
        raise InputError(
            f"The model grows 1e{digits:.0f} times while its input is held, so rounding would "
            "decide the plan. Lengthen mpc.control_horizon, or shorten mpc.horizon."
        )
    return np.longdouble if 10**digits > _PLAIN_GROWTH else np.float64


def _feedback(
    d: TrackingDefinition,
    weights: TrackingWeights,
    step: np.ndarray,
    push: np.ndarray,
    read: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each free stage's gain and root, by the Riccati recursion in its square-root form."""
    inputs, size, tracked = len(d.u0), len(step), d.tracked_outputs
    least = 1e-6 * max(np.max(part) for part in (weights.output, weights.move, weights.input))
    output, move, held = (
        np.sqrt(np.maximum(part, least)) for part in (weights.output, weights.move, weights.input)
    )
    stage_cost = np.vstack(
        [
            read[tracked] * (output / d.y_scale[tracked])[:, None],
            np.eye(size)[-inputs:] * (held / d.u_scale)[:, None],
        ]
    )
    to_go, found = np.zeros((0, size)), []
    for stage in reversed(range(d.horizon)):
        to_go = np.vstack([to_go, stage_cost])
        if stage >= d.control_horizon:
            to_go = _triangular(to_go @ step)
            continue
        moving = np.pad(np.diag(move / d.u_scale), ((0, 0), (0, size)))
        upper = _triangular(np.vstack([to_go @ np.hstack([push, step]), moving]))
        root = scipy.linalg.solve_triangular(upper[:inputs, :inputs], np.eye(inputs))
        found.append((root @ upper[:inputs, inputs:], root))
        to_go = upper[inputs:, inputs:]
    return found[::-1]


def dead_stages(d: TrackingDefinition) -> Int[np.ndarray, " p"]:
    """How many of each output's first stages no move can reach."""
    response, size, dead = d.linear.B, np.abs(d.linear.B), np.zeros(len(d.trim.y), int)
    for stage in range(min(d.horizon, len(response))):
        reached = np.abs(d.linear.C @ response) > 1e-12 * (np.abs(d.linear.C) @ size)
        dead += (dead == stage) & ~reached.any(axis=1)
        response, size = d.linear.A @ response, np.abs(d.linear.A) @ size
    return np.where(dead == len(response), d.horizon, dead)


class Row(NamedTuple):
    signal: np.ndarray
    lower: float
    upper: float
    size: float
    stage: int
    slack: float = 0.0


def bounded_rows(d: TrackingDefinition, found: Responses) -> list[Row]:
    rows, dead = [], dead_stages(d)
    for stage, i in np.ndindex(found.move.shape[:2]):
        lower, upper, place = d.u_min[i] - d.trim.u[i], d.u_max[i] - d.trim.u[i], stage or -1
        if size := _size(lower, upper, d.u_scale[i]):
            rows.append(Row(found.u[stage, i], lower, upper, size, place))
        if d.slew[i] < np.inf:
            size = size or d.slew[i] or d.u_scale[i]
            rows.append(Row(found.move[stage, i], -d.slew[i], d.slew[i], size, place))
    for stage, i in np.ndindex(found.y.shape[:2]):
        lower, upper = d.y_min[i] - d.trim.y[i], d.y_max[i] - d.trim.y[i]
        size = _size(lower, upper, d.y_scale[i])
        slack_scale = d.y_scale[i] / np.sqrt(d.slack_weight)
        if stage >= dead[i] and lower > -np.inf:
            rows.append(Row(found.y[stage, i], lower, np.inf, size, stage, slack_scale))
        if stage >= dead[i] and upper < np.inf:
            rows.append(Row(found.y[stage, i], -np.inf, upper, size, stage, -slack_scale))
    return rows


def _size(lower: float, upper: float, scale: float) -> float:
    """What a row's tolerance is relative to; 0 if it has no bound."""
    levels = [abs(level) for level in (lower, upper) if np.isfinite(level)]
    return min((level for level in levels if level), default=scale) if levels else 0


def define_prediction(
    d: TrackingDefinition, baseline: TrackingWeights
) -> tuple[DenseLayout, Prediction, Limits]:
    if (dead := dead_stages(d)[d.tracked_outputs]).min() >= d.horizon:
        raise InputError(
            f"No move reaches a tracked output within mpc.horizon, which is {dead.min()} steps. "
            "Make it longer than the dead time."
        )
    found, inputs = responses(d, baseline), len(d.u0)
    moves, rows = d.control_horizon * inputs, bounded_rows(d, found)
    scaled = (
        found.error / d.y_scale[d.tracked_outputs, None],
        *(signal / d.u_scale[:, None] for signal in (found.move, found.u)),
    )
    # Of each weight's residuals, only as many as there are moves depend on the plan.
    blocks = [
        _triangular(signals[:, index])[:moves]
        for signals in scaled
        for index in range(signals.shape[1])
    ]
    blank = Row(0 * found.u[0, 0], -np.inf, np.inf, 0, d.horizon)
    rows += [blank] * (-len(rows) % 8)
    parts = (
        np.vstack(blocks),
        np.reshape([row.signal for row in rows], (-1, len(blank.signal))),
        found.u[0],
    )
    signals = np.vstack([np.pad(part, ((0, -len(part) % 8), (0, 0))) for part in parts])
    weight_of = np.repeat(np.eye(len(blocks)), [len(block) for block in blocks], axis=1)
    weight_of = np.pad(weight_of, ((0, 0), (0, len(signals) - weight_of.shape[1])))
    lower, upper, size, stage, slack = (
        np.reshape([row[1:] for row in rows], (-1, 5)).T[:, None].copy()
    )
    slack = slack[: int(slack.any())]
    shape = DenseLayout(d.horizon, inputs, moves, moves + len(slack), len(rows))
    limits = Limits(lower, upper, size, stage.astype(np.int32))
    return shape, Prediction(signals.T.copy(), weight_of, slack), limits
