"""The tracking form's signals over the horizon, as linear functions of the plan and of `z`.

Once for each problem, the moves are written as the baseline's finite-horizon feedback plus free
terms `v`. Predictions then run through a stable loop, however unstable the model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import held_constant, namespace
from jaxtune.base.fields import label
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.steady_state import steady_target
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.linalg.structure import poles_of

MOST_MOVES = 1000
MOST_NUMBERS = 2**25
_PLAIN_GROWTH = 1e3
_WORST_ERROR = 1e-6


def triangular(matrix: np.ndarray) -> np.ndarray:
    """`R` with `R' R = matrix' matrix`."""
    return namespace(matrix).linalg.qr(matrix, mode="r")


class Responses(NamedTuple):
    """The last axis is `(v, z)`."""

    y: Float[np.ndarray, "horizon p columns"]  # at stages 1 to N
    u: Float[np.ndarray, "horizon m columns"]
    move: Float[np.ndarray, "control_horizon m columns"]
    error: Float[np.ndarray, "horizon tracked columns"]
    input_error: Float[np.ndarray, "horizon m columns"]  # from the target
    terminal: Float[np.ndarray, "0_or_n+m columns"]  # see `TerminalCost`
    # By their keys. A column that the controller is not told is zero.
    known: dict[str, Float[np.ndarray, "horizon k columns"]]


def refuse_large_qp(d: TrackingDefinition, numbers: int) -> None:
    if (moves := d.control_horizon * len(d.trim.u)) > MOST_MOVES or numbers > MOST_NUMBERS:
        raise InputError(
            f"The QP is too large: {moves:,} moves, where the limit is {MOST_MOVES:,}, over "
            f"{d.horizon} stages. Shorten {label('control_horizon')} or {label('horizon')}."
        )


def responses(d: TrackingDefinition, baseline: TrackingWeights) -> Responses:
    """With `state = (estimate, measured disturbances, last input)`, each stage is

    change = root v[move] - gain state      and 0 where the input is held
    state  <- step state + push change      with any preview of the disturbances put in
    y      = read state
    """
    (A, B, Bd, C, Dd), z, outputs = d.augmented_model, d.z_layout, len(d.trim.y)
    moves = d.control_horizon * z.inputs
    refuse_large_qp(d, d.horizon * 3 * (outputs + z.inputs) * (moves + z.size))
    xp, size = d.xp, z.states + z.disturbances + z.inputs
    step = xp.vstack([xp.hstack([A, Bd, B]), np.eye(size)[z.states :]])
    push = xp.vstack([B, np.zeros((z.disturbances, z.inputs)), np.eye(z.inputs)])
    read = xp.hstack([C, Dd, np.zeros((outputs, z.inputs))])
    # Any feedback spans the same plans, so this one needs no derivative.
    feedback = _feedback(d, baseline, *map(held_constant, (step, push, read)))

    v, of_z = np.split(np.eye(moves + z.size), [moves])
    known = _known_signals(d, of_z)
    state = np.vstack([of_z[z.estimate], of_z[z.disturbance], of_z[z.last_input]])
    state = state.astype(_precision(d))
    found: tuple[list, ...] = [], [], []
    for stage in range(d.horizon):
        change = 0 * state[: z.inputs]
        if stage in feedback:
            (gain, root), first = feedback[stage], d.move_stages.index(stage) * z.inputs
            change = root @ v[first:][: z.inputs] - gain @ state
        state = step @ state + push @ change
        if "disturbance" in known:
            ahead = known["disturbance"][stage, d.measured_disturbances]
            state = xp.vstack([state[z.estimate], ahead, state[-z.inputs :]])
        for signals, new in zip(found, (read @ state, state[-z.inputs :], change), strict=True):
            signals.append(new.astype(float))
    y, u, move = map(xp.array, found)
    reference = _held(of_z[z.reference], d.reference_stages, d.horizon)
    target, terminal = known.get("u_target", np.zeros(u.shape)), v[:0]
    if isinstance(d.terminal, str) or isinstance(d.u_target, str):
        steady = _steady_states(d, of_z, reference, target, known)
        if isinstance(d.terminal, str):
            terminal = xp.vstack([state[: len(d.linear.A)].astype(float), u[-1]]) - steady[-1]
        if isinstance(d.u_target, str):
            target = steady[:-1, -z.inputs :]
    error = y[:, np.array(d.tracked_outputs, int)] - reference
    return Responses(y, u, move[np.array(d.move_stages)], error, u - target, terminal, known)


def _held(entries: np.ndarray, stages: int, horizon: int) -> Float[np.ndarray, "horizon k columns"]:
    """From entries of `z` for one stage, or for each."""
    by_stage = entries.reshape(stages, len(entries) // stages, entries.shape[1])
    return np.broadcast_to(by_stage, (horizon, *by_stage.shape[1:]))


def _known_signals(d: TrackingDefinition, of_z: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for signal in d.known:
        width = len(d.without_table(signal.key))
        found[signal.key] = np.zeros((d.horizon, width, of_z.shape[1]))
        entries = of_z[d.place_in_z(signal)]
        found[signal.key][:, signal.columns] = _held(entries, signal.stages, d.horizon)
    return found


def _steady_states(
    d: TrackingDefinition,
    of_z: np.ndarray,
    reference: np.ndarray,
    wanted_input: np.ndarray,
    known: dict[str, np.ndarray],
) -> Float[np.ndarray, "horizon+1 n+m columns"]:
    """At stages 0 to N. Each is for that stage's disturbances, and for the next reference."""
    z, stages = d.z_layout, np.minimum(np.arange(d.horizon + 1), d.horizon - 1)
    integrators = _held(of_z[len(d.linear.A) : z.states], 1, d.horizon + 1)
    disturbances = _held(of_z[z.disturbance], 1, d.horizon + 1).copy()
    if "disturbance" in known:
        disturbances[1:] = known["disturbance"][:, d.measured_disturbances]
    parts = integrators, disturbances, reference[stages], wanted_input[stages]
    return steady_target(d) @ np.concatenate(parts, axis=1)


