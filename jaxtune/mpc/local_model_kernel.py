"""The kernel whose plants are local linear models, or any pytree with a user's `plant_step`."""

from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.controllers.regulator.controller import for_each_model
from jaxtune.leaves import packed, unpacked
from jaxtune.linalg import Data
from jaxtune.linalg.small import matmul
from jaxtune.metrics.interface import Trace
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.plants.interface import PlantInstance
from jaxtune.plants.local_models import LocalModelPlant, PlantStep, UserStepPlant
from jaxtune.plants.records import ParametricPlant, Plant
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.scenario import Scenario
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.trajectory import Trajectory, trajectory

_LEAST_LARGE_OUTPUT = 32**2  # entries of C, from which its product is not written out


class LocalModelKernel(MPCKernel):
    C: Float[Data, "1_or_modes p n"]
    M: Float[Data, "modes r n"]
    x_trim: Float[Data, "modes n"]
    u_trim: Float[Data, "modes m"]
    plant_step: PlantStep | None
    models: int = eqx.field(static=True)

    @property
    def widths(self) -> tuple[int, int, int]:
        return self.x_trim.shape[1], self.u_trim.shape[1], self.C.shape[1]

    def trace_plant_code(self, key: PRNGKeyArray) -> PyTree:
        plant, (x, u, mode) = self.sample_plant(key), self.first_step
        if self.plant_step is not None:
            x = self.plant_step(unpacked(plant), x, u, mode)
        cost = self.cost_of_fake_run(x, u, jnp.sum(self.C[0] * x, axis=1))
        return self.sample_controller(key), plant, x, cost

    def effect_of_plant(self, plant: PyTree) -> PyTree:
        if self.plant_step is None:
            return plant[:3]  # its matrices, without the parameters that they came from
        return self.plant_step(unpacked(plant), *self.first_step)

    @property
    def first_step(self) -> tuple[Array, Array, Array]:
        """A state, an input and a mode to try the user's `plant_step` on."""
        first = self.scenarios[0]
        return first.x0({}), jnp.asarray(first.u0), jnp.asarray(first.schedule.modes)[0]

    def full_plant(self, plant: Any) -> PyTree:
        parametric = isinstance(self.nominal_plants, ParametricPlant)
        if isinstance(plant, ParametricPlant) and not parametric:
            plant = plant[:2]
        if self.plant_step is not None or isinstance(plant, ParametricPlant):
            return jax.tree.map(jnp.asarray, packed(plant))
        shapes = [(self.models, self.widths[0], width) for width in self.widths[:2]]
        A, B = for_each_model("plant", Plant, plant, shapes)
        if not parametric:
            return Plant(A, B)
        return jax.tree.map(lambda a: jnp.asarray(a[0]), self.nominal_plants)._replace(A=A, B=B)

    def plant_instance(self, plant: PyTree) -> PlantInstance:
        if self.plant_step is not None:
            return UserStepPlant(plant, self.plant_step)
        return LocalModelPlant(plant.A, plant.B, self.x_trim, self.u_trim)

    def scenario_for(self, plant: PyTree, definition: ScenarioDefinition) -> Scenario:
        return definition.for_plant({})

    def trajectory(self, plant: PyTree, scenario: Scenario, run: Run) -> Trajectory:
        x, trims = run.signals.x, jnp.sum(self.C * self.x_trim[:, None], axis=2)
        modes = scenario.schedule.modes
        y = _times(plant.C if isinstance(plant, ParametricPlant) else self.C, x, modes)
        return trajectory(x, run.u, y, trims[modes], run.kind)

    def traces(self, run: Trajectory, scenario: ScenarioDefinition) -> dict[str, Trace]:
        modes = scenario.schedule.modes[: scenario.steps]
        return {
            "output": Trace(run.y, run.reference, run.y[0]),
            "input": Trace(run.u, jnp.asarray(self.u_trim)[modes], scenario.u0),
            "state": Trace(run.x, jnp.asarray(self.x_trim)[modes], run.x[0]),
            "combination": Trace(_times(self.M, run.x, modes), None, None),
        }

    def tracking_cost(self, run: Trajectory, scenario: ScenarioDefinition) -> Float[Array, ""]:
        return jnp.sum((run.y - run.reference) ** 2)


def _times(
    matrices: Float[Data, "1_or_modes k n"], x: Array, modes: Data
) -> Float[Array, "steps k"]:
    if len(matrices) == 1 and matrices.size >= _LEAST_LARGE_OUTPUT:
        return matmul(x, jnp.asarray(matrices)[0].T)
    rows = matrices if len(matrices) == 1 else jnp.asarray(matrices)[modes]
    # Written out, as XLA would hand a sum of this size to a library and so split the kernel.
    return reduce(jnp.add, [x[:, i, None] * rows[:, :, i] for i in range(x.shape[1])])
