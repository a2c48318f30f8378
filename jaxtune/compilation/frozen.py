"""A kernel that is taken apart and put on its device once, and not at each call."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


class _Form:
    """All but the arrays. Equal forms are one object, so JAX need not compare them."""

    def __init__(self, structure: Any, others: tuple) -> None:
        self.structure, self.others = structure, others


_form = lru_cache(maxsize=256)(_Form)


@jax.tree_util.register_pytree_node_class
class Frozen:
    def __init__(self, form: _Form, arrays: Any) -> None:
        self.form, self.arrays = form, arrays

    def tree_flatten(self) -> tuple[Any, _Form]:
        return self.arrays, self.form

    @classmethod
    def tree_unflatten(cls, form: _Form, arrays: Any) -> "Frozen":
        return cls(form, arrays)


def frozen(kernel: PyTree) -> Frozen:
    """In the current precision, on the current device."""
    leaves, structure = jax.tree.flatten(kernel)
    others: Any = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return Frozen(_form(structure, others), jax.device_put(list(filter(eqx.is_array, leaves))))


def thawed(kernel: Frozen) -> PyTree:
    arrays = iter(kernel.arrays)
    leaves = [next(arrays) if other is None else other[1] for other in kernel.form.others]
    return jax.tree.unflatten(kernel.form.structure, leaves)


class _Same:
    """A kernel as a key. Kernels hold arrays, so they are told apart by identity."""

    def __init__(self, kernel: PyTree) -> None:
        self.kernel = kernel

    def __hash__(self) -> int:
        return id(self.kernel)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.kernel is self.kernel


def for_each_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(kernel, *rest)`, remembered for the last few kernels."""
    remembered = lru_cache(maxsize=16)(lambda same, *rest: function(same.kernel, *rest))
    return lambda kernel, *rest: remembered(_Same(kernel), *rest)
