"""The lanes of a `vmap`, for batching rules: in lock step, one at a time, or in a smaller group."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxtune.linalg.small import pick, put

_GROUPS, _LEAST_GROUP = 8, 64

# Within this context a CPU takes the accelerator's path too. JAX's caches tell the two apart.
always_lock_step = jax.make_user_context(False)


def by_device(*, cpu: Callable[[], PyTree], lock_step: Callable[[], PyTree]) -> tuple:
    """What a batching rule returns: the results, each of which has the lanes' axis.

    In lock step every lane takes as long as the slowest, which only an accelerator can afford.
    """
    if always_lock_step.value:
        found = lock_step()
    else:
        found = lax.platform_dependent(cpu=cpu, default=lock_step)
    return found, jax.tree.map(lambda _: True, found)


class Lanes(NamedTuple):
    """A leaf of `data` that `differs` between the lanes has their axis first."""

    data: PyTree
    differs: tuple[bool, ...]
    size: int

    @staticmethod
    def of(data: PyTree, differs: PyTree, size: int) -> "Lanes":
        """From the arguments of a batching rule."""
        return Lanes(data, tuple(jax.tree.leaves(differs)), size)

    def map(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(data, *arguments)` for each lane, in lock step."""
        leaves, form = jax.tree.flatten(self.data)

        def of_lane(leaves: list, *own: PyTree) -> PyTree:
            return function(jax.tree.unflatten(form, leaves), *own)

        axes = [0 if each else None for each in self.differs], *[0] * len(arguments)
        return jax.vmap(of_lane, axes, axis_size=self.size)(leaves, *arguments)

    def in_turn(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """`function(data)` for one lane after another."""
        return lax.map(lambda lane: function(self.at(lane)), jnp.arange(self.size, dtype=jnp.int32))

    def at(self, lane: Int[Array, ""]) -> PyTree:
        return self._with_own(lambda leaf: pick(leaf, lane))

    def within(self, group: "Group") -> "Lanes":
        return Lanes(self._with_own(group.gather), self.differs, len(group.lanes))

    def _with_own(self, change: Callable[[Array], Array]) -> PyTree:
        leaves, form = jax.tree.flatten(self.data)
        pairs = zip(leaves, self.differs, strict=True)
        return jax.tree.unflatten(form, [change(leaf) if own else leaf for leaf, own in pairs])


def for_each_lane(wanted: Bool[Array, " lanes"], body: Callable, carry: PyTree) -> PyTree:
    """`carry = body(lane, carry)` for the wanted lanes in turn. The others cost next to nothing."""

    def listed(lane: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        lanes, count = both
        return put(lanes, count, lane), count + pick(wanted, lane)

    def each_in_turn(carry: PyTree) -> PyTree:
        zero, blank = jnp.int32(0), jnp.zeros(len(wanted), jnp.int32)
        lanes, count = lax.fori_loop(zero, jnp.int32(len(wanted)), listed, (blank, zero))
        return lax.fori_loop(zero, count, lambda place, own: body(pick(lanes, place), own), carry)

    # XLA would otherwise move work out of the body, and so do it though no lane is wanted.
    return lax.cond(jnp.any(wanted), each_in_turn, lambda carry: carry, carry)


def group_size(lanes: int) -> int:
    return min(lanes, max(lanes // _GROUPS, _LEAST_GROUP))


class Group(NamedTuple):
    """Some of the lanes. If too few were wanted to fill it, the first is repeated."""

    lanes: Int[Array, " group"]
    place: Int[Array, " lanes"]  # of each lane in the group, if it is a member
    is_member: Bool[Array, " lanes"]

    @staticmethod
    def of_first(wanted: Bool[Array, " lanes"]) -> "Group":
        size, rank = group_size(len(wanted)), jnp.cumsum(wanted, dtype=jnp.int32)
        lanes = jnp.searchsorted(rank, jnp.arange(1, size + 1), method="compare_all")
        lanes = jnp.where(lanes < len(wanted), lanes, jnp.argmax(wanted))
        return Group(lanes, jnp.clip(rank - 1, 0, size - 1), wanted & (rank <= size))

    def gather(self, of_all: PyTree) -> PyTree:
        return jax.tree.map(lambda each: each[self.lanes], of_all)

    def scatter(self, of_group: PyTree, of_all: PyTree) -> PyTree:
        def merged(new: Array, old: Array) -> Array:
            is_member = self.is_member.reshape(-1, *[1] * (old.ndim - 1))
            return jnp.where(is_member, new[self.place], old)

        return jax.tree.map(merged, of_group, of_all)
