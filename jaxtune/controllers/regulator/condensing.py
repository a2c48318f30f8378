"""From a model, weights and bounds to the least-distance problem of one mode.

Write each planned input as `du = -K dx + S w`, with `K` the LQR gain and `S S' = inv(R + B'PB)`.
As `P` solves the Riccati equation, the MPC's cost is a constant plus `|w|^2`. There is no Hessian
to factor, predictions run through the stable closed loop, and `w = 0` is the unconstrained optimum.
`G` is block Toeplitz, so it is kept as its impulse response, laid out twice: its columns, and its
rows, are windows of these.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.controllers.mpc.parametric_qp import Limits, ParametricQP, widest_move
from jaxtune.linalg.riccati import feedback
from jaxtune.linalg.small import extent, folded, matmul, pad_to, padded_size, pick, put_block

# A softened bound costs (violation / slack_scale)^2. The scale is this share of how far one unit of
# control cost can move the signal, so softening does not depend on units or the weights' scale.
RELATIVE_SLACK_SCALE = 1e-2
_TERMS_PER_PASS = 6


class ToeplitzLayout(NamedTuple):
    """The static sizes of the QP. Rows run by stage, then signal; state signals come first."""

    horizon: int
    inputs: int
    signals: int
    state_signals: int

    @property
    def variables(self) -> int:
        return self.horizon * self.inputs

    @property
    def slacks(self) -> int:
        return self.horizon * self.state_signals

    @property
    def rows(self) -> int:
        return padded_size(self.horizon * self.signals)

    @property
    def stage_rows(self) -> int:
        return self.signals

    def hard_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> "ToeplitzRows":
        return ToeplitzRows(self, parametric, mode)

    def soft_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> "SoftRows":
        return SoftRows(ToeplitzRows(self, parametric, mode))

    def hard_matrix(self, parametric: ParametricQP, mode: Int[Array, ""]) -> Float[Array, "rows n"]:
        stage, signal = np.divmod(np.arange(self.rows), self.signals)
        start = (
            np.maximum(self.horizon - 1 - stage, 0) * self.inputs
            + signal * parametric.rows.shape[2]
        )
        places = start[:, None] + np.arange(padded_size(self.variables))
        return (
            jnp.take(pick(parametric.rows, mode), places, mode="clip")
            * (stage < self.horizon)[:, None]
        )

    def dense_rows(
        self, parametric: ParametricQP, mode: Int[Array, ""], soft: Array
    ) -> Float[Array, "rows n"]:
        stage, signal = np.divmod(np.arange(self.rows), self.signals)
        hard = self.hard_matrix(parametric, mode)
        own = (stage * self.state_signals + signal)[:, None] == np.arange(self.slacks)
        return jnp.hstack([hard, own * (soft * pick(parametric.slack_scale, mode))[:, None]])

    def dense_transpose(self, columns: Float[Array, "m window"]) -> Float[Array, "variables rows"]:
        starts = [(self.horizon - 1 - stage) * self.signals for stage in range(self.horizon)]
        return jnp.concatenate([columns[:, start : start + self.rows] for start in starts])


def condense(
    layout: ToeplitzLayout,
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    R: Float[Array, "m m"],
    P: Float[Array, "n n"],
    bounded: Float[Array, "signals n+2m"],
    limits: Limits,
) -> ParametricQP:
    """With `z = (dx, last du)` and `du = -gain dx + input_scaling w`, one stage of the plan is

        z[k+1] = transition z[k] + drive w[k]
        s[k]   = first' z[k] + direct' w[k]

    where `s[k] = bounded (dx[k+1], du[k], du[k] - du[k-1])` are its bounded signals. Hence

        s[k] = first' transition^k z + sum over j <= k of impulse[k - j]' w[j]

    with `impulse[0] = direct` and `impulse[i]' = first' transition^(i-1) drive`. The first term is
    the unconstrained response, and the second is `G w`.
    """
    horizon, inputs, signals, state_signals = layout
    states = len(A)
    gain, input_scaling = feedback(A, B, R, P)
    transition = pad_to(jnp.concatenate([A - matmul(B, gain), -gain]), states + inputs)
    drive = jnp.concatenate([matmul(B, input_scaling), input_scaling])
    change = transition[states:] - jnp.eye(inputs, states + inputs, states, A.dtype)
    first = matmul(bounded, jnp.concatenate([transition, change])).T
    direct = matmul(bounded, jnp.concatenate([drive, input_scaling])).T
    lead = (horizon - 1) * signals

    def next_stage(stage: Int[Array, ""], state: tuple) -> tuple:
        response, impulse, norm_squared, tables = state
        norm_squared += jnp.sum(impulse**2, axis=0)
        # Each stage goes straight to its place, as rearranging whole tables does not vectorise.
        blocks = (response, impulse, impulse.T, norm_squared)
        row = stage * signals
        places = (row, lead + row, (horizon - 1 - stage) * inputs, row)
        tables = tuple(map(partial(put_block, axis=-1), tables, places, blocks))
        return matmul(transition.T, response), matmul(drive.T, response), norm_squared, tables

    blank = (
        jnp.zeros((states + inputs, layout.rows), A.dtype),
        jnp.zeros((inputs, lead + layout.rows), A.dtype),
        jnp.zeros((signals, (horizon - 1) * inputs + padded_size(layout.variables)), A.dtype),
        jnp.ones(layout.rows, A.dtype),
    )
    start = (first, direct, jnp.zeros(signals, A.dtype), blank)
    *_, widest, (response, columns, rows, norm_squared) = lax.fori_loop(
        0, horizon, next_stage, start
    )

    widest = jnp.where(widest > 0, widest, 1)
    slack_scale = jnp.where(
        jnp.arange(signals) < state_signals, RELATIVE_SLACK_SCALE * jnp.sqrt(widest), 0
    )
    # A row that no input reaches is scaled to look far violated, which ends a hopeless solve early.
    least = jnp.finfo(A.dtype).eps ** 2 * _by_row(layout, lax.stop_gradient(widest))
    norm_squared = lax.stop_gradient(norm_squared) + least
    return ParametricQP(
        gain=gain.T,
        input_scaling=input_scaling.T,
        unconstrained_response=response,
        columns=columns,
        rows=rows,
        reciprocal_norm=jnp.sqrt(norm_squared) / norm_squared,  # `rsqrt` does not vectorise
        slack_scale=_by_row(layout, slack_scale),
        validity_weights=validity_weights_of(response, limits),
        widest_move=widest_move(Limits(*(a[:signals] for a in limits)), norm_squared[:signals]),
    )


def validity_weights_of(response: Float[Array, "z rows"], limits: Limits) -> Float[Array, " z"]:
    """For each entry of `z`, the most that a unit of it uses of any row's room to its bounds."""
    room = jnp.minimum(-limits.lower, limits.upper)
    shares = lax.stop_gradient(jnp.abs(response) * jnp.where(room > 0, 1 / room, 0))
    shares = jnp.max(folded(jnp.maximum, shares), axis=1, initial=0)
    return jnp.where(jnp.all(room > 0), shares, jnp.inf)


