"""Users' pytrees as trees of plain arrays, which can be stacked, sliced and sent."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree, UInt32

from jaxtune.base.arrays import Data

Record = TypeVar("Record", bound=type)
Module = TypeVar("Module", bound=eqx.Module)


class Part(eqx.Module):
    """A module whose bound methods are Python's own, so that `jax.jit(part.step)` works.

    Equinox's would be hashed by the part's arrays, which cannot be hashed.
    """

    __getattribute__ = object.__getattribute__


class _Static(eqx.Module):
    """A leaf that is not a number, such as a network's activation function."""

    value: Any = eqx.field(static=True)


@jax.tree_util.register_static
class Fixed(tuple):
    """Values that a compiled function is specialised to."""


class _Key(eqx.Module):
    data: UInt32[Data, "..."]
    kind: Any = eqx.field(static=True)


def packed(tree: PyTree) -> PyTree:
    def pack(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        return _Static(leaf) if callable(leaf) or isinstance(leaf, str) else leaf

    return jax.tree.map(pack, tree)


def unpacked(tree: PyTree) -> PyTree:
    def unpack(leaf: Any) -> Any:
        if isinstance(leaf, _Key):
            return jax.random.wrap_key_data(jax.numpy.asarray(leaf.data), impl=leaf.kind)
        return leaf.value if isinstance(leaf, _Static) else leaf

    return jax.tree.map(unpack, tree, is_leaf=lambda node: isinstance(node, _Static | _Key))


def in_precision(tree: PyTree, precision: str) -> PyTree:
    """Packed, and in NumPy."""

    def converted(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(precision, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(converted, packed(tree))


def numbers_of(tree: PyTree) -> list[np.ndarray] | None:
    """The leaves, or None if one of them is an object that cannot be looked into."""
    leaves = jax.tree.leaves(packed(tree))
    if not all(isinstance(leaf, Data | np.generic | int | float) for leaf in leaves):
        return None
    arrays = [np.asarray(leaf) for leaf in leaves]
    return None if any(array.dtype == object for array in arrays) else arrays


def with_numbers(like: PyTree, numbers: list[np.ndarray]) -> PyTree:
    return unpacked(jax.tree.unflatten(jax.tree.structure(packed(like)), numbers))


def with_reals_of(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` with a float for each whole number that stands where `like` has a float."""
    own, others = numbers_of(tree), numbers_of(like)
    if not own or not others or all(leaf.dtype.kind not in "iu" for leaf in own):
        return tree
    is_real = np.concatenate([np.full(leaf.size, leaf.dtype.kind == "f") for leaf in others])
    ends = np.cumsum([leaf.size for leaf in own])
    if ends[-1] != len(is_real):
        return tree
    numbers = [
        leaf.astype(float)[()] if leaf.dtype.kind in "iu" and real.any() else given
        for leaf, real, given in zip(
            own, np.split(is_real, ends[:-1]), jax.tree.leaves(packed(tree)), strict=True
        )
    ]
    return with_numbers(tree, numbers)


def item(stacked: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index].copy(), stacked)


def saved_by_name(record: Record) -> Record:
    """Saved runs and pickles find this class in `jaxtune.mpc.types`, wherever it is defined."""
    record.__module__ = "jaxtune.mpc.types"
    return record


def of_fields(kind: type[Module], **fields: Any) -> Module:
    """A module from its fields, as JAX rebuilds one. Its constructor takes a user's keywords."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module
