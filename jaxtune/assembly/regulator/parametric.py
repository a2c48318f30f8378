"""The regulator's plants where its model is written in physical parameters."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtune.assembly.keys import TABLES, UNIT_KEYS, ProblemArguments
from jaxtune.base.arrays import Data
from jaxtune.base.samplers import Listing
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.linalg.small import flat_normal
from jaxtune.plants.discretisation import zero_order_hold
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.parametric_arrays import ParametricArray, certain, nominal, parametric_array
from jaxtune.plants.records import ParametricPlant, Plant
from jaxtune.plants.sampling import PlantSampler

_NAMES = ("state_names", "input_names", "output_names")
_WORDS = ("continuous", "form", "solver", "terminal", "time_unit", *_NAMES)


def at_nominal(given: ProblemArguments, parameters: Parameters) -> ProblemArguments:
    """The arguments with numbers in place of expressions."""
    found: dict[str, Any] = {}
    for table, keys in TABLES["regulator"].items():
        for key in set(keys) - {*_WORDS, *UNIT_KEYS}:
            if key in "ABC" and callable(given.value_of(key)):
                found[key] = parametric_array(key, given.value_of(key), parameters).nominal
            else:
                resolved = certain if table == "scenario" else nominal
                found[key] = resolved(key, given.value_of(key), parameters)
    return replace(given, **found)


class ParametricPlants(PlantSampler):
    parameters: Parameters
    A: ParametricArray
    B: ParametricArray
    C: ParametricArray
    relative: Float[Data, ""]
    spread: Plant
    dt: Float[Data, ""] | None  # None if the matrices are already discrete

    @staticmethod
    def of(
        given: ProblemArguments, parameters: Parameters, d: RegulatorDefinition
    ) -> "ParametricPlants":
        A, B, C = (
            parametric_array(
                key, checked if given.value_of(key) is None else given.value_of(key), parameters
            ).shaped(checked)
            for key, checked in zip("ABC", (d.A, d.B, d.C), strict=True)
        )
        dt = np.array(d.dt) if d.continuous else None
        return ParametricPlants(
            parameters, A, B, C, np.array(d.relative), Plant(d.A_std, d.B_std), dt
        )

    def __call__(self, key: PRNGKeyArray) -> ParametricPlant:
        first, *keys = jax.random.split(key, 3)
        errors = [flat_normal(key, a.shape) for key, a in zip(keys, self.spread, strict=True)]
        return self._plant(self.parameters.draw(first), errors)

    @property
    def listing(self) -> Listing | None:
        return self.parameters.listing(any(np.any(a) for a in (self.relative, *self.spread)))

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return self.parameters.row_of_table(jax.random.split(key, 3)[0])

    def nominal(self, model: Plant) -> ParametricPlant:
        return ParametricPlant(model.A, model.B, self.C.nominal, self.parameters.nominal())

    def given(self, model: Plant, /, **changes: Any) -> Plant | ParametricPlant:
        values = self.parameters.nominal(**changes)
        if not changes:
            return jax.tree.map(np.copy, self.nominal(model) if values else model)
        if any(isinstance(value, jax.core.Tracer) for value in changes.values()):
            return self._plant(values, [0.0, 0.0])
        with jax.core.eval_context(), jax.enable_x64():
            return jax.device_get(_compiled_plant(self, values, [0.0, 0.0]))

    def effect_of(self, values: Values) -> PyTree:
        """Results that depend on each parameter that reaches the simulation."""
        every = self.parameters.completed(values)
        return self.A(every), self.B(every), self.C(every)

    def _plant(self, values: Values, errors: list[Any]) -> ParametricPlant:
        every = self.parameters.completed(values)
        A, B = (
            mean + error * _deviation(self.relative * mean, spread)
            for mean, spread, error in zip(
                (self.A(every), self.B(every)), self.spread, errors, strict=True
            )
        )
        held = Plant(A, B) if self.dt is None else zero_order_hold(A, B, self.dt)
        return ParametricPlant(held.A, held.B, self.C(every), values)


def _deviation(one: Data, other: Data) -> Array:
    return jax.lax.stop_gradient(jnp.hypot(one, other))


_compiled_plant = eqx.filter_jit(ParametricPlants._plant)
