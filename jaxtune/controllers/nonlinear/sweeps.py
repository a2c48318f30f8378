"""The Gauss-Newton model of the control problem, factored by a Riccati recursion.

It is in the changes to a plan, with the state `s = (dx, du, 1)`. At each stage the inputs move one
after another, and then the model advances:

    s[input i] += root[i] w[i] - gain[i] . s        s <- transition s

In the free terms `w` the cost is `|w|^2` plus a constant. So `w = 0` is the optimum without bounds,
and predictions run through a stable loop, however unstable the model.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtune.controllers.nonlinear.problem import ControlProblem, Plan, Predicted, Slopes
from jaxtune.linalg.small import LANES, folded, matmul, pad_to, padded_size, vecmat

_MOST_WRITTEN_TERMS = 12
# A row of outputs is beyond the inputs' reach if this share of its terms is all that is left.
_UNREACHED = 1e-12


class Factors(NamedTuple):
    """`root` and `gain` are zero at a stage whose input is held."""

    transition: Float[Array, "horizon n s"]  # its other rows are the identity's
    of_outputs: Float[Array, "horizon p n"]
    gain: Float[Array, "horizon m s"]
    root: Float[Array, "horizon m"]


def _product(left: Float[Array, "*stages a b"], right: Float[Array, "*stages b c"]) -> Array:
    if (terms := right.shape[-2]) > _MOST_WRITTEN_TERMS:
        return jnp.vectorize(matmul, signature="(a,b),(b,c)->(a,c)")(left, right)
    return reduce(jnp.add, [left[..., k, None] * right[..., k, None, :] for k in range(terms)])


def factored(problem: ControlProblem, plan: Plan, predicted: Predicted, slopes: Slopes) -> Factors:
    """Backwards, with the cost-to-go `s' P s`. NaN if some move has no effect on the cost.

    P <- T' (P + stage cost) T
    P <- P - h h' / pivot     for each input, where  h = P[i] + move_weight move,
                              pivot = P[i, i] + move_weight,  and  gain = h / pivot
    """
    cost, states, inputs = problem.cost, plan.x.shape[1], plan.u.shape[1]
    one, size = states + inputs, padded_size(states + inputs + 1)
    unit = np.eye(size, dtype=plan.x.dtype)
    transition = pad_to(jnp.concatenate([slopes.of_next_state, predicted.gap[..., None]], 2), size)
    kept = unit[states : one + 1].sum(axis=0)

    def stage(P: Array, data: tuple) -> tuple[Array, tuple]:
        T, C, errors, output_weight, pull, moves, is_move = data
        for place, output in enumerate(problem.tracked):
            residual = pad_to(C[output], size) + errors[place] * unit[one]
            P += (output_weight[place] * residual)[:, None] * residual
        for i in range(inputs):
            own, cross = unit[states + i], np.outer(unit[states + i], unit[one])
            P += cost.input_weight[i] * np.outer(own, own) + pull[i] * (cross + cross.T)
        P = _product(P[:, :states], T) + P * kept
        P = _product(T.T, P[:states]) + P * kept[:, None]
        gains: list[Array] = []
        roots: list[Array] = []
        for i in reversed(range(inputs)):
            h = P[states + i] + cost.move_weight[i] * moves[i] * unit[one]
            pivot = P[states + i, states + i] + cost.move_weight[i]
            pivot = jnp.where(is_move, jnp.where(pivot > 0, pivot, jnp.nan), 1)
            gains.insert(0, h * (is_move / pivot))
            roots.insert(0, is_move * lax.rsqrt(pivot))
            P -= gains[0][:, None] * h
        return P, (tuple(gains), tuple(roots))

    pull = cost.input_weight * (plan.u - cost.u_target) + cost.price / 2
    of_outputs = slopes.of_outputs, problem.errors(predicted.y), cost.output_weight
    data = transition, *of_outputs, pull, problem.moves(plan.u), jnp.asarray(problem.is_move)
    gains, roots = lax.scan(stage, jnp.zeros((size, size)), data, reverse=True)[1]
    return Factors(transition, slopes.of_outputs, jnp.stack(gains, 1), jnp.stack(roots, 1))


def _advanced(factors: Factors, dx: Array, du: Array, w: Array, one: float) -> tuple[Array, Array]:
    """Through one stage, for several columns at once. `one` is 0 for the response to `w` alone."""
    states, inputs = len(dx), len(du)

    def times_s(matrix: Array, du: Array) -> Array:
        linear = _product(matrix[:, :states], dx) + _product(matrix[:, states:][:, :inputs], du)
        return linear + matrix[:, states + inputs, None] if one else linear

    for i in range(inputs):
        move = factors.root[i] * w[i] - times_s(factors.gain[i, None], du)
        du += (np.arange(inputs) == i)[:, None] * move if inputs > 1 else move
    return times_s(factors.transition, du), du


def response(
    factors: Factors, w: Float[Array, "horizon m"]
) -> tuple[Float[Array, "horizon n"], Float[Array, "horizon m"], Float[Array, "horizon p"]]:
    """The change of the plan's states, inputs and outputs."""

    def stage(carry: tuple[Array, Array], data: tuple[Factors, Array]) -> tuple[tuple, tuple]:
        following = _advanced(data[0], *carry, data[1], one=1)
        return following, following

    first = jnp.zeros((factors.transition.shape[1], 1)), jnp.zeros((w.shape[1], 1))
    dx, du = lax.scan(stage, first, (factors, w[:, :, None]))[1]
    return dx[..., 0], du[..., 0], _product(factors.of_outputs, dx)[..., 0]


