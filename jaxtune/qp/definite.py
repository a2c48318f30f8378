"""One pass at a dense QP with a positive definite Hessian, as a least-distance problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg.small import inverse_cholesky, matmul, matvec, pad_to, padded_size, pick, vecmat
from jaxtune.qp.active_set import Bounds, feasibility_tolerance, least_distance, rounding_tolerance
from jaxtune.qp.status import Solution, Status
from jaxtune.qp.working_set import WorkingSet


class QP(NamedTuple):
    H: Float[Array, "n n"]  # the solvers take it to be symmetric
    f: Float[Array, " n"]
    A: Float[Array, "rows n"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]

    def symmetric(self) -> "QP":
        return self._replace(H=(self.H + self.H.T) / 2)


class _DenseRows(NamedTuple):
    matrix: Float[Array, "rows n"]

    def times(self, point: Float[Array, " n"]) -> Float[Array, " rows"]:
        return matvec(self.matrix, point)

    def row(self, index: Int[Array, ""]) -> Float[Array, " n"]:
        return pick(self.matrix, index)


class Optimality(NamedTuple):
    """The optimality conditions at the final working set, factored."""

    root: Float[Array, "padded n"]  # root' root = inv(H)
    inverse: Float[Array, "rows padded"]  # the working rows' pseudo-inverse; zero elsewhere
    rows: Float[Array, "rows padded"]
    side: Float[Array, " rows"]  # positive at a lower bound, negative at an upper one

    def correction(self, gradient: Array, violation: Array) -> tuple[Array, Array]:
        """The change of `x` and the duals that cancels these residuals. Linear in both."""
        gradient = matvec(self.root, gradient)
        normal_part = vecmat(violation - matvec(self.rows, gradient), self.inverse)
        return -vecmat(gradient + normal_part, self.root), matvec(self.inverse, normal_part)

    def residuals(self, qp: QP, x: Array, dual: Array) -> tuple[Array, Array]:
        """Linear in the data, so it serves for their tangents too."""
        level = jnp.where(self.side > 0, qp.lower, 0) + jnp.where(self.side < 0, qp.upper, 0)
        return matvec(qp.H, x) + qp.f + vecmat(dual, qp.A), matvec(qp.A, x) - level


class Factors(NamedTuple):
    """All that depends on `H` and `A` alone. With `x = free + root' w`, the cost is `|w|^2 / 2`."""

    root: Float[Array, "padded n"]
    rows: Float[Array, "rows padded"]
    norm: Float[Array, " rows"]
    valid: Bool[Array, ""]


def factored(H: Float[Array, "n n"], A: Float[Array, "rows n"]) -> Factors:
    root = pad_to(inverse_cholesky(H).T, padded_size(len(H))).T
    rows = matmul(A, root.T)
    norm = jnp.sqrt(jnp.sum(rows**2, axis=1))
    # About the condition number of H with its diagonal scaled to one.
    valid = jnp.sum(root**2 * jnp.diagonal(H)) * jnp.finfo(H.dtype).eps < 1e-2
    return Factors(root, rows, norm, valid & jnp.isfinite(jnp.sum(norm)))


def solve_definite(
    qp: QP, max_iterations: int, factors: Factors | None = None
) -> tuple[Solution, Optimality]:
    """`x` is the last iterate, whatever the status. Many QPs may share their `factors`."""
    H, f, A, lower, upper = qp
    count, dtype = len(A), f.dtype
    padded = padded_size(count + 1)
    root, rows, norm, valid = factors or factored(H, A)
    free = -vecmat(matvec(root, f), root)
    offset = matvec(A, free)
    size = jnp.minimum(jnp.abs(lower), jnp.abs(upper))
    margin = feasibility_tolerance(dtype) * jnp.where(norm > 0, jnp.nan_to_num(size, posinf=0), 1)
    margin += rounding_tolerance(dtype) * matvec(jnp.abs(A), jnp.abs(free))
    # A row inherits the rounding of the rows that it depends on, even where its own terms are zero.
    margin += rounding_tolerance(dtype) * _size_of_whole(qp, norm, free)
    valid &= jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    valid &= jnp.isfinite(jnp.sum(free))

    point, working, status, iterations, _ = least_distance(
        _DenseRows(pad_to(rows.T, padded).T),
        Bounds(
            pad_to(lower - offset, padded, -jnp.inf),
            pad_to(upper - offset, padded, jnp.inf),
            pad_to(margin, padded),
            pad_to(1 / jnp.where(norm > 0, norm, 1), padded, 1),
            jnp.asarray(jnp.finfo(dtype).max),
        ),
        WorkingSet.empty(len(f), count, dtype),
        max_iterations,
        valid,
    )
    optimality = Optimality(
        root,
        working.spread(working.inverse, padded)[:count],
        rows,
        working.spread(jnp.ones_like(working.scale), padded)[:count],
    )

    def refine(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        dx, ddual = optimality.correction(*optimality.residuals(qp, *both))
        return both[0] + dx, both[1] + ddual

    # Refining in the original variables wins back the digits that a far-off `free` cancels.
    start = free + vecmat(point, root), -working.spread(working.multiplier, padded)[:count]
    x, dual = lax.fori_loop(0, 2, refine, start)
    dual = jnp.where(dual * optimality.side < 0, dual, 0)

    # A solution at the origin has no size to judge its rounding by, so the origin is tried too.
    def judged(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries = carry[0]
        return tries + 1, _is_optimal(qp, optimality, norm, x * (tries == 0), dual)

    untried = jnp.int32(0), jnp.zeros((), bool)
    tries, is_optimal = lax.while_loop(lambda carry: (carry[0] < 2) & ~carry[1], judged, untried)
    x = jnp.where((tries > 1) & is_optimal, 0, x)
    lost = (status == Status.SOLVED) & ~is_optimal
    status = jnp.where(lost, Status.BAD_DATA, status).astype(jnp.int32)
    return Solution(x, dual, status, iterations), optimality


def _size_of_whole(qp: QP, norm: Array, x: Array) -> Float[Array, " rows"]:
    """How large each row could be at a point as long as `x`: in the metric of `H`, or plainly."""
    length = jnp.sum(jnp.sqrt(jnp.diagonal(qp.H)) * jnp.abs(x))
    return jnp.minimum(norm * length, jnp.abs(qp.A).sum(axis=1) * jnp.abs(x).max())


def _is_optimal(
    qp: QP, optimality: Optimality, norm: Array, x: Array, dual: Array
) -> Bool[Array, ""]:
    """Each condition is judged beside its own terms, and beside the rounding of the whole.

    The whole is measured both in the metric of `H` and in the user's units. The stricter counts.
    """
    H, f, A, lower, upper = qp
    eps, rounding = jnp.finfo(x.dtype).eps, rounding_tolerance(x.dtype)
    gradient, slack = optimality.residuals(qp, x, dual)
    scale = jnp.sqrt(jnp.diagonal(H))
    length, force = jnp.sum(scale * jnp.abs(x)), jnp.sum(norm * jnp.abs(dual))

    violation = jnp.maximum(lower - matvec(A, x), matvec(A, x) - upper)
    violation = jnp.where(optimality.side != 0, jnp.abs(slack), violation)
    allowed = eps**0.5 * matvec(jnp.abs(A), jnp.abs(x))
    tolerance = max(10 * rounding, feasibility_tolerance(x.dtype))
    allowed += tolerance * _size_of_whole(qp, norm, x) + (norm == 0)
    terms = matvec(jnp.abs(H), jnp.abs(x)) + jnp.abs(f) + vecmat(jnp.abs(dual), jnp.abs(A))
    whole = jnp.minimum(scale * (length + force), terms.max())
    stationary = jnp.abs(gradient) <= eps**0.5 * terms + 10 * rounding * whole
    return jnp.all(violation <= allowed) & jnp.all(stationary)
