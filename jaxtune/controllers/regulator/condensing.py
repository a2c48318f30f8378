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

from jaxtune.controllers.mpc.parametric_qp import Law, Limits, widest_move
from jaxtune.linalg.riccati import feedback
from jaxtune.linalg.small import extent, folded, matmul, pad_to, padded_size, pick, put_block

# A softened bound costs (violation / give)^2. Its give is this share of how far one unit of
# control cost can move the signal, so softening does not depend on units or the weights' scale.
_RELATIVE_GIVE = 1e-2
_TERMS_PER_PASS = 6


class Shape(NamedTuple):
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

    def hard_rows(self, law: Law, mode: Int[Array, ""]) -> "HardRows":
        return HardRows(self, law, mode)

    def soft_rows(self, law: Law, mode: Int[Array, ""]) -> "SoftRows":
        return SoftRows(HardRows(self, law, mode))

    def dense_rows(self, law: Law, mode: Int[Array, ""], soft: Array) -> Float[Array, "rows n"]:
        stage, signal = np.divmod(np.arange(self.rows), self.signals)
        start = np.maximum(self.horizon - 1 - stage, 0) * self.inputs + signal * law.rows.shape[2]
        places = start[:, None] + np.arange(padded_size(self.variables))
        hard = jnp.take(pick(law.rows, mode), places, mode="clip") * (stage < self.horizon)[:, None]
        own = (stage * self.state_signals + signal)[:, None] == np.arange(self.slacks)
        return jnp.hstack([hard, own * (soft * pick(law.give, mode))[:, None]])

    def dense_transpose(self, columns: Float[Array, "m window"]) -> Float[Array, "variables rows"]:
        starts = [(self.horizon - 1 - stage) * self.signals for stage in range(self.horizon)]
        return jnp.concatenate([columns[:, start : start + self.rows] for start in starts])


def condense(
    shape: Shape,
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    R: Float[Array, "m m"],
    P: Float[Array, "n n"],
    bounded: Float[Array, "signals n+2m"],
    limits: Limits,
) -> Law:
    """`bounded` gives a stage's signals from the next state, the input and its change."""
    horizon, inputs, signals, state_signals = shape
    states = len(A)
    gain, root = feedback(A, B, R, P)
    transition = pad_to(jnp.concatenate([A - matmul(B, gain), -gain]), states + inputs)
    drive = jnp.concatenate([matmul(B, root), root])
    change = transition[states:] - jnp.eye(inputs, states + inputs, states, A.dtype)
    first = matmul(bounded, jnp.concatenate([transition, change])).T
    direct = matmul(bounded, jnp.concatenate([drive, root])).T
    lead = (horizon - 1) * signals

    def next_stage(stage: Int[Array, ""], state: tuple) -> tuple:
        free, impulse, norm_squared, tables = state
        norm_squared += jnp.sum(impulse**2, axis=0)
        # Each stage goes straight to its place, as rearranging whole tables does not vectorise.
        blocks = (free, impulse, impulse.T, norm_squared)
        row = stage * signals
        places = (row, lead + row, (horizon - 1 - stage) * inputs, row)
        tables = tuple(map(partial(put_block, axis=-1), tables, places, blocks))
        return matmul(transition.T, free), matmul(drive.T, free), norm_squared, tables

    blank = (
        jnp.zeros((states + inputs, shape.rows), A.dtype),
        jnp.zeros((inputs, lead + shape.rows), A.dtype),
        jnp.zeros((signals, (horizon - 1) * inputs + padded_size(shape.variables)), A.dtype),
        jnp.ones(shape.rows, A.dtype),
    )
    start = (first, direct, jnp.zeros(signals, A.dtype), blank)
    *_, widest, (free, columns, rows, norm_squared) = lax.fori_loop(0, horizon, next_stage, start)

    widest = jnp.where(widest > 0, widest, 1)
    give = jnp.where(jnp.arange(signals) < state_signals, _RELATIVE_GIVE * jnp.sqrt(widest), 0)
    # A row that no input reaches is scaled to look far violated, which ends a hopeless solve early.
    least = jnp.finfo(A.dtype).eps ** 2 * _by_row(shape, lax.stop_gradient(widest))
    norm_squared = lax.stop_gradient(norm_squared) + least
    room = jnp.minimum(-limits.lower, limits.upper)
    reach = lax.stop_gradient(jnp.abs(free) * jnp.where(room > 0, 1 / room, 0))
    reach = jnp.max(folded(jnp.maximum, reach), axis=1, initial=0)
    return Law(
        gain=gain.T,
        root=root.T,
        free=free,
        columns=columns,
        rows=rows,
        reciprocal_norm=jnp.sqrt(norm_squared) / norm_squared,  # `rsqrt` does not vectorise
        give=_by_row(shape, give),
        reach=jnp.where(jnp.all(room > 0), reach, jnp.inf),
        widest_move=widest_move(Limits(*(a[:signals] for a in limits)), norm_squared[:signals]),
    )


