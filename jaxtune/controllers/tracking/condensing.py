"""From the predictions and the weights to the tracking form's parametric QP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import Limits, ParametricQP, widest_move
from jaxtune.controllers.tracking.steady_state import TerminalCost
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.linalg.small import matmul, matvec, pad_to, padded_size, pick, put, vecmat


class Prediction(NamedTuple):
    """Each column is a signal, as a function of `(v, z)`: residuals, then rows, then the input."""

    signals: Float[Data, "moves+z residuals+rows+m"]
    weight_of: Float[Data, "weights residuals+rows+m"]  # 1 where a weight applies
    slack: Float[Data, "0_or_1 rows"]
    terminal: TerminalCost | None  # whose state is the first of the residuals
    price_of: Float[Data, "moves+z residuals"] | None  # 1 where an entry is a signal's price


def condense(
    layout: DenseLayout, prediction: Prediction, limits: Limits, weights: TrackingWeights
) -> ParametricQP:
    """Change the free terms `v` of `responses.py` for variables `w` that cost `|w|^2`.

    Row `i` of `signals`, `s[i]`, is the response of every signal to entry `i` of `(v, z)`. The cost
    is the squared norm of the whole response, under `<a, b> = sum(weight * a * b)`. For each move:

        s[i] <- s[i] / sqrt(<s[i], s[i]>)
        s[j] <- s[j] - <s[j], s[i]> s[i]      for each earlier move j, and each entry j of z

    This is Gram-Schmidt, from the last move to the first, so that the first input depends only on
    the first entries of `w`. The rows of `z` end up orthogonal to every move, so they are then the
    unconstrained optimum. A terminal cost adds `a' P b` to the product, on its own signals. A price
    adds `c' w` to the cost, which moves that optimum to `w = -c / 2`.
    """
    weight = vecmat(
        jnp.concatenate((weights.output, weights.move, weights.input)),
        jnp.asarray(prediction.weight_of),
    )
    position = jnp.arange(len(prediction.signals))
    P = prediction.terminal and pad_to(prediction.terminal.matrix(weights), len(weight))

    def weighted(term: Array) -> Array:
        return weight * term if P is None else weight * term + vecmat(term[: len(P)], P)

    def unit_term(signals: Array, index: Array) -> tuple[Array, Array, Array]:
        term = pick(signals, jnp.maximum(index, 0))
        length = jnp.sum(weighted(term) * term)
        term *= 1 / jnp.sqrt(jnp.where((length > 0) & jnp.all(weight >= 0), length, jnp.nan))
        open_rows = (position < index) | (position >= layout.moves)
        return signals, term, jnp.where(open_rows, matvec(signals, weighted(term)), 0)

    def orthonormalise(carry: tuple, index: Array) -> tuple[tuple, None]:
        # The term comes in the carry, so that the update is made in place.
        signals, term, overlap = carry
        return unit_term(put(signals - overlap[:, None] * term, index, term), index - 1), None

    order = jnp.arange(layout.moves, dtype=jnp.int32)[::-1]
    start = unit_term(jnp.asarray(prediction.signals), order[0])
    (signals, _, _), _ = lax.scan(orthonormalise, start, order)
    if (price_of := prediction.price_of) is not None:
        of_moves = signals[: layout.moves]
        signals -= matmul(matmul(price_of, of_moves[:, : price_of.shape[1]].T), of_moves) / 2
    first = signals.shape[1] - padded_size(layout.inputs)
    rows, u = signals[:, first - layout.rows : first], signals[:, first:][:, : layout.inputs]
    columns = jnp.concatenate([rows[: layout.moves], prediction.slack])
    norm_squared = lax.stop_gradient(jnp.sum(columns**2, axis=0))
    norm_squared = jnp.where(norm_squared > 0, norm_squared, 1)
    return ParametricQP(
        gain=-u[layout.moves :],
        input_scaling=u[: layout.inputs],
        unconstrained_response=rows[layout.moves :],
        columns=columns,
        rows=pad_to(columns.T, padded_size(layout.variables)),
        reciprocal_norm=1 / jnp.sqrt(norm_squared),
        slack_scale=jnp.zeros_like(norm_squared),
        validity_weights=None,
        widest_move=widest_move(limits, norm_squared),
    )
