"""Compilation, argument checks and one-dimensional search for the statistical functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtune.compilation.saved_traces import kept

_OPEN_UNIT = ("strictly between 0 and 1", lambda a: (a > 0) & (a < 1))
# A lower confidence bound may be negative.
_AT_MOST_ONE = ("at most 1", lambda a: a <= 1)
_COUNT = ("a whole number, at least 1", lambda a: (a >= 1) & (a == np.floor(a)) & np.isfinite(a))
_DOMAINS = {
    "n": _COUNT,
    "m": _COUNT,
    "dimension": _COUNT,
    "passed": ("at least 0", lambda a: a >= 0),
    "alpha": _AT_MOST_ONE,
    "rho": _AT_MOST_ONE,
    "omega": ("strictly between 0 and pi/2", lambda a: (a > 0) & (a < np.pi / 2)),
    **dict.fromkeys(
        ("delta", "beta", "beta1", "beta2", "epsilon", "eta", "confidence"), _OPEN_UNIT
    ),
}


def constant(values: Any) -> Array:
    """A fresh copy. JAX remembers a NumPy array in the precision in which it first traced it."""
    return jnp.array(np.asarray(values).tolist())


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def statistic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`. Plain arguments are checked, and give NumPy results in float64.

    Under `jit`, `vmap` or `grad` it follows the caller's precision.
    """
    signature = inspect.signature(function)
    compiled = jax.jit(function)

    @jax.jit
    def plain(arrays: dict[str, Array]) -> Any:
        return kept(functools.wraps(function)(lambda arrays: function(**arrays)))(arrays)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = {
            k: v for k, v in signature.bind(*args, **kwargs).arguments.items() if v is not None
        }
        if is_traced(given):
            return compiled(**{name: jnp.asarray(value, float) for name, value in given.items()})
        arrays = {name: np.asarray(value, float) for name, value in given.items()}
        for name in arrays.keys() & _DOMAINS.keys():
            wanted, holds = _DOMAINS[name]
            if not np.all(holds(arrays[name])):
                raise ValueError(f"{name} must be {wanted}, not {given[name]}.")
        for part in arrays.keys() & {"m", "passed"}:
            if np.any(arrays[part] > arrays["n"]):
                raise ValueError(f"{part} must be at most n, not {given[part]}.")
        with jax.core.eval_context(), jax.enable_x64():
            result = plain(arrays)
        return jax.tree.map(lambda a: np.asarray(a)[()], result)

    return call


def maximise(function: Callable[[Array], Array], low: Array, high: Array, steps: int = 32) -> Array:
    """The greatest value of a unimodal function, elementwise, by golden-section search."""
    ratio = (5**0.5 - 1) / 2

    def shrink(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `best` lies between the ends, nearer to `near`.
        near, far, best, value = state
        trial = near + ratio * (far - near)
        found = function(trial)
        better = found > value
        return (
            jnp.where(better, best, trial),
            jnp.where(better, far, near),
            jnp.where(better, trial, best),
            jnp.where(better, found, value),
        )

    first = high - ratio * (high - low)
    value = function(first)
    return lax.fori_loop(0, steps, shrink, tuple(jnp.broadcast_arrays(low, high, first, value)))[3]


def last_true(holds: Callable[[Array], Array], like: Array, steps: int = 52) -> Array:
    """The end of the stretch of (0, 1), from 0, on which `holds`; never past it. By bisection."""

    def halve(step: Array, low: Array) -> Array:
        middle = low + 0.5 ** (step + 1).astype(low.dtype)
        return jnp.where(holds(middle), middle, low)

    return lax.fori_loop(0, min(steps, jnp.finfo(like.dtype).nmant), halve, jnp.zeros_like(like))
