"""The regulator's QP where the terminal cost does not solve the Riccati equation.

As in `condensing.py`, each planned input is `du[k] = -K[k] dx[k] + S[k] w[k]`, and the cost is a
constant plus `|w|^2`. But the gains now come from the Riccati recursion, and differ by stage:

    P[k] = Q + K[k]' R K[k] + (A - B K[k])' P[k+1] (A - B K[k])

So `G` is not Toeplitz, and is kept whole.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import Limits, ParametricQP, widest_move
from jaxtune.controllers.regulator.condensing import (
    RELATIVE_SLACK_SCALE,
    ToeplitzLayout,
    validity_weights_of,
)
from jaxtune.linalg.riccati import feedback
from jaxtune.linalg.small import matmul, pad_to, padded_size


def dense_layout(by_stage: ToeplitzLayout) -> DenseLayout:
    """With the same rows and variables."""
    horizon, inputs, signals, state_signals = by_stage
    soft = tuple(row for row in range(horizon * signals) if row % signals < state_signals)
    return DenseLayout(horizon, inputs, horizon * inputs, horizon * inputs, by_stage.rows, soft)


def condense(
    layout: DenseLayout,
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    Q: Float[Array, "n n"],
    R: Float[Array, "m m"],
    terminal: Float[Array, "n n"],
    bounded: Float[Array, "signals n+2m"],
    limits: Limits,
) -> ParametricQP:
    """Each signal is a matrix on `(z, w)`, where `z = (dx, last du)`."""
    (states, inputs), horizon, signals = B.shape, layout.horizon, len(bounded)

    def one_stage_back(P: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        gain, scaling = feedback(A, B, R, P)
        closed = A - matmul(B, gain)
        P = Q + matmul(gain.T, matmul(R, gain)) + matmul(closed.T, matmul(P, closed))
        return P, (gain, scaling)

    def one_stage_on(carry: tuple[Array, Array], stage: tuple) -> tuple[tuple, Array]:
        (x, last_u), (gain, scaling, w) = carry, stage
        u = matmul(scaling, w) - matmul(gain, x)
        x = matmul(A, x) + matmul(B, u)
        return (x, u), matmul(bounded, jnp.concatenate([x, u, u - last_u]))

    gains, scalings = lax.scan(one_stage_back, terminal, length=horizon, reverse=True)[1]
    unit = jnp.eye(states + inputs + layout.variables, dtype=A.dtype)
    x, last_u, w = jnp.split(unit, [states, states + inputs])
    stages = gains, scalings, w.reshape(horizon, inputs, -1)
    rows = lax.scan(one_stage_on, (x, last_u), stages)[1].reshape(horizon * signals, len(unit))
    response, columns = jnp.split(pad_to(rows.T, layout.rows), [states + inputs])

    # As in `condensing.py`, slacks and tolerances go by how far each signal can be moved.
    norm_squared = jnp.sum(columns**2, axis=0)
    widest = jnp.max(norm_squared[: len(rows)].reshape(horizon, signals), axis=0)
    widest = pad_to(jnp.tile(jnp.where(widest > 0, widest, 1), horizon), layout.rows, 1)
    norm_squared = lax.stop_gradient(norm_squared + jnp.finfo(A.dtype).eps ** 2 * widest)
    is_soft = np.isin(np.arange(layout.rows), layout.soft)
    return ParametricQP(
        gain=gains[0].T,
        input_scaling=scalings[0].T,
        unconstrained_response=response,
        columns=columns,
        rows=pad_to(columns.T, padded_size(layout.variables)),
        reciprocal_norm=1 / jnp.sqrt(norm_squared),
        slack_scale=is_soft * RELATIVE_SLACK_SCALE * jnp.sqrt(widest),
        validity_weights=validity_weights_of(response, limits),
        widest_move=widest_move(limits, norm_squared),
    )
