"""How a step's solution responds to its data, while its active set stays the same."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtune.controllers.mpc.parametric_qp import Limits, ParametricQP, QPLayout
from jaxtune.linalg.small import matmul, pad_to
from jaxtune.qp.active_set import Iterate


class QPSensitivity(NamedTuple):
    """A step's solution, and how its first move responds while the working set stays the same."""

    point: Float[Array, "*steps variables"]
    dual: Float[Array, "*steps rows"]  # point = G' dual; positive at a lower bound
    dw_dbounds: Float[Array, "*steps m rows"]
    dw_dgradient: Float[Array, "*steps m variables"]


def zero_sensitivity(layout: QPLayout, dtype: jnp.dtype, *steps: int) -> QPSensitivity:
    variables, rows, inputs = layout.variables, layout.rows, layout.inputs
    sizes = [(variables,), (rows,), (inputs, rows), (inputs, variables)]
    return QPSensitivity(*(jnp.zeros((*steps, *size), dtype) for size in sizes))


def sensitivity_of(layout: QPLayout, iterate: Iterate) -> QPSensitivity:
    """With the active normals as the rows of `N`, the solution is `w = inverse' bounds`. So

    dw_dbounds = inverse'        dw_dgradient = I - inverse' N

    Only the rows for the first move, `w[:m]`, are kept.
    """
    working = iterate.working
    first = jnp.where(working.used[:, None], working.inverse[:, : layout.inputs], 0)
    by_slot = jnp.column_stack([working.multiplier, first])
    by_row = working.spread(by_slot, layout.rows).T
    projection = matmul(first.T, working.normals[:, : layout.variables])
    return QPSensitivity(
        point=iterate.point[: layout.variables],
        dual=by_row[0],
        dw_dbounds=by_row[1:],
        dw_dgradient=jnp.eye(layout.inputs, layout.variables, dtype=first.dtype) - projection,
    )


def input_gain(
    parametric: ParametricQP, dw_dbounds: Float[Array, "*steps m rows"]
) -> Float[Array, "*steps m z"]:
    """`du/dz = -input_scaling' dw_dbounds unconstrained_response' - gain'`, for one mode."""
    first_move = -jnp.einsum(
        "...mr,zr->...mz", dw_dbounds, parametric.unconstrained_response, precision="highest"
    )
    lqr = pad_to(parametric.gain.T, len(parametric.unconstrained_response))
    return (
        jnp.einsum("mu,...mz->...uz", parametric.input_scaling, first_move, precision="highest")
        - lqr
    )


def input_to_first_order(
    layout: QPLayout,
    of_mode: tuple[ParametricQP, Float[Array, " m"], Limits],  # the second is the inputs' trim
    z: Float[Array, " z"],
    is_softened: Bool[Array, ""],
    sensitivity: QPSensitivity,
) -> Float[Array, " m"]:
    """The input as a function of `z` and of one mode's data, right to first order.

    With its active set fixed, a step's solution `w` and multipliers `dual` satisfy

        gradient  = G' dual - w                                = 0
        shortfall = bound - z @ unconstrained_response - G w   = 0    on the active rows

    A softened row also moves by `slack_scale^2 dual`. At the solution both residuals are zero, but
    their derivatives in the data are not. One Newton step therefore changes no value, and carries
    the exact derivative:

        w[:m] + dw_dbounds shortfall + dw_dgradient gradient
    """
    (point, dual, dw_dbounds, dw_dgradient), dot = (
        sensitivity,
        partial(jnp.dot, precision="highest"),
    )
    parametric, u_trim, limits = of_mode
    transpose = layout.dense_transpose(parametric.columns)
    lower, upper = (jnp.where(jnp.isfinite(a), a, 0) for a in (limits.lower, limits.upper))
    rows = dot(z, parametric.unconstrained_response) + dot(point, transpose)
    rows += is_softened * dual * parametric.slack_scale**2
    shortfall, gradient = jnp.where(dual > 0, lower, upper) - rows, dot(dual, transpose.T) - point
    first_move = point[: layout.inputs] + jnp.sum(dw_dbounds * shortfall, axis=1)
    first_move += jnp.sum(dw_dgradient * gradient, axis=1)
    feedback = dot(z[: len(parametric.gain)], parametric.gain)
    return u_trim + (dot(first_move, parametric.input_scaling) - feedback)
