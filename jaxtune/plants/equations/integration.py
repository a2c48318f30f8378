"""One sample of a differential equation, by Dormand and Prince's method with adaptive steps.

Several plants may be integrated at once, each with its own step size. A CPU vectorises them.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxtune.linalg.small import pick_each, put, when
from jaxtune.plants.equations.sliding import slide

MOST_STEPS = 2000
STABILITY_LIMIT = 3.3  # of a step times the fastest pole
# Crossing a discontinuity takes some dozens of short steps. After this many, the state is stuck.
_PATIENCE, _LEAST_STEP = 300, 1e-6

# By the bits of the type: the error accepted in one step, relative to the state.
_TOLERANCE = {64: 1e-9, 32: 1e-6}
SEARCH_TOLERANCE = 1e-6
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# Of one plant, or for each state an array over several plants.
State = Any
Rates = Callable[[Array, PyTree], Array]


def _adaptive_steps(
    rates: Callable[[State], State],
    x: State,
    dt: Array,
    size: State,
    longest: Array,
    tolerance: Any,
) -> tuple[State, Float[Array, "*plants"]]:
    """The state, and the share of `dt` that is left. That is NaN if the rates are not finite."""
    whole = jnp.ones_like(_greatest(x))
    tolerance = jnp.maximum(tolerance, _TOLERANCE[jnp.finfo(whole.dtype).bits])

    def attempt(carry: tuple) -> tuple:
        x, slope, left, step, count, goes_on = carry
        tried, slopes = jnp.minimum(jnp.minimum(step, longest), left), [slope]

        def change(weights: tuple[float, ...], *slopes: Array) -> Array:
            return tried * dt * sum(w * k for w, k in zip(weights, slopes, strict=True) if w)

        def share(x: Array, new: Array, size: Array, *slopes: Array) -> Array:
            return jnp.abs(change(_ERROR, *slopes)) / (
                tolerance * (jnp.abs(x) + jnp.abs(new) + size)
            )

        for weights in _STAGES:
            new = jax.tree.map(jnp.add, x, jax.tree.map(partial(change, weights), *slopes))
            slopes.append(rates(new))
        excess = _greatest(jax.tree.map(share, x, new, size, *slopes))
        excess = lax.stop_gradient(jnp.where(jnp.isnan(excess), 1e9, excess))
        good = (excess <= 1) & goes_on
        x, slope = jax.tree.map(partial(jnp.where, good), (new, slopes[-1]), (x, slope))
        step = tried * jnp.clip(0.8 / jnp.sqrt(jnp.sqrt(excess)), 0.2, 4)
        left, count = jnp.where(good, left - tried, left), count + 1
        stalled = (count >= MOST_STEPS) | ((count >= _PATIENCE) & (step < _LEAST_STEP))
        return x, slope, left, step, count, goes_on & (left > 0) & ~stalled & _is_finite(slope)

    first = 1 - (1 / longest).astype(jnp.int32)  # less the steps that the cap alone calls for
    start = x, (slope := rates(x)), whole, whole, first, _is_finite(slope)
    x, slope, left, *_ = lax.while_loop(lambda carry: jnp.any(carry[-1]), attempt, start)
    return x, jnp.where((left > 0) & ~_is_finite(slope), jnp.nan, left)


def _greatest(values: State) -> Float[Array, "*plants"]:
    return reduce(jnp.maximum, values) if isinstance(values, tuple) else jnp.max(values)


def _is_finite(values: State) -> Bool[Array, "*plants"]:
    if isinstance(values, tuple):
        return reduce(jnp.logical_and, map(jnp.isfinite, values))
    return jnp.all(jnp.isfinite(values))


def _integrate(
    rates: Rates, x: Array, held: PyTree, dt: Array, size: Array, longest: Array
) -> Array:
    x, left = _adaptive_steps(lambda x: rates(x, held), x, dt, size, longest, 0.0)
    finished = jnp.where(left == 0, x, jnp.nan)
    return when(left > 0, lambda _: slide(lambda x: rates(x, held), x, left * dt, size), finished)


def integrate_together(
    rates: Callable[[Any, PyTree], Sequence[Array]],
    x: Float[Array, "plants n"],
    held: PyTree,
    dt: Array,
    size: Float[Array, " n"],
    longest: Array,
    tolerance: Array,
) -> Float[Array, "plants n"]:
    """As `integrate`, of each plant and its row of `held`. It has no derivative.

    `rates` takes and gives a sequence of numbers, so that each state is one contiguous array over
    the plants. A `tolerance` that is above the usual one takes its place.
    """
    of_all = jax.vmap(lambda x, own: tuple(rates(x, own)))
    start = tuple(x.T)
    end, left = _adaptive_steps(
        lambda x: of_all(x, held), start, dt, tuple(size), longest, tolerance
    )
    x, places = jnp.stack(end, axis=1), jnp.arange(len(left), dtype=jnp.int32)

    def slide_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, is_stuck = carry
        first = jnp.min(jnp.where(is_stuck, places, len(places) - 1))
        start, share, own = pick_each((x, left, held), first)
        end = slide(lambda x: jnp.stack(rates(tuple(x), own)), start, share * dt, size)
        return put(found, first, end), is_stuck & (places != first)

    finished = jnp.where(left[:, None] == 0, x, jnp.nan)
    return lax.while_loop(lambda carry: jnp.any(carry[1]), slide_one, (finished, left > 0))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(
    rates: Rates,
    x: Float[Array, " n"],
    held: PyTree,
    dt: Array,
    size: Float[Array, " n"],
    longest: Array,
) -> Float[Array, " n"]:
    """The state after `dt` of `rates(x, held)`; NaN if it cannot be found accurately.

    `size` is the magnitude below which a state's error counts as absolute. No step is longer than
    the share `longest` of `dt`.
    """
    return _integrate(rates, x, held, dt, size, longest)


@integrate.defjvp
def _integrate_jvp(rates: Rates, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A loop of unknown length cannot run backwards, so the Jacobian is formed forwards.
    point, unravel = ravel_pytree(primals[:2])

    def twice(point: Array) -> tuple[Array, Array]:
        x, held = unravel(point)
        return (_integrate(rates, x, held, *primals[2:]),) * 2

    jacobian, x = jax.jacfwd(twice, has_aux=True)(point)
    return x, jnp.sum(jacobian * ravel_pytree(tangents[:2])[0], axis=1)
