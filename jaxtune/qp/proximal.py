"""Any convex QP, as a sequence of positive definite ones.

The first is the QP itself, and nearly always the last. Where that fails, as `H` is singular or
badly scaled, each next one adds a penalty on leaving the last point. The penalty fades, except
across the working constraints: there it changes nothing, and keeps the Hessian well conditioned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg.small import inverse_cholesky, matvec, vecmat, when
from jaxtune.qp.active_set import rounding_tolerance
from jaxtune.qp.definite import QP, Optimality, solve_definite
from jaxtune.qp.status import Solution, Status

_MOST_PASSES = 40
# The penalty of each pass, as a power of the machine's epsilon.
_FADING, _FAINTEST, _MOST_FADINGS = 0.17, 0.7, 5
# By this pass the penalty is too faint to bias a derivative.
_LEAST_PASSES = 3
_SCALING_SWEEPS = 12


class _Pass(NamedTuple):
    solution: Solution
    optimality: Optimality
    penalty: Float[Array, "n n"]
    number: Int[Array, ""]
    done: Bool[Array, ""]
    fadings: Int[Array, ""]  # of the next pass's penalty
    most_fadings: Int[Array, ""]
    move: Float[Array, ""]  # the largest change of a variable


def solve_convex(qp: QP, max_iterations: int) -> tuple[Solution, Optimality]:
    eps = jnp.finfo(qp.f.dtype).eps

    def one_pass(last: _Pass) -> _Pass:
        penalty = when(last.number > 0, lambda _: _penalty(qp, last), last.penalty)
        centre = last.solution.x
        near = qp._replace(H=qp.H + penalty, f=qp.f - matvec(penalty, centre))
        (x, dual, status, iterations), optimality = solve_definite(near, max_iterations)
        solved, first = status == Status.SOLVED, last.number == 0

        settled = when(~first & solved, lambda _: _is_settled(qp, penalty, centre, x, dual), first)
        # While the passes still gain digits, what is left is not yet rounding.
        move = jnp.max(jnp.abs(x - centre))
        settled &= (move >= last.move / 10) | (move <= eps * jnp.max(jnp.abs(x)))
        settled = solved & (first | (settled & (last.number >= _LEAST_PASSES)))
        # Only the best conditioned pass is trusted to find that there is no solution.
        hopeless = (status == Status.ITERATION_CAP) | (~solved & (last.number == 1))
        status = jnp.where(settled | hopeless, status, Status.BAD_DATA).astype(jnp.int32)
        iterations += last.solution.iterations
        solution = Solution(jnp.where(solved, x, centre), dual, status, iterations)
        optimality = optimality._replace(
            side=jnp.where(solved, optimality.side, last.optimality.side)
        )
        done = settled | hopeless | (last.number >= _MOST_PASSES)
        # A pass that fails had too faint a penalty, so the rest keep to the one before it.
        most = jnp.where(solved | first, last.most_fadings, jnp.maximum(last.fadings - 1, 1))
        fadings = jnp.minimum(last.fadings + 1, most)
        return _Pass(solution, optimality, penalty, last.number + 1, done, fadings, most, move)

    shapes = jax.eval_shape(lambda: solve_definite(qp, max_iterations))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    zero, no = jnp.int32(0), jnp.zeros((), bool)
    start = _Pass(
        blank[0],
        blank[1],
        jnp.zeros_like(qp.H),
        zero,
        no,
        zero,
        zero + _MOST_FADINGS,
        jnp.zeros((), qp.f.dtype),
    )
    solution, optimality, *_ = lax.while_loop(lambda last: ~last.done, one_pass, start)
    x, dual = (jnp.where(solution.ok, a, jnp.nan) for a in solution[:2])
    return solution._replace(x=x, dual=dual), optimality


def _is_settled(qp: QP, penalty: Array, centre: Array, x: Array, dual: Array) -> Bool[Array, ""]:
    """Whether the penalty's pull, `penalty (x - centre)`, is lost in the rounding of the gradient.

    A variable that costs nothing has no terms of its own to be judged beside, and still takes up
    the rounding of the others. So that counts too, in units in which the QP is well scaled.
    """
    eps, units = jnp.finfo(x.dtype).eps, _equilibrium(qp)[0]

    def shared(sizes: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.max(sizes * units) / units

    terms = jnp.abs(matvec(qp.H, x)) + jnp.abs(qp.f) + vecmat(jnp.abs(dual), jnp.abs(qp.A))
    noise = 4 * eps * shared(matvec(jnp.abs(qp.H) + jnp.abs(penalty), jnp.abs(x)) + terms)
    # A point that runs off to an unbounded minimum must not pass for noise. That takes an `f`.
    noise = jnp.where(jnp.any(qp.f != 0), jnp.minimum(noise, eps**0.5 * shared(terms)), noise)
    pull = jnp.abs(matvec(penalty, x - centre))
    return jnp.all(pull <= 100 * rounding_tolerance(x.dtype) * terms + noise)


def _penalty(qp: QP, last: _Pass) -> Float[Array, "n n"]:
    """NaN unless `H` is positive semi-definite."""
    eps = jnp.finfo(qp.f.dtype).eps
    by_variable, by_row = _equilibrium(qp)
    H, A = qp.H * by_variable * by_variable[:, None], qp.A * by_variable * by_row[:, None]
    levels = jnp.abs(jnp.concatenate([qp.lower * by_row, qp.upper * by_row]))
    usable = levels < 1e15  # users write 1e20 for no bound
    # A bound of 1e-18 is a zero that was rounded, and says nothing of the problem's size.
    usable &= levels > eps**0.75 * jnp.max(jnp.where(usable, levels, 0), initial=0)
    length = jnp.exp(jnp.sum(jnp.log(jnp.where(usable, levels, 1))) / jnp.maximum(usable.sum(), 1))
    # Each variable and each row gets a penalty in proportion to its own price. With one for all,
    # the high price of a slack would hold every other variable still.
    prices = jnp.abs(qp.f * by_variable) / length
    least = jnp.where(jnp.any(H != 0), jnp.max(jnp.abs(H)), jnp.max(prices))
    least = jnp.where(least > 0, least, 1)
    of_rows = jnp.maximum(least, jnp.abs(last.solution.dual) / by_row / length)
    of_rows = jnp.where(last.optimality.side != 0, jnp.nan_to_num(of_rows, nan=least), 0)

    identity = jnp.eye(len(H), dtype=H.dtype)
    penalty = jnp.dot(A.T * of_rows, A, precision="highest")
    faintness = eps ** jnp.minimum(_FADING * last.fadings.astype(H.dtype), _FAINTEST)
    penalty += jnp.diag(faintness * jnp.maximum(least, prices))
    slack = 16 * len(H) * eps * jnp.max(jnp.abs(H)) + jnp.finfo(H.dtype).tiny ** 0.5
    convex = jnp.isfinite(jnp.sum(inverse_cholesky(H + slack * identity)))
    return jnp.where(convex, penalty / by_variable / by_variable[:, None], jnp.nan)


def _equilibrium(qp: QP) -> tuple[Float[Array, " n"], Float[Array, " rows"]]:
    """Ruiz's scales, which bring the largest entry of each row of `[H A'; A 0]` to one."""

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        by_variable, by_row = scales
        H = jnp.abs(qp.H) * by_variable * by_variable[:, None]
        A = jnp.abs(qp.A) * by_variable * by_row[:, None]
        columns, rows = jnp.concatenate([H, A]).max(axis=0), A.max(axis=1)
        return (
            by_variable * lax.rsqrt(jnp.where(columns > 0, columns, 1)),
            by_row * lax.rsqrt(jnp.where(rows > 0, rows, 1)),
        )

    return lax.fori_loop(0, _SCALING_SWEEPS, sweep, (jnp.ones_like(qp.f), jnp.ones_like(qp.lower)))
