"""Robust stability: the cost is the closed loop's spectral abscissa, and the threshold is 0."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtune.problem import Problem

_GRAVITY = 9.81
_NOMINAL = (1.0, 0.2, 0.5)  # cart mass (kg), pole mass (kg), pole length (m)
_TYPICAL_GAINS = (4.0, 3.0, 20.0, 3.0)


def sample_controller(key: PRNGKeyArray) -> Float[Array, " 4"]:
    return jnp.array(_TYPICAL_GAINS) * jnp.exp(0.8 * jax.random.normal(key, (4,)))


def sample_plant(key: PRNGKeyArray) -> Float[Array, " 3"]:
    return jnp.array(_NOMINAL) * jnp.exp(0.05 * jax.random.normal(key, (3,)))


def cost(plant: Float[Array, " 3"], gains: Float[Array, " 4"]) -> Float[Array, ""]:
    """For a pendulum upright on a cart. States: position, speed, angle, angular speed."""
    cart, pole, length = plant
    A = jnp.array(
        [
            [0, 1, 0, 0],
            [0, 0, -pole * _GRAVITY / cart, 0],
            [0, 0, 0, 1],
            [0, 0, (cart + pole) * _GRAVITY / (cart * length), 0],
        ]
    )
    B = jnp.array([0, 1 / cart, 0, -1 / (cart * length)])
    return jnp.linalg.eigvals(A + jnp.outer(B, gains)).real.max()


def nominal_cost(gains: Float[Array, " 4"]) -> Float[Array, ""]:
    return cost(jnp.array(_NOMINAL), gains)


def stability() -> Problem:
    """State feedback that keeps a fleet of inverted pendulums stable."""
    return Problem(
        sample_controller, sample_plant, cost, nominal_cost, name="robust stability", threshold=0.0
    )
