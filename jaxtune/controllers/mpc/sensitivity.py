"""How a step's solution responds to its data, while its active set stays the same."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.controllers.mpc.parametric_qp import Law, Structure
from jaxtune.linalg.small import matmul, pad_to
from jaxtune.qp.active_set import Iterate


class Optimum(NamedTuple):
    """A step's solution, and how its first move responds while the working set stays the same."""

    point: Float[Array, "*steps variables"]
    dual: Float[Array, "*steps rows"]  # point = G' dual; positive at a lower bound
    to_levels: Float[Array, "*steps m rows"]
    to_gradient: Float[Array, "*steps m variables"]


def no_optimum(shape: Structure, dtype: jnp.dtype, *steps: int) -> Optimum:
    variables, rows, inputs = shape.variables, shape.rows, shape.inputs
    sizes = [(variables,), (rows,), (inputs, rows), (inputs, variables)]
    return Optimum(*(jnp.zeros((*steps, *size), dtype) for size in sizes))


def sensitivity_of(shape: Structure, iterate: Iterate) -> Optimum:
    working = iterate.working
    first = jnp.where(working.used[:, None], working.inverse[:, : shape.inputs], 0)
    by_slot = jnp.column_stack([working.multiplier, first])
    by_row = working.spread(by_slot, shape.rows).T
    projection = matmul(first.T, working.normals[:, : shape.variables])
    return Optimum(
        point=iterate.point[: shape.variables],
        dual=by_row[0],
        to_levels=by_row[1:],
        to_gradient=jnp.eye(shape.inputs, shape.variables, dtype=first.dtype) - projection,
    )


def slope(law: Law, to_levels: Float[Array, "*steps m rows"]) -> Float[Array, "*steps m z"]:
    """Of the input, with respect to `z`. `law` is one mode's."""
    first_move = -jnp.einsum("...mr,zr->...mz", to_levels, law.free, precision="highest")
    lqr = pad_to(law.gain.T, len(law.free))
    return jnp.einsum("mu,...mz->...uz", law.root, first_move, precision="highest") - lqr
