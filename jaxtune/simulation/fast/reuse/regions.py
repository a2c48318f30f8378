"""Around each step of a nominal run, a region in which its working set is proved optimal.

While the active set stays the same, the plan, the multipliers and the rows are affine in `z`. The
whole critical region is a polytope. This is a box-like part of it that is quick to test:

    validity_weights @ |z - centre| < 1
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.small import pick, pick_each, vecmat
from jaxtune.qp.active_set import rounding_error
from jaxtune.simulation.fast.reuse.guess import ActiveRow, ActiveSetGuess

# In more dimensions a region costs more to find, and holds fewer plants.
MOST_ENTRIES = 16


class CriticalRegion(NamedTuple):
    centre: Float[Array, "*steps z"]
    validity_weights: Float[Array, "*steps z"]
    plan: Float[Array, "*steps m+1"]  # the first move, and the length of the rest
    slope: Float[Array, "*steps z m+1"]

    @staticmethod
    def nowhere(steps: int, entries: int, inputs: int) -> "CriticalRegion":
        sizes = [(entries,), (entries,), (inputs + 1,), (entries, inputs + 1)]
        return CriticalRegion(*(jnp.full((steps, *size), jnp.nan) for size in sizes))

    def holds(self, z: Float[Array, " z"]) -> Bool[Array, ""]:
        return jnp.sum(self.validity_weights * jnp.abs(z - self.centre)) < 1

    def plan_at(self, z: Float[Array, " z"]) -> Float[Array, " m+1"]:
        return self.plan + vecmat(z - self.centre, self.slope)


def region_of(guess: ActiveSetGuess, qp: StepQP) -> CriticalRegion:
    """It is empty unless the guess is optimal at its centre, `qp.z`.

    Each condition of optimality reads `room + slopes @ (z - centre) >= 0`, where `room` is a
    multiplier, or a row's distance from its bound, at the centre. All of them hold within

        validity_weights[i] = max over the conditions of |slopes[i]| / room

    The steps are those of `ActiveSetGuess.check_kkt`, on tables whose first line is the value at
    the centre, and whose other lines are its slopes in `z`.
    """
    constraints, parametric, z, mode = qp.constraints, qp.parametric, qp.z, qp.mode
    rows, inputs = constraints.layout.hard_rows(parametric, mode), constraints.layout.inputs
    bounds, limits = qp.bounds(), pick_each(constraints.limits, mode)
    unconstrained = jnp.vstack(
        [qp.unconstrained_rows(), pick(parametric.unconstrained_response, mode)]
    )

    def gaps(each: ActiveRow, values: Float[Array, "1+z rows"]) -> Float[Array, " 1+z"]:
        bound = jnp.where(jnp.arange(len(values)) == 0, each.bound(qp), 0)
        return bound - lax.dynamic_index_in_dim(values, each.row, 1, keepdims=False)

    def towards_bound(each: ActiveRow, points: Array) -> Array:
        return points + each.scale * gaps(each, unconstrained)[:, None] * each.inverse

    def from_multiplier(each: ActiveRow, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        plans, validity_weights = carry
        multipliers = jnp.sum(points * each.inverse, axis=1)
        plans += multipliers[:, None] * each.scale * rows.row(each.row)
        return plans, jnp.maximum(validity_weights, _shares(multipliers[1:], multipliers[0]))

    def is_tight(each: ActiveRow, tight: Array) -> Array:
        return tight & (jnp.abs(gaps(each, values)[0]) <= pick(bounds.margin, each.row) / 4)

    origins = jnp.zeros((len(unconstrained), guess.active.inverse.shape[1]), z.dtype)
    points = guess.fold_over_rows(towards_bound, origins)
    plans, validity_weights = guess.fold_over_rows(from_multiplier, (origins, jnp.zeros_like(z)))
    values = lax.map(lambda pair: rows.added_to(*pair), (unconstrained, plans))
    sound = guess.fold_over_rows(is_tight, 2 * rounding_error(plans[0]) <= bounds.accuracy)
    # An active row is within a quarter of its margin, so with this room it stays within the whole.
    room = jnp.minimum(values[0] - limits.lower, limits.upper - values[0])
    room += guess.has_rows * bounds.margin / 2
    validity_weights = jnp.maximum(validity_weights, jnp.max(_shares(values[1:], room), axis=1))
    first = jnp.append(plans[0, :inputs], jnp.linalg.norm(plans[0, inputs:]))
    slope = jnp.pad(plans[1:, :inputs], ((0, 0), (0, 1)))
    return CriticalRegion(z, jnp.where(sound, validity_weights, jnp.nan), first, slope)


def _shares(slopes: Array, room: Array) -> Array:
    """Not finite where there is no room."""
    return jnp.abs(slopes) * (1 / jnp.maximum(room, 0))
