"""The paper's random draws of a regulator's weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtune.base.arrays import Data
from jaxtune.base.samplers import BuiltInSampler
from jaxtune.controllers.weights import Weights
from jaxtune.linalg.small import flat_normal, matmul, pick, put


def orthonormalise(rows: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gram-Schmidt, which turns a Gaussian matrix into a Haar orthogonal one."""

    def next_row(index: Array, basis: Float[Array, "n n"]) -> Float[Array, "n n"]:
        row = pick(rows, index)
        for _ in range(2):
            row -= jnp.sum(jnp.sum(basis * row, axis=1)[:, None] * basis, axis=0)
        return put(basis, index, row / jnp.sqrt(jnp.sum(row**2)))

    return lax.fori_loop(0, len(rows), next_row, jnp.zeros_like(rows))


class HaarWeightSampler(BuiltInSampler):
    """The paper's weights for the scaled signals: Haar eigenvectors, exponential eigenvalues."""

    q_mean: Float[Data, ""]
    r_mean: Float[Data, ""]
    x_scale: Float[Data, " n"]
    u_scale: Float[Data, " m"]
    models: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Weights:
        q_key, r_key = jax.random.split(key)
        return Weights(
            self._draw(q_key, self.q_mean, self.x_scale),
            self._draw(r_key, self.r_mean, self.u_scale),
        )

    def _draw(self, key: PRNGKeyArray, mean: Data, scale: Data) -> Float[Array, "models k k"]:
        vector_key, value_key = jax.random.split(key)
        size = len(scale)
        vectors = jax.vmap(orthonormalise)(flat_normal(vector_key, (self.models, size, size)))
        values = mean * jax.random.exponential(value_key, (self.models, size, 1))
        half = jnp.sqrt(values) * vectors / scale
        return jax.vmap(matmul)(half.mT, half)
