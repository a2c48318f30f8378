"""The working sets of a controller's nominal run, from which its other runs start.

At the same step, another plant nearly always has the same working set. With that set, the rows, the
multipliers and the input are affine in `z`, so one small product shows whether it is still optimal.
If not, the solver goes on from it. A guide therefore changes speed alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.linalg.small import (
    LANES,
    any_of,
    extent,
    pad_to,
    padded_size,
    pick,
    put,
    put_block,
    vecmat,
    when,
)
from jaxtune.mpc.law import Law, Limits, Structure
from jaxtune.qp.active_set import Rows, feasibility_tolerance
from jaxtune.qp.working_set import WorkingSet

_MOST_NUMBERS = 2**17  # in the sets, and twice as many in the maps
_LONGEST_MAPPED = 40  # of `z`; beyond it the solver's own check is as quick as the map


class Guide(NamedTuple):
    """Sets lie end to end, in blocks of slots. Once room runs out, later steps go without."""

    slots: WorkingSet
    # On (z, 1): the rows, the multipliers and the input. Then 1 or -1 at each row that is held.
    maps: Float[Array, "count z+2 rows+slots+inputs"]
    place: Int[Array, "steps 3"]  # each step's first block, how many it has, and its map from 1
    used: Int[Array, " 2"]  # blocks, and maps

    @staticmethod
    def empty(like: WorkingSet, shape: Structure, z: int, steps: int) -> "Guide":
        size, width = like.normals.shape
        blocks = max(1, min(steps * size // LANES, _MOST_NUMBERS // (2 * LANES * width)))
        slots = jax.tree.map(lambda a: jnp.zeros((blocks * LANES, *a.shape[1:]), a.dtype), like)
        table = z + 2, shape.rows + size + padded_size(shape.inputs)
        count = min(steps, 2 * _MOST_NUMBERS // math.prod(table)) * (z <= _LONGEST_MAPPED)
        counters = jnp.zeros((steps, 3), jnp.int32), jnp.zeros(2, jnp.int32)
        return Guide(slots, jnp.zeros((count, *table), like.scale.dtype), *counters)

    def kept_if(self, keep: Array) -> "Guide":
        return self._replace(place=self.place * keep, used=self.used * keep)

    def has_set(self, step: Array) -> Array:
        return pick(self.place, step)[1] > 0

    def has_map(self, step: Array) -> Array:
        return pick(self.place, step)[2] > 0

    def recorded(
        self, step: Array, working: WorkingSet, mapping: Callable, mapped: Array
    ) -> "Guide":
        """With this step's set and, if it is to be `mapped`, the table that `mapping` gives."""
        count, maps = extent(working.scale, LANES), self.maps
        count *= (self.used[0] + count) * LANES <= len(self.slots.row)
        slots = _copied(working, jnp.int32(0), self.slots, self.used[0], count)
        mapped &= self.used[1] < len(maps)
        if len(maps):
            maps = when(mapped, lambda old: put(old, self.used[1], mapping()), maps)
        used = self.used + jnp.stack([count, mapped])
        place = put(self.place, step, jnp.stack([self.used[0], count, used[1] * mapped]))
        return Guide(slots, maps, place, used)

    def recalled(self, step: Array, empty: WorkingSet) -> WorkingSet:
        """`empty`, with the step's set in it if there is one."""
        first, count, _ = pick(self.place, step)
        return _copied(self.slots, first, empty, jnp.int32(0), count)

    def tried(self, step: Array, z: Array, limits: Limits, inputs: int) -> tuple[Array, Array]:
        """The input by the step's map, and whether the conditions of optimality hold for it."""
        table, rows = (
            pick(self.maps, jnp.maximum(pick(self.place, step)[2] - 1, 0)),
            len(limits.lower),
        )
        found = vecmat(z, table[:-2]) + table[-2]
        first = len(found) - padded_size(inputs)
        values, side, margin = (
            found[:rows],
            table[-1, :rows],
            feasibility_tolerance(z.dtype) * limits.size,
        )
        lower = jnp.where(side < 0, limits.upper, limits.lower) - margin
        upper = jnp.where(side > 0, limits.lower, limits.upper) + margin
        broken = any_of(~((values >= lower) & (values <= upper))) | any_of(found[rows:first] < 0)
        return found[first:][:inputs], ~broken


def affine_map(working: WorkingSet, rows: Rows, law: Law, limits: Limits) -> Float[Array, "z+2 a"]:
    """A table of `Guide.maps`. The plan is built from the multipliers, so it is stationary."""
    count, inputs = len(law.free), len(law.root)
    lower, upper = (working.gather(jnp.asarray(side)) for side in limits[:2])
    bound = jnp.where(working.scale > 0, lower, upper)
    free = jnp.pad(law.free, ((0, 1), (0, 0)))
    gain = jnp.pad(law.gain, ((0, count + 1 - len(law.gain)), (0, 0)))

    def response(index: Array) -> Array:
        own = pick(free, index)
        level = jnp.where(working.used & (index == count), bound, 0) - working.gather(own)
        multiplier = working.coordinates(working.combine(working.scale * level, working.inverse))
        plan = working.combine(multiplier, working.normals)
        u = pad_to(vecmat(plan[:inputs], law.root) - pick(gain, index), padded_size(inputs))
        return jnp.concatenate([own + rows.times(plan), multiplier, u])

    table = lax.map(response, jnp.arange(count + 1, dtype=jnp.int32))
    side = working.spread(jnp.ones_like(working.scale), len(limits.lower))
    return jnp.concatenate([table, pad_to(side, table.shape[1])[None]])


def _copied(
    source: WorkingSet, start: Array, target: WorkingSet, at: Array, count: Array
) -> WorkingSet:
    def copy(block: Array, target: WorkingSet) -> WorkingSet:
        def one(old: Array, new: Array) -> Array:
            part = lax.dynamic_slice_in_dim(
                new, (start + block) * LANES, LANES, allow_negative_indices=False
            )
            return put_block(old, (at + block) * LANES, part)

        return jax.tree.map(one, target, source)

    return lax.fori_loop(jnp.int32(0), count, copy, target)
