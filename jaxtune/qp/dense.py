"""The public solver of dense convex QPs, and its derivative."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jaxtune.linalg.small import matvec, vecmat
from jaxtune.qp.active_set import default_iteration_cap
from jaxtune.qp.batching import solver
from jaxtune.qp.definite import QP
from jaxtune.qp.status import Solution

# A proximal penalty makes the factors those of a nearby QP. Refinement removes the difference.
_REFINEMENTS = 2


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

    `H` must be positive semi-definite. Bounds may be infinite, equal, or scalars. A solution is
    checked against the optimality conditions before it is returned. Works under `jit`, `vmap` and
    `grad`; the derivative is that of those conditions at the final working set, and needs the
    solution to be unique. `max_iterations` defaults to 50, and 10 for each variable and row.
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
    return _solve_compiled(max_iterations, QP(H, f, A, lower, upper))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(max_iterations: int, qp: QP) -> Solution:
    return solver(max_iterations, with_factors=False)(qp)


@_solve.defjvp
def _solve_jvp(max_iterations: int, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    qp, tangent = primals[0].symmetric(), tangents[0].symmetric()
    solution, optimality = solver(max_iterations, with_factors=True)(qp)
    gradient, violation = optimality.residuals(tangent, solution.x, solution.dual)
    dx, ddual = optimality.correction(gradient, violation)
    for _ in range(_REFINEMENTS):
        more = optimality.correction(
            gradient + matvec(qp.H, dx) + vecmat(ddual, qp.A), violation + matvec(qp.A, dx)
        )
        dx, ddual = dx + more[0], ddual + more[1]
    constant = jax.custom_derivatives.zero_from_primal(solution.status)
    return solution, Solution(dx, ddual, constant, constant)


_solve_compiled = jax.jit(_solve, static_argnums=0)
