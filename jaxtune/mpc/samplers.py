"""Random weights and random plants."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtune.mpc.types import Plant, Weights
from jaxtune.qp.kernels import matmul, pick, put


def _normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """The numbers of `jax.random.normal(key, shape)`. Drawn flat, they vectorise on the CPU."""
    return jax.random.normal(key, (math.prod(shape),)).reshape(shape)


def orthonormalise(rows: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gram-Schmidt, which turns a Gaussian matrix into a Haar orthogonal one."""

    def next_row(index: Array, basis: Float[Array, "n n"]) -> Float[Array, "n n"]:
        row = pick(rows, index)
        for _ in range(2):
            row -= jnp.sum(jnp.sum(basis * row, axis=1)[:, None] * basis, axis=0)
        return put(basis, index, row / jnp.sqrt(jnp.sum(row**2)))

    return lax.fori_loop(0, len(rows), next_row, jnp.zeros_like(rows))


class WeightSampler(eqx.Module):
    """The paper's weights for the scaled signals: Haar eigenvectors, exponential eigenvalues."""

    q_mean: Float[Array, ""]
    r_mean: Float[Array, ""]
    x_scale: Float[Array, " n"]
    u_scale: Float[Array, " m"]
    models: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Weights:
        q_key, r_key = jax.random.split(key)
        return Weights(
            self._draw(q_key, self.q_mean, self.x_scale),
            self._draw(r_key, self.r_mean, self.u_scale),
        )

    def _draw(self, key: PRNGKeyArray, mean: Array, scale: Array) -> Float[Array, "models k k"]:
        vector_key, value_key = jax.random.split(key)
        size = len(scale)
        vectors = jax.vmap(orthonormalise)(_normal(vector_key, (self.models, size, size)))
        values = mean * jax.random.exponential(value_key, (self.models, size, 1))
        half = jnp.sqrt(values) * vectors / scale
        return jax.vmap(matmul)(half.mT, half)


def zero_order_hold(
    A: Float[Array, "*models n n"], B: Float[Array, "*models n m"], dt: float | Float[Array, ""]
) -> Plant:
    """Discretise `dx/dt = A x + B u` for inputs held over `dt`. Traceable and differentiable."""
    A, B = jnp.asarray(A, float), jnp.asarray(B, float)
    if A.ndim == 3:
        # One model at a time: batched LAPACK calls can deadlock XLA's CPU thread pool.
        return lax.map(lambda model: zero_order_hold(model[0], model[1], dt), (A, B))
    states, inputs = B.shape
    joint = jnp.pad(jnp.concatenate([A, B], axis=1) * dt, ((0, inputs), (0, 0)))
    held = jax.scipy.linalg.expm(joint, max_squarings=40)
    return Plant(held[:states, :states], held[:states, states:])


class GaussianPlants(eqx.Module):
    """Independent noise on each entry as written. With `dt`, the result is then discretised."""

    mean: Plant
    deviation: Plant
    dt: Float[Array, ""] | None

    def __call__(self, key: PRNGKeyArray) -> Plant:
        A, B = (
            mean + deviation * _normal(key, mean.shape)
            for key, mean, deviation in zip(
                jax.random.split(key), self.mean, self.deviation, strict=True
            )
        )
        return Plant(A, B) if self.dt is None else zero_order_hold(A, B, self.dt)


class FleetSampler(eqx.Module):
    """Draws uniformly, with replacement, from a stacked pytree of measured plants."""

    plants: Plant

    def __call__(self, key: PRNGKeyArray) -> Plant:
        index = jax.random.randint(key, (), 0, len(jax.tree.leaves(self.plants)[0]))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.plants)
