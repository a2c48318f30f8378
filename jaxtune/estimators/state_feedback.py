"""The whole state is measured, so nothing is left to estimate."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.estimators.interface import Estimate, Estimator, Observation
from jaxtune.linalg.small import pick


class StateFeedback(Estimator):
    """`z = (x - x_trim, last_u - u_trim)`, with the trims of the mode."""

    x_trim: Float[Data, "modes n"]
    u_trim: Float[Data, "modes m"]

    def init(self, x0_estimate: Array | None) -> None:
        return None

    def correct(
        self, gain: Array | None, prediction: Array | None, observation: Observation
    ) -> Estimate:
        x_trim, u_trim = pick(self.x_trim, observation.mode), pick(self.u_trim, observation.mode)
        z = jnp.concatenate([observation.y - x_trim, observation.last_u - u_trim])
        return Estimate(z, observation.mode)

    def predict(self, estimate: Estimate, u: Array) -> None:
        return None
