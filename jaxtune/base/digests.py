"""Digests that tell controllers or plants apart, whatever objects they are made of."""

import hashlib
import pickle
import types
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import numbers_of, packed


def digest_of_numbers(tree: PyTree) -> str | None:
    """Of a tree's numbers and text alone; None where it holds other objects, functions apart."""
    if (numbers := numbers_of(tree)) is None:
        return None
    texts = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, str)]
    found = hashlib.sha256(repr(texts).encode())
    for array in numbers:
        found.update(array.tobytes())
    return found.hexdigest()


def controller_hash(description: dict[str, Any], controller: PyTree) -> str:
    """A short name for one controller of one problem, for its report and its generated code.

    Numbers count to nine digits, as a model that is computed may round differently elsewhere.
    """
    found = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path((description.get("mpc"), tuple(controller))):
        is_text = np.asarray(leaf).dtype.kind not in "biuf"
        values = [leaf] if is_text else [f"{each + 0.0:.8e}" for each in np.ravel(leaf).tolist()]
        found.update(ascii((jax.tree_util.keystr(path), *map(str, values))).encode())
    return found.hexdigest()[:12]


def digest(tree: PyTree) -> str | None:
    """Of all that a tree holds: numbers, the state of objects, and functions with their closures.

    It is the same in another process. None means that something could not be looked into, so
    two trees must not be taken as equal for both having None.
    """
    described = jax.tree.map(_described_number, packed(tree))
    # Without pickle's memo, equal trees do not differ by which parts they share. Cycles need it.
    for without_memo in (True, False):
        found = hashlib.sha256()
        describer = _Describer(types.SimpleNamespace(write=found.update), protocol=4)
        describer.fast = without_memo
        try:
            describer.dump(described)
        except Exception:  # pickling runs the objects' own methods
            continue
        return found.hexdigest()
    return None


def _described_number(leaf: Any) -> Any:
    """Alike for a Python number, a NumPy one and a JAX one."""
    if not isinstance(leaf, Data | np.generic | int | float):
        return leaf
    array = np.asarray(leaf)
    return leaf if array.dtype == object else (array.dtype.str, array.shape, array.tobytes())


class _Describer(pickle.Pickler):
    """Its bytes are only hashed, and never loaded. So it can describe what pickle would refuse."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._functions_seen: set[int] = set()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, type):
            return value.__qualname__
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, set | frozenset):  # whose order changes from one process to the next
            return sorted(value, key=repr)
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, types.FunctionType):
            return self._described_function(value)
        return None

    def _described_function(self, function: types.FunctionType) -> Any:
        if id(function) in self._functions_seen:
            return function.__qualname__
        self._functions_seen.add(id(function))
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        if is_library_code(function):
            return function.__module__, function.__qualname__, closure
        scope = function.__globals__
        used = [scope[name] for name in sorted(names_in(function.__code__)) if name in scope]
        return function.__code__, function.__defaults__, function.__kwdefaults__, closure, used


def is_library_code(function: types.FunctionType) -> bool:
    module = function.__module__ or ""
    return "-packages" in function.__code__.co_filename or module.startswith("jax")


def names_in(code: types.CodeType) -> set[str]:
    """The global names and attributes that code, or a function inside it, refers to."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)
