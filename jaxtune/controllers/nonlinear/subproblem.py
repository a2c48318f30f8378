"""The QP of one SQP iteration, as a least-distance problem in the free terms and the slack."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxtune.controllers.nonlinear.problem import ControlProblem, Plan, Predicted
from jaxtune.controllers.nonlinear.sweeps import Factors, response, row_matrix
from jaxtune.linalg.small import matvec, pad_to, padded_size, pick, put_block, when
from jaxtune.qp.active_set import (
    Bounds,
    default_iteration_cap,
    feasibility_tolerance,
    least_distance,
)
from jaxtune.qp.status import Status
from jaxtune.qp.working_set import WorkingSet


class Rows(NamedTuple):
    """`lower <= G w <= upper`. Each stage's rows stand together."""

    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    size: Float[Array, " rows"]  # that the tolerance is relative to


class Nearest(NamedTuple):
    w: Float[Array, " width"]
    dual: Float[Array, " rows"]  # w = G' dual; positive at a lower bound
    is_solved: Bool[Array, ""]
    is_shortened: Bool[Array, ""]


class _Matrix(NamedTuple):
    G: Float[Array, "rows width"]

    def times(self, point: Array) -> Array:
        return matvec(self.G, point)

    def row(self, index: Array) -> Array:
        return pick(self.G, index)


class _Shape(NamedTuple):
    """`matrix(data)` is `G`, and each `|row|^2`, or 0 for one that does not count.

    It is formed only if `w = 0` breaks a bound.
    """

    matrix: Callable[[PyTree], tuple[Array, Array]]
    variables: int
    horizon: int


