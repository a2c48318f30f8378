"""jaxopt's BoxOSQP behind the least-distance interface: slow and inexact, for comparison."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxtune.qp.active_set import Bounds, Iterate, Rows
from jaxtune.qp.status import Status
from jaxtune.qp.working_set import WorkingSet

_MOST_ADMM_STEPS = 20_000


def import_boxosqp() -> Any:
    with warnings.catch_warnings():
        # jaxopt announces on import that it is no longer maintained.
        warnings.simplefilter("ignore", DeprecationWarning)
        from jaxopt import BoxOSQP
    return BoxOSQP


def least_distance(
    rows: Rows, bounds: Bounds, working: WorkingSet, max_iterations: int, valid: Bool[Array, ""]
) -> Iterate:
    """As `active_set.least_distance`. ADMM has a cap of its own, and leaves `working` as it is."""
    del max_iterations
    BoxOSQP = import_boxosqp()
    identity = jnp.eye(working.normals.shape[1], dtype=working.normals.dtype)
    matrix = jax.vmap(rows.times)(identity).T
    lower, upper = bounds.lower - bounds.margin, bounds.upper + bounds.margin
    # ADMM is slow to see that a zero row cannot be met, so those are settled here.
    zero = jnp.all(matrix == 0, axis=1)
    hopeless = jnp.any(zero & ((lower > 0) | (upper < 0)))
    kept = valid & ~hopeless & ~zero & (jnp.isfinite(lower) | jnp.isfinite(upper))
    matrix *= jnp.where(kept, bounds.reciprocal_norm, 0)[:, None]
    lower = jnp.where(kept, lower * bounds.reciprocal_norm, -1)
    upper = jnp.where(kept, upper * bounds.reciprocal_norm, 1)
    # Its infeasibility test multiplies bounds by duals, which gives NaN for an infinite bound.
    far = 1e6 * (1 + jnp.max(jnp.maximum(jnp.maximum(lower, -upper), 0)))
    solver = BoxOSQP(
        tol=1e-7 if identity.dtype == jnp.float64 else 1e-4,
        maxiter=_MOST_ADMM_STEPS,
        eq_qp_solve="lu",
        implicit_diff=False,
        unroll=False,
    )
    solution, state = solver.run(
        params_obj=(identity, jnp.zeros_like(identity[0])),
        params_eq=matrix,
        params_ineq=(jnp.maximum(lower, -far), jnp.minimum(upper, far)),
    )
    status = jnp.select(
        [
            ~valid,
            hopeless | (state.status == BoxOSQP.PRIMAL_INFEASIBLE),
            state.status == BoxOSQP.SOLVED,
        ],
        [Status.BAD_DATA, Status.INFEASIBLE, Status.SOLVED],
        # ADMM often runs out of steps before it proves infeasibility.
        Status.INFEASIBLE,
    )
    point = solution.primal[0]
    return Iterate(
        point, working, status.astype(jnp.int32), jnp.int32(state.iter_num), 0 * point[0]
    )
