"""From a regulator's bounds to the rows of its QP."""

import numpy as np

from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.mpc.step_qp import Actuators, Constraints
from jaxtune.controllers.regulator.condensing import ToeplitzLayout
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.regulator.finite_horizon import dense_layout
from jaxtune.errors import InputError
from jaxtune.estimators.interface import ZLayout
from jaxtune.estimators.state_feedback import StateFeedback
from jaxtune.linalg.small import padded_size
from jaxtune.plants.records import Plant

MOST_QP_VARIABLES = 5000

MOST_NUMBERS = 2**27


def numbers_per_simulation(regulator: Regulator, steps: int) -> int:
    """Roughly its memory."""
    layout, (modes, states) = regulator.constraints.layout, regulator.estimator.x_trim.shape
    tables = modes * (
        layout.rows * (states + 5 * layout.inputs + 2) + 3 * (states + layout.inputs) ** 2
    )
    if regulator.terminal is not None:
        tables += 2 * modes * layout.rows * layout.variables
    solver = 4 * (padded_size(layout.variables) + padded_size(layout.slacks)) ** 2
    return 3 * (tables + solver + steps * (2 * states + layout.inputs))


def _check_size(d: RegulatorDefinition) -> None:
    """Before any table of the modes is built."""
    modes, (states, inputs) = len(d.x_trim), d.B.shape[1:]
    bounds = ((d.x_min, d.x_max), (d.u_min, d.u_max), d.rates)
    of_x, *rest = (int(np.isfinite(pair).any(axis=(0, 1)).sum()) for pair in bounds)
    of_x += 0 if d.f is None else d.f.shape[1]
    signals = of_x + sum(rest) + (0 if d.h is None else d.h.shape[1])
    if (variables := d.horizon * (inputs + of_x)) > MOST_QP_VARIABLES:
        raise InputError(
            f"mpc.horizon times the number of inputs and bounded states is {variables:,}; the "
            f"limit is {MOST_QP_VARIABLES:,}. Shorten it."
        )
    numbers = modes * (states + 2 * inputs) * (states + 2 * inputs + d.horizon * signals)
    if d.terminal is not None:
        numbers += 2 * modes * variables * d.horizon * signals
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{modes:,} modes of {states} states, with mpc.horizon {d.horizon}, need tables of "
            f"{8 * numbers / 2**30:.1f} GiB for each simulation; the limit is "
            f"{8 * MOST_NUMBERS // 2**30} GiB. Use fewer modes, or a shorter horizon."
        )


def _limits(d: RegulatorDefinition) -> tuple[ToeplitzLayout, np.ndarray, Limits]:
    """The layout, the matrix `bounded` of `condense`, and the bounds less the trim."""
    modes, (states, inputs) = len(d.x_trim), d.B.shape[1:]
    _check_size(d)
    identity = np.broadcast_to(np.eye(states + 2 * inputs), (modes, *[states + 2 * inputs] * 2))
    of_x, of_u, of_change = np.split(identity, [states, states + inputs], axis=1)
    state_groups = [(of_x, d.x_min, d.x_max)]
    input_groups = [(of_u, d.u_min, d.u_max), (of_change, *d.rates)]
    if d.M is not None and d.f is not None:
        state_groups.append((d.M @ of_x, np.full_like(d.f, -np.inf), d.f))
    if d.E is not None and d.h is not None:
        input_groups.append((d.E @ of_u, np.full_like(d.h, -np.inf), d.h))
    signals, lower, upper = (
        np.concatenate(parts, axis=1) for parts in zip(*state_groups, *input_groups, strict=True)
    )
    bounded = (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    state_signals = bounded[: sum(group[1].shape[1] for group in state_groups)].sum()
    layout = ToeplitzLayout(d.horizon, inputs, int(bounded.sum()), int(state_signals))

    signals = signals[:, bounded]
    trim = np.hstack([d.x_trim, d.u_trim, np.zeros_like(d.u_trim)])
    at_trim = np.einsum("ksi,ki->ks", signals, trim)
    lower, upper = lower[:, bounded] - at_trim, upper[:, bounded] - at_trim
    travel = np.ptp(np.vstack([trim, np.concatenate([d.x0, d.u0, 0 * d.u0])]), axis=0)
    size = np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0)
    size += np.abs(signals) @ travel + 1e-3 * np.abs(at_trim)

    def over_horizon(values: np.ndarray, fill: float) -> np.ndarray:
        tiled = np.tile(values, d.horizon)
        return np.pad(tiled, ((0, 0), (0, layout.rows - tiled.shape[1])), constant_values=fill)

    stage, signal = np.divmod(np.arange(layout.rows, dtype=np.int32), max(1, layout.signals))
    stage = np.tile(np.where((stage == 0) & (signal >= state_signals), -1, stage), (modes, 1))
    levels = over_horizon(lower, -np.inf), over_horizon(upper, np.inf), over_horizon(size, 0)
    return layout, signals, Limits(*levels, stage)


def define_regulator(d: RegulatorDefinition, model: Plant) -> Regulator:
    layout, bounded, limits = _limits(d)
    actuators, terminal = Actuators(d.u_min, d.u_max, *d.rates), d.terminal
    qp_layout = layout if terminal is None else dense_layout(layout)
    constraints = Constraints(d.u_trim, limits, actuators, qp_layout, d.solver)
    estimator = StateFeedback(ZLayout(len(d.x0), 0, 0, len(d.u0)), d.x_trim, d.u_trim)
    return Regulator(
        constraints, estimator, model, bounded, None if terminal is None else np.array(terminal)
    )
