"""Around each step of a nominal run, a region in which its working set is proved optimal.

While a set is held, the plan, the multipliers and the rows are affine in `z`. Each has some room
before a condition of optimality fails, and `reach` is the largest share of any such room that a
unit of each entry of `z` uses. So the set stays optimal while `reach @ |z - centre| < 1`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtune.controllers.mpc.step_qp import Question
from jaxtune.linalg.small import pick, pick_each, vecmat
from jaxtune.qp.active_set import noise
from jaxtune.simulation.reuse.guess import Guess, Held

# In more dimensions a region costs more to find, and holds fewer plants.
MOST_ENTRIES = 16


class Region(NamedTuple):
    centre: Float[Array, "*steps z"]
    reach: Float[Array, "*steps z"]
    plan: Float[Array, "*steps m+1"]  # the first move, and the length of the rest
    slope: Float[Array, "*steps z m+1"]

    @staticmethod
    def nowhere(steps: int, entries: int, inputs: int) -> "Region":
        sizes = [(entries,), (entries,), (inputs + 1,), (entries, inputs + 1)]
        return Region(*(jnp.full((steps, *size), jnp.nan) for size in sizes))

    def holds(self, z: Float[Array, " z"]) -> Bool[Array, ""]:
        return jnp.sum(self.reach * jnp.abs(z - self.centre)) < 1

    def plan_at(self, z: Float[Array, " z"]) -> Float[Array, " m+1"]:
        return self.plan + vecmat(z - self.centre, self.slope)


def region_of(guess: Guess, question: Question) -> Region:
    """It holds nothing unless the guess is optimal at its centre.

    In each table, the first line is the value at the centre, and the others are its slopes.
    """
    design, law, z, _, mode, _ = question
    rows, inputs = design.shape.hard_rows(law, mode), design.shape.inputs
    bounds, limits = question.bounds(), pick_each(design.limits, mode)
    free = jnp.vstack([question.free_rows(), pick(law.free, mode)])

    def gaps(each: Held, values: Float[Array, "1+z rows"]) -> Float[Array, " 1+z"]:
        bound = jnp.where(jnp.arange(len(values)) == 0, each.bound(question), 0)
        return bound - lax.dynamic_index_in_dim(values, each.row, 1, keepdims=False)

    def towards_bound(each: Held, points: Array) -> Array:
        return points + each.scale * gaps(each, free)[:, None] * each.inverse

    def from_multiplier(each: Held, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers = jnp.sum(points * each.inverse, axis=1)
        plans = carry[0] + multipliers[:, None] * each.scale * rows.row(each.row)
        return plans, jnp.maximum(carry[1], _shares(multipliers[1:], multipliers[0]))

    def is_tight(each: Held, tight: Array) -> Array:
        return tight & (jnp.abs(gaps(each, values)[0]) <= pick(bounds.margin, each.row) / 4)

    origins = jnp.zeros((len(free), guess.held.inverse.shape[1]), z.dtype)
    points = guess.folded(towards_bound, origins)
    plans, reach = guess.folded(from_multiplier, (origins, jnp.zeros_like(z)))
    values = lax.map(lambda pair: rows.added_to(*pair), (free, plans))
    sound = guess.folded(is_tight, 2 * noise(plans[0]) <= bounds.accuracy)
    # A held row is within a quarter of its margin, so with this room it stays within the whole.
    room = jnp.minimum(values[0] - limits.lower, limits.upper - values[0])
    room += guess.has_rows * bounds.margin / 2
    reach = jnp.maximum(reach, jnp.max(_shares(values[1:], room), axis=1))
    first = jnp.append(plans[0, :inputs], jnp.linalg.norm(plans[0, inputs:]))
    slope = jnp.pad(plans[1:, :inputs], ((0, 0), (0, 1)))
    return Region(z, jnp.where(sound, reach, jnp.nan), first, slope)


def _shares(slopes: Array, room: Array) -> Array:
    """Not finite where there is no room."""
    return jnp.abs(slopes) * (1 / jnp.maximum(room, 0))
