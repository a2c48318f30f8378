"""The closed loops of many lanes, and the way to gather some of them into a smaller group."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxtune.simulation.fast.mpc_loop import MPCLoop

_GROUPS, _LEAST_GROUP = 8, 64


class Lanes(NamedTuple):
    """A leaf of `loop` that `differs` between the lanes has their axis first."""

    loop: MPCLoop
    differs: tuple[bool, ...]
    size: int

    def map(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(loop, *arguments)` for each lane."""
        leaves, form = jax.tree.flatten(self.loop)

        def of_lane(leaves: list, *own: PyTree) -> PyTree:
            return function(jax.tree.unflatten(form, leaves), *own)

        axes = [0 if each else None for each in self.differs], *[0] * len(arguments)
        return jax.vmap(of_lane, axes, axis_size=self.size)(leaves, *arguments)

    def within(self, group: "Group") -> "Lanes":
        leaves, form = jax.tree.flatten(self.loop)
        own = [
            group.gather(leaf) if differs else leaf
            for leaf, differs in zip(leaves, self.differs, strict=True)
        ]
        return Lanes(jax.tree.unflatten(form, own), self.differs, len(group.lanes))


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