def row_matrix(
    problem: ControlProblem, factors: Factors, width: int
) -> tuple[Float[Array, "horizon rows width"], Float[Array, "horizon rows"]]:
    """How each row responds to the free terms of the moves, which come first; and its `|row|^2`."""
    states, inputs = factors.transition.shape[1], factors.root.shape[1]
    by_u, by_move, by_y = problem.rows.matrices()
    columns = (np.cumsum(problem.is_move) - 1)[:, None] * inputs + np.arange(inputs)

    def stage(
        carry: tuple[Array, Array], data: tuple[Factors, Array, Array]
    ) -> tuple[tuple, Array]:
        own, by_x, columns = data
        w = columns[:, None] == jnp.arange(width, dtype=jnp.int32)
        dx, du = _advanced(own, *carry, w, one=0)
        rows = _product(by_u, du)
        if problem.rows.moves:
            rows += _product(by_move, du - carry[1])
        if problem.rows.outputs:
            dy, terms = _product(by_x, dx), _product(abs(by_x), abs(dx))
            rows += jnp.where(abs(dy) >= _UNREACHED * terms, dy, 0)
        return (dx, du), rows

    data = factors, _product(by_y[None], factors.of_outputs), jnp.asarray(columns, jnp.int32)
    G = lax.scan(stage, (jnp.zeros((states, width)), jnp.zeros((inputs, width))), data)[1]
    squares = folded(jnp.add, lax.stop_gradient(G) ** 2, 2 * LANES)
    return G, reduce(jnp.add, jnp.unstack(squares, axis=2))


def costates(factors: Factors, by_outputs: Float[Array, "horizon p"]) -> Float[Array, "horizon n"]:
    """The multipliers of the model's equations, from the Lagrangian's slope by the outputs:

    costate[k] = C[k]' by_outputs[k] + A[k+1]' costate[k+1]
    """
    states = factors.transition.shape[1]

    def stage(later: Array, data: tuple) -> tuple[Array, Array]:
        T, C, slope = data
        costate = vecmat(slope, C) + later
        return vecmat(costate, T[:, :states]), costate

    data = factors.transition, factors.of_outputs, by_outputs
    return lax.scan(stage, jnp.zeros(states), data, reverse=True)[1]