def _by_row(layout: ToeplitzLayout, values: Float[Array, " signals"]) -> Float[Array, " rows"]:
    def fill(stage: Int[Array, ""], table: Array) -> Array:
        return put_block(table, stage * layout.signals, values)

    return lax.fori_loop(0, layout.horizon, fill, jnp.zeros(layout.rows, values.dtype))


class ToeplitzRows(NamedTuple):
    """`G` of one mode, read in place from the tables of all modes."""

    layout: ToeplitzLayout
    parametric: ParametricQP
    mode: Int[Array, ""]

    def times(self, point: Float[Array, " variables"]) -> Float[Array, " rows"]:
        return self.added_to(jnp.zeros(self.layout.rows, point.dtype), point)

    def added_to(self, values: Array, point: Float[Array, " variables"]) -> Float[Array, " rows"]:
        horizon, inputs, signals, _ = self.layout
        most = max(1, _TERMS_PER_PASS // inputs)
        stages = max(count for count in range(1, most + 1) if horizon % count == 0)
        width = self.layout.rows + (stages - 1) * signals

        def add_stages(index: Int[Array, ""], total: Array) -> Array:
            start = (horizon - (index + 1) * stages) * signals
            window = _window(self.parametric.columns, self.mode, 0, start, (inputs, width))
            moves = lax.dynamic_slice_in_dim(point, index * stages * inputs, stages * inputs)
            terms = [
                moves[stage * inputs + i]
                * window[i, (stages - 1 - stage) * signals :][: len(total)]
                for stage in range(stages)
                for i in range(inputs)
            ]
            return total + reduce(jnp.add, terms)

        # Moves after the last stage with an active bound are zero.
        passes = extent(point[: self.layout.variables], stages * inputs)
        return lax.fori_loop(jnp.int32(0), passes, add_stages, values)

    def row(self, index: Int[Array, ""]) -> Float[Array, " variables"]:
        stage, signal = _stage_and_signal(self.layout, index)
        start = (self.layout.horizon - 1 - stage) * self.layout.inputs
        size = (1, padded_size(self.layout.variables))
        return _window(self.parametric.rows, self.mode, signal, start, size)[0]


class SoftRows(NamedTuple):
    """`G` with one more variable for each state row, which moves that row by its slack_scale."""

    hard: ToeplitzRows

    def times(self, point: Float[Array, " variables+slacks"]) -> Float[Array, " rows"]:
        layout, parametric, mode = self.hard
        slacks = point[padded_size(layout.variables) :][: layout.slacks].reshape(layout.horizon, -1)
        slacks = pad_to(pad_to(slacks, layout.signals).ravel(), layout.rows)
        return self.hard.times(point) + pick(parametric.slack_scale, mode) * slacks

    def row(self, index: Int[Array, ""]) -> Float[Array, " variables+slacks"]:
        layout, parametric, mode = self.hard
        stage, signal = _stage_and_signal(layout, index)
        own = jnp.arange(padded_size(layout.slacks)) == stage * layout.state_signals + signal
        return jnp.concatenate(
            [self.hard.row(index), own * pick(pick(parametric.slack_scale, mode), index)]
        )


def _stage_and_signal(layout: ToeplitzLayout, index: Int[Array, ""]) -> tuple[Array, Array]:
    signals = jnp.asarray(layout.signals, index.dtype)
    return lax.div(index, signals), lax.rem(index, signals)


def _window(
    table: Array, mode: Array, row: Array | int, start: Array, size: tuple[int, int]
) -> Array:
    corner = [jnp.asarray(index, jnp.int32) for index in (mode, row, start)]
    return lax.dynamic_slice(table, corner, (1, *size), allow_negative_indices=False)[0]
