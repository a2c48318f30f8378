"""A loop whose nominally best controller is fragile: the nominal model leaves out a delay."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtune.problem import Problem

_DT, _STEPS, _TAPS = 0.005, 400, 16


def sample_controller(key: PRNGKeyArray) -> Float[Array, ""]:
    return jnp.exp(1.2 * jax.random.normal(key))


def sample_plant(key: PRNGKeyArray) -> Float[Array, ""]:
    """The delay, in seconds."""
    return jax.random.uniform(key, minval=0.02, maxval=0.04)


def cost(delay: Float[Array, ""], gain: Float[Array, ""]) -> Float[Array, ""]:
    """The integral of the squared error of an integrator under delayed proportional feedback."""
    taps = jnp.maximum(1 - jnp.abs(jnp.arange(_TAPS) - delay / _DT), 0)

    def step(past: Float[Array, " taps"], _: None) -> tuple[Array, Array]:
        error = past[0] - _DT * gain * jnp.sum(taps * past)
        return jnp.concatenate([error[None], past[:-1]]), past[0] ** 2

    return _DT * jnp.sum(lax.scan(step, jnp.eye(_TAPS)[0], length=_STEPS)[1])


def nominal_cost(gain: Float[Array, ""]) -> Float[Array, ""]:
    return cost(jnp.zeros(()), gain)


def fragile() -> Problem:
    """A case for `select`: the highest gain is best on paper, and unstable on much of the fleet."""
    return Problem(
        sample_controller, sample_plant, cost, nominal_cost, name="delayed loop", threshold=0.1
    )
