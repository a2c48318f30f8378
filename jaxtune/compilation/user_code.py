"""Tracing users' functions as they are now, and in the precision that is asked for.

JAX remembers a function by its identity, though the globals that it reads may change. So each call
of the library traces the user's code afresh, and compiled code is reused only if that trace is the
same.
"""

import functools
import hashlib
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from jaxtune.base.digests import is_library_code, names_in
from jaxtune.base.leaves import packed
from jaxtune.compilation.constants import keep_constants_in_their_precision
from jaxtune.compilation.frozen import for_each_kernel
from jaxtune.errors import InputError

# JAX's caches are separate for each value of this context.
version_of_code = jax.make_user_context(None)
_has_user_code = for_each_kernel(lambda kernel: kernel.has_user_code)


class Code(NamedTuple):
    kernel: PyTree
    version: str | None  # None where there is no code of the user's
    drawn_numbers: int = 0  # in one controller and one plant


def current_code(kernel: PyTree) -> Code:
    if not _has_user_code(kernel):
        return Code(kernel, None)
    keep_constants_in_their_precision()
    for candidate in (lambda: kernel, lambda: _widened(kernel, {})):
        try:
            return _traced(candidate())
        except TypeError:
            continue
        except Exception:
            break
    # The call may not need the function that failed. If it does, it will meet the same error.
    return Code(kernel, uuid.uuid4().hex)


def _traced(kernel: PyTree) -> Code:
    arrays, rest = eqx.partition(kernel, eqx.is_array)
    leaves, form = jax.tree.flatten(arrays)

    def trace_user_code(leaves: list, key: jax.Array) -> Any:
        return eqx.combine(jax.tree.unflatten(form, leaves), rest).trace_user_code(key)

    with jax.core.eval_context(), jax.enable_x64(), version_of_code(uuid.uuid4().hex):
        traced = jax.jit(trace_user_code).trace(leaves, jax.eval_shape(jax.random.key, 0))
        lowered = traced.lower()
    version = hashlib.sha256(lowered.as_text().encode())
    # With JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS, the text has an argument in place of each array.
    for constant in jax.tree.leaves(packed(list(_constants(traced.jaxpr)))):
        version.update(np.asarray(constant).tobytes())
    numbers = sum(leaf.size for leaf in jax.tree.leaves(lowered.out_info))
    return Code(kernel, version.hexdigest(), numbers)


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a jaxpr holds, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    jaxpr = _without_constants(jaxpr)
    operands = [*jaxpr.outvars, *(each for equation in jaxpr.eqns for each in equation.invars)]
    yield from (each.val for each in operands if isinstance(each, Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)


def _without_constants(jaxpr: Any) -> Any:
    """Before jax 0.12, a jaxpr that had constants was wrapped in another object."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def used_leaves(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """For each array of `tree`, whether any result of `function(tree)` depends on it."""
    keep_constants_in_their_precision()
    with jax.core.eval_context(), jax.enable_x64():
        jaxpr = _without_constants(jax.make_jaxpr(lambda tree: function(tree))(tree))
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, used[len(used) - len(leaves) :])


def explained(error: TypeError) -> Exception:
    """The error in the user's terms, where it is one that users meet."""
    first_line = str(error).partition("\n")[0]
    if isinstance(error, jax.errors.JAXTypeError):
        return InputError(
            f"JAX cannot trace the problem's functions: {first_line} "
            "Write them with jax.numpy, or use jaxtune.PythonProblem."
        )
    if "float32" in str(error) and "float64" in str(error):
        return InputError(
            f"The problem's functions mix float32 and float64: {first_line} Create arrays inside "
            "the functions or with NumPy, with no dtype, so that they follow `precision`."
        )
    return error


def _widened(value: Any, seen: dict[int, Any]) -> Any:
    """A copy in which the float32 arrays that functions reach are float64.

    `jnp.ones(2)` at a module's top level is float32, and a float64 scan cannot start from it.
    """

    def widen(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == jnp.float32:
            with jax.enable_x64():
                return jnp.asarray(np.asarray(leaf, np.float64))
        if isinstance(leaf, functools.partial):
            function, arguments, keywords = _widened((leaf.func, leaf.args, leaf.keywords), seen)
            return functools.partial(function, *arguments, **keywords)
        function = leaf.__wrapped__ if isinstance(leaf, jax.stages.Wrapped) else leaf  # type: ignore[attr-defined]
        if not isinstance(function, types.FunctionType) or is_library_code(function):
            return leaf
        return seen.get(id(function)) or _widened_function(function, seen)

    return jax.tree.map(widen, value)


def _widened_function(function: types.FunctionType, seen: dict[int, Any]) -> types.FunctionType:
    scope, closure = dict(function.__globals__), function.__closure__ or ()
    cells = tuple(types.CellType() for _ in closure)
    copy = seen[id(function)] = types.FunctionType(function.__code__, scope, closure=cells)
    for name in names_in(function.__code__) & scope.keys():
        scope[name] = _widened(scope[name], seen)
    for new, old in zip(cells, closure, strict=True):
        new.cell_contents = _widened(old.cell_contents, seen)
    defaults = function.__defaults__, function.__kwdefaults__
    copy.__defaults__, copy.__kwdefaults__ = _widened(defaults, seen)
    return copy
