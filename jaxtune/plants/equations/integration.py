"""One sample of a differential equation, by Dormand and Prince's method with adaptive steps."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxtune.linalg.small import when
from jaxtune.plants.equations.sliding import slide

MOST_STEPS = 2000
STABILITY_LIMIT = 3.3  # of a step times the fastest pole
# Crossing a discontinuity takes some dozens of short steps. After this many, the state is stuck.
_PATIENCE, _LEAST_STEP = 300, 1e-6

# By the bits of the type: the error accepted in one step, relative to the state.
_TOLERANCE = {64: 1e-9, 32: 1e-6}
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

Rates = Callable[[Array, PyTree], Array]


def _integrate(rates: Rates, x: Array, held: PyTree, dt: Array, size: Array) -> Array:
    def attempt(carry: tuple) -> tuple:
        x, slope, left, step, count = carry
        step, slopes = jnp.minimum(step, left), [slope]
        for weights in _STAGES:
            new = x + step * dt * sum(w * k for w, k in zip(weights, slopes, strict=True) if w)
            slopes.append(rates(new, held))
        error = step * dt * sum(w * k for w, k in zip(_ERROR, slopes, strict=True) if w)
        allowed = _TOLERANCE[jnp.finfo(x.dtype).bits] * (jnp.abs(x) + jnp.abs(new) + size)
        excess = lax.stop_gradient(jnp.nan_to_num(jnp.max(jnp.abs(error) / allowed), nan=1e9))
        good = excess <= 1
        x, slope = jnp.where(good, new, x), jnp.where(good, slopes[-1], slope)
        factor = jnp.clip(0.8 / jnp.sqrt(jnp.sqrt(excess)), 0.2, 4)
        return x, slope, left - good * step, step * factor, count + 1

    def unfinished(carry: tuple) -> Array:
        _, slope, left, step, count = carry
        stalled = (count >= MOST_STEPS) | ((count >= _PATIENCE) & (step < _LEAST_STEP))
        return (left > 0) & ~stalled & jnp.all(jnp.isfinite(slope))

    whole = jnp.ones((), x.dtype)
    start = x, rates(x, held), whole, whole, jnp.int32(0)
    x, slope, left, *_ = lax.while_loop(unfinished, attempt, start)
    stuck = (left > 0) & jnp.all(jnp.isfinite(slope))
    finished = jnp.where(left > 0, jnp.nan, x)
    return when(stuck, lambda _: slide(lambda x: rates(x, held), x, left * dt, size), finished)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(
    rates: Rates, x: Float[Array, " n"], held: PyTree, dt: Array, size: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The state after `dt` of `rates(x, held)`; NaN if it cannot be found accurately.

    `size` is the magnitude below which a state's error counts as absolute.
    """
    return _integrate(rates, x, held, dt, size)


@integrate.defjvp
def _integrate_jvp(rates: Rates, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A loop of unknown length cannot run backwards, so the Jacobian is formed forwards.
    point, unravel = ravel_pytree(primals[:2])

    def twice(point: Array) -> tuple[Array, Array]:
        x, held = unravel(point)
        return (_integrate(rates, x, held, *primals[2:]),) * 2

    jacobian, x = jax.jacfwd(twice, has_aux=True)(point)
    return x, jnp.sum(jacobian * ravel_pytree(tangents[:2])[0], axis=1)