def _precision(d: TrackingDefinition) -> type:
    """While the input is held, an unstable model's growth multiplies every rounding error."""
    if d.is_traced:
        return np.float64
    radius = max(1, np.abs(poles_of(d.linear.A)).max())
    digits = (np.diff([*d.move_stages, d.horizon]).max() - 1) * np.log10(radius)
    if digits + np.log10(np.finfo(np.longdouble).eps) > np.log10(_WORST_ERROR):
        raise InputError(
            f"The model grows 1e{digits:.0f} times while its input is held, so rounding would "
            f"decide the plan. Lengthen {label('control_horizon')}, or shorten {label('horizon')}."
        )
    return np.longdouble if 10**digits > _PLAIN_GROWTH else np.float64


def _feedback(
    d: TrackingDefinition,
    weights: TrackingWeights,
    step: np.ndarray,
    push: np.ndarray,
    read: np.ndarray,
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Each free stage's gain and root, by the Riccati recursion in its square-root form."""
    xp, inputs, size, tracked = d.xp, len(d.trim.u), len(step), np.array(d.tracked_outputs, int)
    u_scale, y_scale = held_constant(d.u_scale), held_constant(d.y_scale)[tracked]
    least = 1e-6 * np.concatenate([weights.output, weights.move, weights.input]).max()
    output, move, held = (
        np.sqrt(np.maximum(part, least)) for part in (weights.output, weights.move, weights.input)
    )
    on_outputs = read[tracked] * (output / y_scale)[:, None]
    stage_cost = xp.vstack([on_outputs, np.eye(size)[-inputs:] * (held / u_scale)[:, None]])
    to_go, found = np.zeros((0, size)), {}
    for stage in reversed(range(d.horizon)):
        to_go = xp.vstack([to_go, stage_cost])
        if stage not in d.move_stages:
            to_go = triangular(to_go @ step)
            continue
        moving = xp.pad(xp.diag(move / u_scale), ((0, 0), (0, size)))
        upper = triangular(xp.vstack([to_go @ xp.hstack([push, step]), moving]))
        root = xp.linalg.solve(upper[:inputs, :inputs], np.eye(inputs))
        found[stage] = root @ upper[:inputs, inputs:], root
        to_go = upper[inputs:, inputs:]
    return found
