"""Random plants. Each sampler splits its key in its own way, and seeded results depend on that."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.samplers import BuiltInSampler, Listing
from jaxtune.linalg.small import flat_normal
from jaxtune.plants.discretisation import zero_order_hold
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.records import Plant, Unit


class PlantSampler(BuiltInSampler):
    """One of jaxtune's own ways to draw a plant. One that draws from a list says so."""

    @property
    def listing(self) -> Listing | None:
        return None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """The place in the list of the unit that `key` draws."""
        raise NotImplementedError


class GaussianPlants(PlantSampler):
    """Independent noise on each entry as written. With `dt`, the result is then discretised."""

    mean: Plant
    deviation: Plant
    dt: Float[Data, ""] | None

    def __call__(self, key: PRNGKeyArray) -> Plant:
        A, B = (
            mean + deviation * flat_normal(key, mean.shape)
            for key, mean, deviation in zip(
                jax.random.split(key), self.mean, self.deviation, strict=True
            )
        )
        return Plant(A, B) if self.dt is None else zero_order_hold(A, B, self.dt)


class FleetSampler(PlantSampler):
    """Draws uniformly, with replacement, from a stacked pytree of measured plants."""

    plants: PyTree

    def __call__(self, key: PRNGKeyArray) -> PyTree:
        index = self.listed_unit(key)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.plants)

    @property
    def listing(self) -> Listing:
        return Listing(len(jax.tree.leaves(self.plants)[0]), is_all_randomness=True)

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return jax.random.randint(key, (), 0, self.listing.units)


class UnitSampler(PlantSampler):
    """The noises are standard deviations, with a row for each step of each noisy scenario."""

    parameters: Parameters
    noise: Float[Data, "rows measurements"] | None
    disturbance_noise: Float[Data, "other_rows d"] | None
    error_shapes: tuple | None = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Unit:
        first, *keys = jax.random.split(key, 5)
        return self._unit(self.parameters.draw(first), lambda i, shape: flat_normal(keys[i], shape))

    @property
    def listing(self) -> Listing | None:
        others = self.noise, self.disturbance_noise, self.error_shapes
        return self.parameters.listing(any(each is not None for each in others))

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return self.parameters.row_of_table(jax.random.split(key, 5)[0])

    def quiet(self, **changes: Any) -> Unit:
        return self._unit(self.parameters.nominal(**changes), lambda _, shape: np.zeros(shape))

    def _unit(self, values: Values, normal: Any) -> Unit:
        errors: Any = self.error_shapes and Plant(
            *(normal(i, s) for i, s in enumerate(self.error_shapes))
        )
        noise, disturbance_noise = (
            None if std is None else std * normal(index, std.shape)
            for index, std in enumerate((self.noise, self.disturbance_noise), start=2)
        )
        return Unit(values, errors or None, noise, disturbance_noise)
