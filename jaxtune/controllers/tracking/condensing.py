"""From the predictions and the weights to the tracking form's parametric QP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.controllers.mpc.parametric_qp import Limits, ParametricQP, widest_move
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.linalg import Data
from jaxtune.linalg.small import matvec, pad_to, padded_size, pick, put, vecmat, when


class DenseLayout(NamedTuple):
    """The variables are the moves by stage, then the slack if there is one."""

    horizon: int
    inputs: int
    moves: int
    variables: int
    rows: int
    slacks: int = 0  # the QP always has a solution, so nothing is softened further
    stage_rows: int = 0

    def hard_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> "DenseRows":
        return DenseRows(parametric.columns[0], parametric.rows[0])

    def soft_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> "DenseRows":
        return self.hard_rows(parametric, mode)

    def dense_rows(
        self, parametric: ParametricQP, mode: Int[Array, ""], soft: Array
    ) -> Float[Array, "rows n"]:
        return parametric.rows[0]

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


def condense(
    layout: DenseLayout, prediction: Prediction, limits: Limits, weights: TrackingWeights
) -> ParametricQP:
    """Change the free terms `v` of `prediction.py` for variables `w` that cost `|w|^2`.

    Row `i` of `signals`, `s[i]`, is the response of every signal to entry `i` of `(v, z)`. The cost
    is the squared norm of the whole response, under `<a, b> = sum(weight * a * b)`. For each move:

        s[i] <- s[i] / sqrt(<s[i], s[i]>)
        s[j] <- s[j] - <s[j], s[i]> s[i]      for each earlier move j, and each entry j of z

    This is Gram-Schmidt, from the last move to the first, so that the first input depends only on
    the first entries of `w`. The rows of `z` end up orthogonal to every move, so they are then the
    unconstrained optimum.
    """
    weight = vecmat(
        jnp.concatenate((weights.output, weights.move, weights.input)),
        jnp.asarray(prediction.weight_of),
    )
    position = jnp.arange(len(prediction.signals))

    def unit_term(signals: Array, index: Array) -> tuple[Array, Array, Array]:
        term = pick(signals, jnp.maximum(index, 0))
        length = jnp.sum(weight * term**2)
        term *= 1 / jnp.sqrt(jnp.where((length > 0) & jnp.all(weight >= 0), length, jnp.nan))
        open_rows = (position < index) | (position >= layout.moves)
        return signals, term, jnp.where(open_rows, matvec(signals, weight * term), 0)

    def orthonormalise(carry: tuple, index: Array) -> tuple[tuple, None]:
        # The term comes in the carry, so that the update is made in place.
        signals, term, overlap = carry
        return unit_term(put(signals - overlap[:, None] * term, index, term), index - 1), None

    order = jnp.arange(layout.moves, dtype=jnp.int32)[::-1]
    signals = lax.scan(orthonormalise, unit_term(jnp.asarray(prediction.signals), order[0]), order)[
        0
    ][0]
    first = signals.shape[1] - padded_size(layout.inputs)
    rows, u = signals[:, first - layout.rows : first], signals[:, first:][:, : layout.inputs]
    columns = jnp.concatenate([rows[: layout.moves], prediction.slack])
    norm_squared = lax.stop_gradient(jnp.sum(columns**2, axis=0))
    norm_squared = jnp.where(norm_squared > 0, norm_squared, 1)
    return ParametricQP(
        gain=-u[None, layout.moves :],
        input_scaling=u[None, : layout.inputs],
        unconstrained_response=rows[None, layout.moves :],
        columns=columns[None],
        rows=pad_to(columns.T, padded_size(layout.variables))[None],
        reciprocal_norm=1 / jnp.sqrt(norm_squared)[None],
        slack_scale=jnp.zeros_like(norm_squared)[None],
        validity_weights=None,
        widest_move=widest_move(Limits(*(a[0] for a in limits)), norm_squared)[None],
    )
