"""The working sets of a controller's nominal run, from which its other runs start.

At the same step, another plant nearly always has the same working set. A few small products give
the plan that holds those rows, and show whether it is optimal. If not, the solver goes on from that
set. A guide therefore changes speed alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg.small import LANES, any_of, extent, pick, put, put_block, vecmat
from jaxtune.qp.active_set import Bounds, Rows, is_tight, levels, noise, violations
from jaxtune.qp.working_set import WorkingSet

_MOST_NUMBERS = 2**17


class Guide(NamedTuple):
    """Sets lie end to end, in blocks of slots. Once room runs out, later steps go without."""

    slots: WorkingSet
    place: Int[Array, "steps 2"]  # each step's first block, and how many it has
    used: Int[Array, ""]  # blocks

    @staticmethod
    def empty(like: WorkingSet, steps: int) -> "Guide":
        size, width = like.normals.shape
        blocks = max(1, min(steps * size // LANES, _MOST_NUMBERS // (2 * LANES * width)))
        slots = jax.tree.map(lambda a: jnp.zeros((blocks * LANES, *a.shape[1:]), a.dtype), like)
        return Guide(slots, jnp.zeros((steps, 2), jnp.int32), jnp.int32(0))

    def kept_if(self, keep: Array) -> "Guide":
        return self._replace(place=self.place * keep, used=self.used * keep)

    def has_set(self, step: Array) -> Array:
        return pick(self.place, step)[1] > 0

    def recorded(self, step: Array, working: WorkingSet, wanted: Array) -> "Guide":
        count = extent(working.scale, LANES)
        count *= wanted & ((self.used + count) * LANES <= len(self.slots.row))
        slots = _copied(working, jnp.int32(0), self.slots, self.used, count)
        place = jnp.where(wanted, jnp.stack([self.used, count]), pick(self.place, step))
        return Guide(slots, put(self.place, step, place), self.used + count)

    def recalled(self, step: Array, empty: WorkingSet) -> WorkingSet:
        """`empty`, with the step's set in it if there is one."""
        first, count = pick(self.place, step)
        return _copied(self.slots, first, empty, jnp.int32(0), count)

    def tried(
        self, step: Array, rows: Rows, bounds: Bounds
    ) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        """The plan that holds the step's set, and whether it meets the conditions of optimality.

        It is built from its multipliers, so it is stationary however worn the inverse is.
        """
        first, count = pick(self.place, step)

        def over_blocks(body: Callable[[WorkingSet, Any], Any], start: Any) -> Any:
            return lax.fori_loop(
                first, first + count, lambda i, carry: body(_block(self.slots, i), carry), start
            )

        def towards_bounds(block: WorkingSet, point: Array) -> Array:
            return point + vecmat(levels(bounds, block), block.inverse)

        def from_multipliers(block: WorkingSet, carry: tuple) -> tuple:
            multiplier = jnp.where(block.used, jnp.sum(block.inverse * point, axis=1), 0)
            return carry[0] + vecmat(multiplier, block.normals), carry[1] & ~any_of(multiplier < 0)

        origin = jnp.zeros_like(self.slots.normals[0])
        point = over_blocks(towards_bounds, origin)
        plan, held = over_blocks(from_multipliers, (origin, jnp.ones((), bool)))
        values, error = rows.times(plan), noise(plan)
        held = over_blocks(lambda block, held: held & is_tight(bounds, block, values, plan), held)
        broken = any_of(~(violations(bounds, values) <= error))
        return plan, held & ~broken & (error <= bounds.accuracy)


def _block(working: WorkingSet, index: Array) -> WorkingSet:
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, index * LANES, LANES, allow_negative_indices=False),
        working,
    )


def _copied(
    source: WorkingSet, start: Array, target: WorkingSet, at: Array, count: Array
) -> WorkingSet:
    def copy(index: Array, target: WorkingSet) -> WorkingSet:
        place, block = (at + index) * LANES, _block(source, start + index)
        return jax.tree.map(lambda old, new: put_block(old, place, new), target, block)

    return lax.fori_loop(jnp.int32(0), count, copy, target)
