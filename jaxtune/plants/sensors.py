"""What a controller may measure of a plant."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.linalg.small import matvec, vecmat
from jaxtune.plants.interface import PlantSignals


class Sensors(NamedTuple):
    """Matrices of zeros and ones, as XLA makes a product faster than it gathers entries."""

    of_outputs: Float[Data, "measurements p"] | None = None  # None measures the state
    of_disturbances: Float[Data, "d measured_d"] | None = None  # None measures none
    states: Float[Data, "measurements n"] | None = None  # if it is only some of them

    @staticmethod
    def of_states(
        chosen: Float[np.ndarray, "measurements n"], of_disturbances: Data | None = None
    ) -> "Sensors":
        is_whole = np.array_equal(chosen, np.eye(chosen.shape[1]))
        return Sensors(None, of_disturbances, None if is_whole else chosen)

    def measured(self, signals: PlantSignals) -> Float[Array, " measurements"]:
        exact = signals.x if self.states is None else matvec(jnp.asarray(self.states), signals.x)
        if self.of_outputs is not None and signals.y is not None:
            exact = matvec(jnp.asarray(self.of_outputs), signals.y)
        return exact

    def measured_disturbances(self, d: Float[Array, " d"]) -> Float[Array, " measured_d"]:
        if self.of_disturbances is None:
            return d[:0]
        return vecmat(d, jnp.asarray(self.of_disturbances))
