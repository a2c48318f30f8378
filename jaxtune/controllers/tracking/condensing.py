"""From the predictions and the weights to the tracking form's parametric QP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.controllers.mpc.parametric_qp import Law, Limits, widest_move
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.linalg import Data
from jaxtune.linalg.small import matvec, pad_to, padded_size, pick, put, vecmat, when


class Shape(NamedTuple):
    """The variables are the moves by stage, then the slack if there is one."""

    horizon: int
    inputs: int
    moves: int
    variables: int
    rows: int
    slacks: int = 0  # the QP always has a solution, so nothing is softened further
    stage_rows: int = 0

    def hard_rows(self, law: Law, mode: Int[Array, ""]) -> "DenseRows":
        return DenseRows(law.columns[0], law.rows[0])

    def soft_rows(self, law: Law, mode: Int[Array, ""]) -> "DenseRows":
        return self.hard_rows(law, mode)

    def dense_rows(self, law: Law, mode: Int[Array, ""], soft: Array) -> Float[Array, "rows n"]:
        return law.rows[0]

    def dense_transpose(self, columns: Float[Array, "variables rows"]) -> Array:
        return columns


class DenseRows(NamedTuple):
    columns: Float[Array, "variables rows"]
    rows: Float[Array, "rows padded"]

    def times(self, point: Float[Array, " padded"]) -> Float[Array, " rows"]:
        return vecmat(point[: len(self.columns)], self.columns)

    def added_to(self, values: Array, point: Float[Array, " padded"]) -> Float[Array, " rows"]:
        return when(jnp.any(point != 0), lambda values: values + self.times(point), values)

    def row(self, index: Int[Array, ""]) -> Float[Array, " padded"]:
        return pick(self.rows, index)


class Prediction(NamedTuple):
    """Each column is a signal, as a function of `(v, z)`: residuals, then rows, then the input."""

    signals: Float[Data, "moves+z residuals+rows+m"]
    weight_of: Float[Data, "weights residuals+rows+m"]  # 1 where a weight applies
    slack: Float[Data, "0_or_1 rows"]


def condense(shape: Shape, prediction: Prediction, limits: Limits, weights: TrackingWeights) -> Law:
    """By Gram and Schmidt from the last move to the first, so that the plan stays causal."""
    weight = vecmat(jnp.concatenate(weights[:3]), jnp.asarray(prediction.weight_of))
    position = jnp.arange(len(prediction.signals))

    def unit_term(signals: Array, index: Array) -> tuple[Array, Array, Array]:
        term = pick(signals, jnp.maximum(index, 0))
        length = jnp.sum(weight * term**2)
        term *= 1 / jnp.sqrt(jnp.where((length > 0) & jnp.all(weight >= 0), length, jnp.nan))
        open_rows = (position < index) | (position >= shape.moves)
        return signals, term, jnp.where(open_rows, matvec(signals, weight * term), 0)

    def orthonormalise(carry: tuple, index: Array) -> tuple[tuple, None]:
        # The term comes in the carry, so that the update is made in place.
        signals, term, overlap = carry
        return unit_term(put(signals - overlap[:, None] * term, index, term), index - 1), None

    order = jnp.arange(shape.moves, dtype=jnp.int32)[::-1]
    signals = lax.scan(orthonormalise, unit_term(jnp.asarray(prediction.signals), order[0]), order)[
        0
    ][0]
    first = signals.shape[1] - padded_size(shape.inputs)
    rows, u = signals[:, first - shape.rows : first], signals[:, first:][:, : shape.inputs]
    columns = jnp.concatenate([rows[: shape.moves], prediction.slack])
    norm_squared = lax.stop_gradient(jnp.sum(columns**2, axis=0))
    norm_squared = jnp.where(norm_squared > 0, norm_squared, 1)
    return Law(
        gain=-u[None, shape.moves :],
        root=u[None, : shape.inputs],
        free=rows[None, shape.moves :],
        columns=columns[None],
        rows=pad_to(columns.T, padded_size(shape.variables))[None],
        reciprocal_norm=1 / jnp.sqrt(norm_squared)[None],
        give=jnp.zeros_like(norm_squared)[None],
        reach=None,
        widest_move=widest_move(Limits(*(a[0] for a in limits)), norm_squared)[None],
    )