def _solved(shape: _Shape, data: PyTree, rows: Rows) -> tuple[Nearest, WorkingSet]:
    count, dtype = len(rows.lower), rows.lower.dtype
    empty, no = WorkingSet.empty(shape.variables, count, dtype), jnp.zeros((), bool)
    margin = feasibility_tolerance(dtype) * rows.size
    stage = jnp.asarray(np.arange(count) // (count // shape.horizon), jnp.int32)

    def solve(first: tuple[Nearest, WorkingSet]) -> tuple[Nearest, WorkingSet]:
        G, squares = shape.matrix(data)
        reciprocal_norm = lax.rsqrt(jnp.where(squares > 0, squares, 1))

        def attempt(carry: tuple) -> tuple:
            stages = carry[0]
            kept = (squares > 0) & (stage < stages)
            lower, upper = (
                jnp.where(kept, rows.lower, -jnp.inf),
                jnp.where(kept, rows.upper, jnp.inf),
            )
            bounds = Bounds(
                lower, upper, margin, reciprocal_norm, jnp.asarray(jnp.finfo(dtype).max)
            )
            cap, valid = (
                default_iteration_cap(shape.variables, count),
                jnp.isfinite(jnp.sum(squares)),
            )
            w, working, status, *_ = least_distance(_Matrix(G), bounds, empty, cap, valid)
            dual = working.spread(working.multiplier, count)
            found = Nearest(w, dual, status == Status.SOLVED, stages < shape.horizon)
            return jnp.where(found.is_solved | ~valid, 0, stages >> 1), found, working

        return lax.while_loop(lambda c: c[0] > 0, attempt, (jnp.int32(shape.horizon), *first))[1:]

    free = Nearest(jnp.zeros(padded_size(shape.variables), dtype), jnp.zeros(count, dtype), ~no, no)
    return when(jnp.any((rows.lower > margin) | (rows.upper < -margin)), solve, (free, empty))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nearest(shape: _Shape, data: PyTree, rows: Rows) -> Nearest:
    """The least `|w|` within the bounds; or else within those of the first N/2, N/4, ... stages."""
    return _solved(shape, data, rows)[0]


@_nearest.defjvp
def _nearest_jvp(shape: _Shape, primals: tuple, tangents: tuple) -> tuple[Nearest, Nearest]:
    """While the active set stays the same, with its normals as the rows of `N`:

    dw = inverse' (dbound - dG w) + (I - inverse' N) dG' dual
    """
    found, working = _solved(shape, *primals)
    inverse, normals = (working.used[:, None] * each for each in (working.inverse, working.normals))
    slots = working.scale[:, None] * (working.row[:, None] == jnp.arange(len(found.dual)))
    at_lower, at_upper = jnp.any(slots > 0, axis=0), jnp.any(slots < 0, axis=0)

    def near_solution(data: PyTree, rows: Rows) -> Array:
        G, dot = shape.matrix(data)[0], partial(jnp.dot, precision="highest")
        bound = jnp.where(at_lower, rows.lower, 0) + jnp.where(at_upper, rows.upper, 0)
        gradient = dot(found.dual, G)
        return gradient + dot(dot(slots, bound - dot(G, found.w)) - dot(normals, gradient), inverse)

    constant = jax.tree.map(jax.custom_derivatives.zero_from_primal, found)
    return found, constant._replace(w=jax.jvp(near_solution, primals, tangents)[1])


class Direction(NamedTuple):
    """To the QP's solution."""

    step: Plan
    y: Float[Array, "horizon p"]  # there, by the linear model
    dual: Float[Array, "horizon rows"]  # half the multipliers of the rows
    is_solved: Bool[Array, ""]
    is_shortened: Bool[Array, ""]


def _matrix_of_stages(data: tuple[ControlProblem, Factors]) -> tuple[Array, Array]:
    """The slack's column follows the moves'. An output that no move reaches has no bound."""
    problem, factors = data
    moves = len(problem.move_stages) * len(problem.last_u)
    G, squares = row_matrix(problem, factors, width := padded_size(moves + 1))
    softening = jnp.broadcast_to(problem.bounds.softening, squares.shape)
    G = put_block(G, jnp.int32(moves), softening[..., None], axis=2)
    return G.reshape(-1, width), jnp.where(squares == 0, 0, squares + softening**2).ravel()


def direction(problem: ControlProblem, plan: Plan, now: Predicted, factors: Factors) -> Direction:
    (horizon, inputs), bounds, yes = plan.u.shape, problem.bounds, jnp.ones((), bool)
    dx, du, dy = response(factors, jnp.zeros_like(plan.u))
    if not problem.rows.count:
        return Direction(Plan(dx, du, -plan.slack), now.y + dy, bounds.lower, yes, ~yes)
    free, moves = problem.rows_of(plan.u + du, now.y + dy), len(problem.move_stages) * inputs
    rows = Rows(bounds.lower - free, bounds.upper - free, jnp.broadcast_to(bounds.size, free.shape))
    shape = _Shape(_matrix_of_stages, moves + 1, horizon)
    found = _nearest(shape, (problem, factors), jax.tree.map(jnp.ravel, rows))
    by_move = found.w[:moves].reshape(-1, inputs)
    if len(by_move) < horizon:  # a stage whose input is held takes no notice of its terms
        by_move = jnp.stack([by_move[index] for index in np.cumsum(problem.is_move) - 1])
    dx, du, dy = response(factors, by_move)
    step = Plan(dx, du, found.w[moves] - plan.slack)
    dual = lax.stop_gradient(found.dual).reshape(horizon, -1)
    return Direction(step, now.y + dy, dual, found.is_solved, found.is_shortened)


def _matrix_as_given(G: Array) -> tuple[Array, Array]:
    return pad_to(G, padded_size(G.shape[1])), jnp.sum(G**2, axis=1)


def within_rows(problem: ControlProblem, u: Float[Array, " m"]) -> Float[Array, " m"]:
    """The nearest first input, in scaled units, that meets all of its hard bounds together."""
    count, bounds, scale = problem.rows.on_inputs, problem.bounds, problem.scale[-len(u) :]
    by_u, by_move, _ = (each[:count] for each in problem.rows.matrices())
    G, now = (by_u + by_move) * scale, matvec(by_u, u) + matvec(by_move, u - problem.last_u)
    rows = Rows(bounds.lower[0, :count] - now, bounds.upper[0, :count] - now, bounds.size[:count])
    found = _nearest(_Shape(_matrix_as_given, len(u), 1), G, rows)
    return u + jnp.where(found.is_solved, scale * found.w[: len(u)], 0)
