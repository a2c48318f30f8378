"""Dense convex QPs: the change of variables to least distance, and the derivative."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtune.linalg.small import inverse_cholesky, matvec, pad_to, padded_size, pick, vecmat
from jaxtune.qp.active_set import (
    Bounds,
    default_iteration_cap,
    feasibility_tolerance,
    least_distance,
    rounding_tolerance,
)
from jaxtune.qp.status import Status
from jaxtune.qp.working_set import WorkingSet


class Solution(NamedTuple):
    """`x` and `dual` satisfy `H x + f + A' dual = 0`, and are NaN unless `ok`.

    A dual is positive at an upper bound and negative at a lower one. `status` is a `Status`,
    and `iterations` counts the solver's steps.
    """

    x: Float[Array, " n"]
    dual: Float[Array, " rows"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.SOLVED


class _DenseRows(NamedTuple):
    matrix: Float[Array, "rows n"]

    def times(self, point: Float[Array, " n"]) -> Float[Array, " rows"]:
        return matvec(self.matrix, point)

    def row(self, index: Int[Array, ""]) -> Float[Array, " n"]:
        return pick(self.matrix, index)


class _Optimality(NamedTuple):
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

    def residuals(self, data: tuple[Array, ...], x: Array, dual: Array) -> tuple[Array, Array]:
        """Linear in the data, so it serves for their tangents too."""
        H, f, A, lower, upper = data
        level = jnp.where(self.side > 0, lower, 0) + jnp.where(self.side < 0, upper, 0)
        return matvec((H + H.T) / 2, x) + f + vecmat(dual, A), matvec(A, x) - level


def solve(
    H: Float[ArrayLike, "n n"],
    f: Float[ArrayLike, " n"],
    A: Float[ArrayLike, "rows n"],
    lower: Float[ArrayLike, " rows"],
    upper: Float[ArrayLike, " rows"],
    *,
    max_iterations: int | None = None,
) -> Solution:
    """Minimise `x'Hx/2 + f'x` subject to `lower <= A x <= upper`, exactly.

    `H` must be positive definite. Bounds may be infinite, equal, or scalars. Works under `jit`,
    `vmap` and `grad`; the derivative is that of the optimality conditions at the final working set.
    `max_iterations` defaults to 50, and 10 for each variable and row.
    """
    H, f, A, lower, upper = (jnp.asarray(a, float) for a in (H, f, A, lower, upper))
    if f.ndim != 1 or f.size == 0 or H.shape != (f.size, f.size):
        raise ValueError(
            f"H must be n by n and f of length n, but their shapes are {H.shape} and {f.shape}. "
            "Use jax.vmap for a batch."
        )
    if A.size == 0:
        A = A.reshape(0, f.size)
    if A.ndim != 2 or A.shape[1] != f.size:
        raise ValueError(f"A must have {f.size} columns, like H, but its shape is {A.shape}.")
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound.shape not in ((), (len(A),)):
            raise ValueError(f"{name} needs {len(A)} entries, one a row of A, not {bound.shape}.")
    lower, upper = jnp.broadcast_to(lower, len(A)), jnp.broadcast_to(upper, len(A))
    if max_iterations is None:
        max_iterations = default_iteration_cap(f.size, len(A))
    return _solve_compiled(max_iterations, H, f, A, lower, upper)


def _solve_and_factor(max_iterations: int, *data: Array) -> tuple[Solution, _Optimality]:
    H, f, A, lower, upper = data
    count, dtype = len(A), f.dtype
    padded = padded_size(count + 1)

    # With x = free + root' w, the objective is |w|^2 / 2 plus a constant.
    root = pad_to(inverse_cholesky((H + H.T) / 2).T, padded_size(len(f))).T
    free = -vecmat(matvec(root, f), root)
    rows = jnp.dot(A, root.T, precision="highest")
    norm = jnp.sqrt(jnp.sum(rows**2, axis=1))
    offset = matvec(A, free)
    size = jnp.minimum(jnp.abs(lower), jnp.abs(upper))
    margin = feasibility_tolerance(dtype) * jnp.where(norm > 0, jnp.nan_to_num(size, posinf=0), 1)
    margin += rounding_tolerance(dtype) * matvec(jnp.abs(A), jnp.abs(free))
    valid = jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
    valid &= jnp.isfinite(jnp.sum(free) + jnp.sum(norm))
    # About the condition number of H with its diagonal scaled to one.
    valid &= jnp.sum(root**2 * jnp.diagonal(H)) * jnp.finfo(dtype).eps < 1e-2

    point, working, status, iterations, _ = least_distance(
        _DenseRows(pad_to(rows.T, padded).T),
        Bounds(
            pad_to(lower - offset, padded, -jnp.inf),
            pad_to(upper - offset, padded, jnp.inf),
            pad_to(margin, padded),
            pad_to(1 / jnp.where(norm > 0, norm, 1), padded, 1),
        ),
        WorkingSet.empty(len(f), count, dtype),
        max_iterations,
        valid,
    )
    optimality = _Optimality(
        root,
        working.spread(working.inverse, padded)[:count],
        rows,
        working.spread(jnp.ones_like(working.scale), padded)[:count],
    )
    x, dual = free + vecmat(point, root), -working.spread(working.multiplier, padded)[:count]
    # Refining in the original variables wins back the digits that a far-off `free` cancels.
    dx, ddual = optimality.correction(*optimality.residuals(data, x, dual))
    x, dual = x + dx, dual + ddual
    violation = jnp.maximum(lower - matvec(A, x), matvec(A, x) - upper)
    lost = jnp.any(
        violation > jnp.finfo(dtype).eps ** 0.5 * matvec(jnp.abs(A), 1 + jnp.abs(x)) + (norm == 0)
    )
    status = jnp.where(lost & (status == Status.SOLVED), Status.BAD_DATA, status).astype(jnp.int32)
    x, dual = (jnp.where(status == Status.SOLVED, a, jnp.nan) for a in (x, dual))
    return Solution(x, dual, status, iterations), optimality


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(max_iterations: int, *data: Array) -> Solution:
    return _solve_and_factor(max_iterations, *data)[0]


@_solve.defjvp
def _solve_jvp(max_iterations: int, data: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    solution, optimality = _solve_and_factor(max_iterations, *data)
    dx, ddual = optimality.correction(*optimality.residuals(tangents, solution.x, solution.dual))
    constant = jax.custom_derivatives.zero_from_primal(solution.status)
    return solution, Solution(dx, ddual, constant, constant)


_solve_compiled = jax.jit(_solve, static_argnums=0)
