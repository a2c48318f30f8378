"""From a regulator's bounds to the rows of its QP."""

import numpy as np
from jaxtyping import Bool, Float

from jaxtune.base.arrays import held_constant, may_be_finite, namespace
from jaxtune.base.fields import label
from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.regulator.condensing import ToeplitzLayout
from jaxtune.controllers.regulator.definition import RegulatorSettings
from jaxtune.errors import InputError

MOST_QP_VARIABLES = 5000

MOST_NUMBERS = 2**27


def _is_bounded(lower: np.ndarray, upper: np.ndarray) -> Bool[np.ndarray, " signals"]:
    return np.any(may_be_finite(lower) | may_be_finite(upper), axis=0)


def _check_size(d: RegulatorSettings) -> None:
    """Before any table of the modes is built."""
    modes, (states, inputs) = len(d.x_trim), d.B.shape[1:]
    bounds = ((d.x_min, d.x_max), (d.u_min, d.u_max), d.rates)
    of_x, *rest = (int(_is_bounded(*pair).sum()) for pair in bounds)
    of_x += 0 if d.f is None else d.f.shape[1]
    signals = of_x + sum(rest) + (0 if d.h is None else d.h.shape[1])
    if (variables := d.horizon * (inputs + of_x)) > MOST_QP_VARIABLES:
        raise InputError(
            f"{label('horizon')} times the number of inputs and bounded states is {variables:,}; "
            f"the limit is {MOST_QP_VARIABLES:,}. Shorten it."
        )
    numbers = modes * (states + 2 * inputs) * (states + 2 * inputs + d.horizon * signals)
    if d.terminal is not None:
        numbers += 2 * modes * variables * d.horizon * signals
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{modes:,} modes of {states} states, with {label('horizon')} {d.horizon}, need tables "
            f"of {8 * numbers / 2**30:.1f} GiB for each simulation; the limit is "
            f"{8 * MOST_NUMBERS // 2**30} GiB. Use fewer modes, or a shorter horizon."
        )


def qp_rows(
    d: RegulatorSettings, start: Float[np.ndarray, "0_or_1 n+2m"]
) -> tuple[ToeplitzLayout, np.ndarray, Limits]:
    """The layout, the matrix `bounded` of `condense`, and the bounds less the trim.

    Tolerances go by how far each signal travels: among the trims, and from any `start`.
    """
    xp = namespace([value for key, value in vars(d).items() if key not in ("A", "B", "terminal")])
    modes, (states, inputs) = len(d.x_trim), d.B.shape[1:]
    _check_size(d)
    identity = np.broadcast_to(np.eye(states + 2 * inputs), (modes, *[states + 2 * inputs] * 2))
    of_x, of_u, of_change = np.split(identity, [states, states + inputs], axis=1)
    state_groups = [(of_x, d.x_min, d.x_max)]
    input_groups = [(of_u, d.u_min, d.u_max), (of_change, *d.rates)]
    if d.M is not None and d.f is not None:
        state_groups.append((d.M @ of_x, np.full(d.f.shape, -np.inf), d.f))
    if d.E is not None and d.h is not None:
        input_groups.append((d.E @ of_u, np.full(d.h.shape, -np.inf), d.h))
    signals, lower, upper = (
        xp.concatenate(parts, axis=1) for parts in zip(*state_groups, *input_groups, strict=True)
    )
    bounded = np.concatenate([_is_bounded(*each[1:]) for each in (*state_groups, *input_groups)])
    state_signals = bounded[: sum(group[1].shape[1] for group in state_groups)].sum()
    layout = ToeplitzLayout(d.horizon, inputs, int(bounded.sum()), int(state_signals))

    signals = signals[:, bounded]
    trim = xp.hstack([d.x_trim, d.u_trim, np.zeros(d.u_trim.shape)])
    at_trim = xp.einsum("ksi,ki->ks", signals, trim)
    lower, upper = lower[:, bounded] - at_trim, upper[:, bounded] - at_trim
    travel = xp.ptp(xp.vstack([trim, start]), axis=0)
    size = xp.nan_to_num(xp.minimum(abs(lower), abs(upper)), posinf=0)
    size = held_constant(size + (abs(signals) @ travel + 1e-3 * abs(at_trim)))

    def over_horizon(values: np.ndarray, fill: float) -> np.ndarray:
        tiled = xp.tile(values, d.horizon)
        return xp.pad(tiled, ((0, 0), (0, layout.rows - tiled.shape[1])), constant_values=fill)

    stage, signal = np.divmod(np.arange(layout.rows, dtype=np.int32), max(1, layout.signals))
    stage = np.tile(np.where((stage == 0) & (signal >= state_signals), -1, stage), (modes, 1))
    levels = over_horizon(lower, -np.inf), over_horizon(upper, np.inf), over_horizon(size, 0)
    return layout, signals, Limits(*levels, stage)
