"""All of the tracking form's QP that the weights do not change.

Each controller then only has to make the free terms of `responses.py` orthonormal under its own
weights, which is far cheaper than a recursion.
"""

import numpy as np

from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.mpc.terminal import LQR
from jaxtune.controllers.tracking.condensing import Prediction
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.responses import Responses, responses, triangular
from jaxtune.controllers.tracking.rows import Row, bounded_rows, dead_stages
from jaxtune.controllers.tracking.steady_state import terminal_cost
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.linalg.small import padded_size


def define_predictions(
    points: list[TrackingDefinition], baselines: list[TrackingWeights]
) -> tuple[DenseLayout, list[Prediction], list[Limits]]:
    """For each operating point. Blank rows bring all to one size."""
    for d in points:
        if d.tracked_outputs and (dead := dead_stages(d)[d.tracked_outputs].min()) >= d.horizon:
            raise InputError(
                f"No move reaches a tracked output within mpc.horizon, which is {dead} steps. "
                "Make it longer than the dead time."
            )
    found = list(map(responses, points, baselines))
    every_row = list(map(bounded_rows, points, found))
    count = padded_size(max(map(len, every_row)))
    slacks = int(any(row.slack for rows in every_row for row in rows))
    predictions, limits = [], []
    for d, baseline, own, rows in zip(points, baselines, found, every_row, strict=True):
        rows += [Row(0 * own.u[0, 0], -np.inf, np.inf, 0, d.horizon)] * (count - len(rows))
        lower, upper, size, stage, slack = np.reshape([row[1:] for row in rows], (-1, 5)).T.copy()
        limits.append(Limits(lower, upper, size, stage.astype(np.int32)))
        predictions.append(_prediction(d, baseline, own, rows, slack[None][:slacks]))
    inputs = len(d.trim.u)
    moves = d.control_horizon * inputs
    return DenseLayout(d.horizon, inputs, moves, moves + slacks, count), predictions, limits


def _prediction(
    d: TrackingDefinition,
    baseline: TrackingWeights,
    found: Responses,
    rows: list[Row],
    slack: np.ndarray,
) -> Prediction:
    moves, columns = found.move[..., 0].size, found.u.shape[2]
    error = found.error / d.y_scale[d.tracked_outputs, None]
    error[-1] *= 1 if isinstance(d.terminal, str) else np.sqrt(d.terminal)
    scaled = error, *(each / d.u_scale[:, None] for each in (found.move, found.input_error))
    # Of each weight's residuals, only as many as there are moves depend on the plan.
    blocks = [
        triangular(signals[:, index])[:moves]
        for signals in scaled
        for index in range(signals.shape[1])
    ]
    residuals, price_of = np.vstack([found.terminal, *blocks]), None
    weight_of = np.repeat(np.eye(len(blocks)), [len(block) for block in blocks], axis=1)
    if (price := d.known_signal("price")) is not None:
        # What each entry of z that is a price multiplies: an input, or its sum over the stages.
        entries = moves + np.arange(d.z_layout.size)[d.place_in_z(price)]
        priced = np.einsum("sie,sic->ec", found.known["price"][:, :, entries], found.u)
        residuals = np.vstack([residuals, priced])
        price_of = np.zeros((columns, len(residuals)))
        price_of[entries, np.arange(-len(priced), 0)] = 1
    parts = residuals, np.reshape([row.signal for row in rows], (-1, columns)), found.u[0]
    signals = np.vstack([np.pad(part, ((0, -len(part) % 8), (0, 0))) for part in parts])
    first = len(found.terminal)
    weight_of = np.pad(weight_of, ((0, 0), (first, len(signals) - first - weight_of.shape[1])))
    terminal = terminal_cost(d, baseline) if d.terminal == LQR else None
    return Prediction(signals.T.copy(), weight_of, slack, terminal, price_of)
