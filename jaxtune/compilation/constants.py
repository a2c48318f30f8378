"""A repair to how JAX treats NumPy constants when two precisions are used in one process."""

import functools
import weakref
from typing import Any

import jax
import numpy as np


@functools.cache
def keep_constants_in_their_precision() -> bool:
    """JAX 0.10 to 0.12 remember a NumPy array as they first traced it, whatever the precision.

    They offer no public way round that, so this replaces the rule, and only where it is wrong.
    Returns False if it is wrong and cannot be replaced. One precision alone is then still safe.
    """
    constant = np.full(2, 0.1)

    def traced(x64: bool) -> Any:
        with jax.core.eval_context(), jax.enable_x64(x64):
            return jax.make_jaxpr(lambda x: x * constant)(1.0)

    _held, double = traced(False), traced(True)
    if all(each.dtype == np.float64 for each in double.consts):
        return True
    try:
        from jax._src.dtypes import canonicalize_dtype, register_canonicalize_value_handler
        from jax._src.literals import TypedNdArray
    except ImportError:
        return False

    known: weakref.WeakValueDictionary = weakref.WeakValueDictionary()

    def canonical(array: np.ndarray) -> np.ndarray:
        value = np.asarray(array, canonicalize_dtype(array.dtype))
        # One object for each array, so that JAX keeps one copy however often it is used.
        found = known.get(key := (id(array), value.dtype, value.shape))
        if found is None or found.tobytes() != value.tobytes():
            found = known[key] = TypedNdArray(value.copy())
        return found

    register_canonicalize_value_handler(np.ndarray, canonical)
    return True