def _by_row(shape: Shape, values: Float[Array, " signals"]) -> Float[Array, " rows"]:
    def fill(stage: Int[Array, ""], table: Array) -> Array:
        return put_block(table, stage * shape.signals, values)

    return lax.fori_loop(0, shape.horizon, fill, jnp.zeros(shape.rows, values.dtype))


class HardRows(NamedTuple):
    """`G` of one mode, read in place from the tables of all modes."""

    shape: Shape
    law: Law
    mode: Int[Array, ""]

    def times(self, point: Float[Array, " variables"]) -> Float[Array, " rows"]:
        return self.added_to(jnp.zeros(self.shape.rows, point.dtype), point)

    def added_to(self, values: Array, point: Float[Array, " variables"]) -> Float[Array, " rows"]:
        horizon, inputs, signals, _ = self.shape
        most = max(1, _TERMS_PER_PASS // inputs)
        stages = max(count for count in range(1, most + 1) if horizon % count == 0)
        width = self.shape.rows + (stages - 1) * signals

        def add_stages(index: Int[Array, ""], total: Array) -> Array:
            start = (horizon - (index + 1) * stages) * signals
            window = _window(self.law.columns, self.mode, 0, start, (inputs, width))
            moves = lax.dynamic_slice_in_dim(point, index * stages * inputs, stages * inputs)
            terms = [
                moves[stage * inputs + i]
                * window[i, (stages - 1 - stage) * signals :][: len(total)]
                for stage in range(stages)
                for i in range(inputs)
            ]
            return total + reduce(jnp.add, terms)

        # Moves after the last stage with an active bound are zero.
        passes = extent(point[: self.shape.variables], stages * inputs)
        return lax.fori_loop(jnp.int32(0), passes, add_stages, values)

    def row(self, index: Int[Array, ""]) -> Float[Array, " variables"]:
        stage, signal = _stage_and_signal(self.shape, index)
        start = (self.shape.horizon - 1 - stage) * self.shape.inputs
        size = (1, padded_size(self.shape.variables))
        return _window(self.law.rows, self.mode, signal, start, size)[0]


class SoftRows(NamedTuple):
    """`G` with one more variable for each state row, which moves that row by its give."""

    hard: HardRows

    def times(self, point: Float[Array, " variables+slacks"]) -> Float[Array, " rows"]:
        shape, law, mode = self.hard
        slacks = point[padded_size(shape.variables) :][: shape.slacks].reshape(shape.horizon, -1)
        slacks = pad_to(pad_to(slacks, shape.signals).ravel(), shape.rows)
        return self.hard.times(point) + pick(law.give, mode) * slacks

    def row(self, index: Int[Array, ""]) -> Float[Array, " variables+slacks"]:
        shape, law, mode = self.hard
        stage, signal = _stage_and_signal(shape, index)
        own = jnp.arange(padded_size(shape.slacks)) == stage * shape.state_signals + signal
        return jnp.concatenate([self.hard.row(index), own * pick(pick(law.give, mode), index)])


def _stage_and_signal(shape: Shape, index: Int[Array, ""]) -> tuple[Array, Array]:
    signals = jnp.asarray(shape.signals, index.dtype)
    return lax.div(index, signals), lax.rem(index, signals)


def _window(
    table: Array, mode: Array, row: Array | int, start: Array, size: tuple[int, int]
) -> Array:
    corner = [jnp.asarray(index, jnp.int32) for index in (mode, row, start)]
    return lax.dynamic_slice(table, corner, (1, *size), allow_negative_indices=False)[0]
