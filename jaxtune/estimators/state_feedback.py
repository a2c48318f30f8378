"""The whole state is measured, so nothing is left to estimate."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.estimators.interface import Estimator, Observation
from jaxtune.linalg import Data
from jaxtune.linalg.small import pick


class StateFeedback(Estimator):
    """`z = (x - x_trim, last_u - u_trim)`, with the trims of the mode."""

    x_trim: Float[Data, "modes n"]
    u_trim: Float[Data, "modes m"]

    def init(self) -> None:
        return None

    def correct(
        self, gain: Array | None, prediction: Array | None, observation: Observation
    ) -> Array:
        x_trim, u_trim = pick(self.x_trim, observation.mode), pick(self.u_trim, observation.mode)
        return jnp.concatenate([observation.y - x_trim, observation.last_u - u_trim])

    def predict(self, z: Array, u: Array) -> None:
        return None
