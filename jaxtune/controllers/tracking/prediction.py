"""All of the tracking form's QP that the weights do not change.

Each controller then only has to make the free terms of `responses.py` orthonormal under its own
weights, which is far cheaper than a recursion.
"""

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import is_traced
from jaxtune.base.fields import label
from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.tracking.condensing import Prediction
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.tracking.responses import Responses, responses, triangular
from jaxtune.controllers.tracking.rows import Rows, bounded_rows, dead_stages
from jaxtune.controllers.tracking.steady_state import terminal_cost
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.linalg.small import padded_size


def define_predictions(
    points: list[TrackingDefinition], baselines: list[TrackingWeights]
) -> tuple[DenseLayout, list[Prediction], list[Limits]]:
    """For each operating point. Blank rows bring all to one size."""
    for d in points:
        is_known = d.tracked_outputs and not is_traced(d.linear)
        if is_known and (dead := dead_stages(d)[d.tracked_outputs].min()) >= d.horizon:
            raise InputError(
                f"No move reaches a tracked output within {label('horizon')}, which is {dead} "
                "steps. Make it longer than the dead time."
            )
    found = list(map(responses, points, baselines))
    every_row, has_slack = zip(*map(bounded_rows, points, found), strict=True)
    count, slacks = padded_size(max(len(rows.signal) for rows in every_row)), int(any(has_slack))
    predictions, limits = [], []
    for d, baseline, own, rows in zip(points, baselines, found, every_row, strict=True):
        blank, spare = Rows(np.zeros(()), -np.inf, np.inf, 0, d.horizon), count - len(rows.signal)
        rows = Rows._make(
            d.xp.concatenate([each, np.full((spare, *each.shape[1:]), fill)])
            for each, fill in zip(rows, blank, strict=True)
        )
        limits.append(Limits(rows.lower, rows.upper, rows.size, rows.stage.astype(np.int32)))
        predictions.append(_prediction(d, baseline, own, rows.signal, rows.slack[None][:slacks]))
    inputs = len(d.trim.u)
    moves = d.control_horizon * inputs
    return DenseLayout(d.horizon, inputs, moves, moves + slacks, count), predictions, limits


def _prediction(
    d: TrackingDefinition,
    baseline: TrackingWeights,
    found: Responses,
    rows: Float[np.ndarray, "rows columns"],
    slack: np.ndarray,
) -> Prediction:
    xp, moves, columns = d.xp, found.move[..., 0].size, found.u.shape[2]
    error = found.error / d.y_scale[np.array(d.tracked_outputs, int), None]
    last = error[-1:] if isinstance(d.terminal, str) else error[-1:] * xp.sqrt(d.terminal)
    scaled = [each / d.u_scale[:, None] for each in (found.move, found.input_error)]
    blocks = [
        signals[:, index]
        for signals in (xp.concatenate([error[:-1], last]), *scaled)
        for index in range(signals.shape[1])
    ]
    # Of each weight's residuals, only as many as there are moves depend on the plan. But a QR
    # factoring has no derivative where they are dependent, as they are within a dead time.
    blocks = blocks if d.is_traced else [triangular(block)[:moves] for block in blocks]
    residuals, price_of = xp.vstack([found.terminal, *blocks]), None
    weight_of = np.repeat(np.eye(len(blocks)), [len(block) for block in blocks], axis=1)
    if (price := d.known_signal("price")) is not None:
        # What each entry of z that is a price multiplies: an input, or its sum over the stages.
        entries = moves + np.arange(d.z_layout.size)[d.place_in_z(price)]
        priced = np.einsum("sie,sic->ec", found.known["price"][:, :, entries], found.u)
        residuals = np.vstack([residuals, priced])
        price_of = np.zeros((columns, len(residuals)))
        price_of[entries, np.arange(-len(priced), 0)] = 1
    parts = residuals, rows, found.u[0]
    signals = xp.vstack([xp.pad(part, ((0, -len(part) % 8), (0, 0))) for part in parts])
    first = len(found.terminal)
    weight_of = np.pad(weight_of, ((0, 0), (first, len(signals) - first - weight_of.shape[1])))
    terminal = terminal_cost(d, baseline) if isinstance(d.terminal, str) else None
    return Prediction(signals.T.copy(), weight_of, slack, terminal, price_of)
