"""What a problem's plants are as plain data, and how one of them is simulated."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import packed, unpacked
from jaxtune.controllers.regulator.controller import for_each_model
from jaxtune.errors import InputError
from jaxtune.linalg.small import matmul
from jaxtune.plants.interface import PlantFamily, PlantInstance, PlantSignals, Trim
from jaxtune.plants.local_models import LocalModelPlant, PlantStep, UserStepPlant
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import ParametricPlant, Plant, Unit
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.sampled import SampledScenario

_LEAST_LARGE_OUTPUT = 32**2  # entries of C, from which its product is not written out


class Fleet(eqx.Module):
    @property
    def trims(self) -> Trim:
        """With a leading axis, which is the mode's if it is longer than one."""
        raise NotImplementedError

    @property
    def states(self) -> int:
        return self.trims.x.shape[1]

    def full_plant(self, plant: Any, nominal_plants: PyTree) -> PyTree:
        """A user's plant, checked, in the form of one of the stacked nominal ones."""
        raise NotImplementedError

    def instance(self, plant: PyTree) -> PlantInstance:
        raise NotImplementedError

    def scenario_for(self, plant: PyTree, definition: ScenarioDefinition) -> SampledScenario:
        """With the plant's parameters, and its draws of noise."""
        return definition.for_plant({})

    def outputs(self, plant: PyTree, signals: PlantSignals, modes: Data) -> Float[Array, "steps p"]:
        assert signals.y is not None
        return signals.y

    def effect_of(self, plant: PyTree, scenarios: Sequence[ScenarioDefinition]) -> PyTree:
        """Results that depend on every part of a plant that reaches the simulation."""
        raise NotImplementedError


class Units(Fleet):
    """Each plant is a `Unit`: its parameters, and its draws of noise."""

    family: PlantFamily
    parameters: Parameters
    trim: Trim

    @property
    def trims(self) -> Trim:
        return Trim._make(each[None] for each in self.trim)

    @property
    def states(self) -> int:
        return self.family.states

    def full_plant(self, plant: Any, nominal_plants: Unit) -> Unit:
        form = jax.tree.map(lambda leaf: leaf.shape[1:], nominal_plants)
        if isinstance(plant, Unit):
            plant = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), plant)
        if not isinstance(plant, Unit) or jax.tree.map(jnp.shape, plant) != form:
            raise InputError(
                "plant must come from this problem: problem.plant(name=value), or "
                f"problem.sample_plant(key). This one is a {type(plant).__name__}."
            )
        return plant

    def instance(self, plant: Unit) -> PlantInstance:
        return self.family.plant(self.parameters.completed(plant.parameters), plant.errors)

    def scenario_for(self, plant: Unit, definition: ScenarioDefinition) -> SampledScenario:
        values = self.parameters.completed(plant.parameters)
        return definition.for_plant(values, plant.noise, plant.disturbance_noise)

    def effect_of(self, plant: Unit, scenarios: Sequence[ScenarioDefinition]) -> PyTree:
        values = self.parameters.completed(plant.parameters)
        signals = [each.effect_of(values) for each in scenarios]
        noise = plant.errors, plant.noise, plant.disturbance_noise
        return self.family.effect_of(values, self.trim), signals, noise


def units_of(fleet: Fleet) -> Units:
    assert isinstance(fleet, Units)
    return fleet


class LocalModels(Fleet):
    """Each plant has a linear model for each mode, or is any pytree with a user's `plant_step`."""

    C: Float[Data, "1_or_modes p n"]
    trim_of_modes: Trim
    plant_step: PlantStep | None
    models: int = eqx.field(static=True)

    @property
    def trims(self) -> Trim:
        return self.trim_of_modes

    def full_plant(self, plant: Any, nominal_plants: PyTree) -> PyTree:
        parametric = isinstance(nominal_plants, ParametricPlant)
        if isinstance(plant, ParametricPlant) and not parametric:
            plant = plant[:2]
        if self.plant_step is not None or isinstance(plant, ParametricPlant):
            return jax.tree.map(jnp.asarray, packed(plant))
        shapes = [(self.models, self.states, each.shape[1]) for each in self.trims[:2]]
        A, B = for_each_model("plant", Plant, plant, shapes)
        if not parametric:
            return Plant(A, B)
        return jax.tree.map(lambda a: jnp.asarray(a[0]), nominal_plants)._replace(A=A, B=B)

    def instance(self, plant: PyTree) -> PlantInstance:
        if self.plant_step is not None:
            return UserStepPlant(plant, self.plant_step)
        return LocalModelPlant(plant.A, plant.B, self.trims.x, self.trims.u)

    def outputs(self, plant: PyTree, signals: PlantSignals, modes: Data) -> Float[Array, "steps p"]:
        return times(plant.C if isinstance(plant, ParametricPlant) else self.C, signals.x, modes)

    def effect_of(self, plant: PyTree, scenarios: Sequence[ScenarioDefinition]) -> PyTree:
        if self.plant_step is None:
            return plant[:3]  # its matrices, without the parameters that they came from
        first = scenarios[0]
        mode = jnp.asarray(first.schedule.modes)[0]
        return self.plant_step(unpacked(plant), first.x0({}), jnp.asarray(first.u0), mode)


def times(
    matrices: Float[Data, "1_or_modes k n"], x: Array, modes: Data
) -> Float[Array, "steps k"]:
    if len(matrices) == 1 and matrices.size >= _LEAST_LARGE_OUTPUT:
        return matmul(x, jnp.asarray(matrices)[0].T)
    rows = matrices if len(matrices) == 1 else jnp.asarray(matrices)[modes]
    # Written out, as XLA would hand a sum of this size to a library and so split the kernel.
    return reduce(jnp.add, [x[:, i, None] * rows[:, :, i] for i in range(x.shape[1])])
