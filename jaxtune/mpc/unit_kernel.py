"""The kernel whose plants are `Unit`s: values of the parameters, and draws of noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.errors import InputError
from jaxtune.linalg import Data
from jaxtune.metrics.interface import Trace
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.plants.interface import PlantFamily, PlantInstance, Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import Unit
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.scenario import Scenario
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.trajectory import Trajectory, trajectory


class UnitKernel(MPCKernel):
    family: PlantFamily
    parameters: Parameters
    trim: Trim
    y_scale: Float[Data, " p"]
    tracked: tuple[int, ...] = eqx.field(static=True)
    M: Float[Data, "1 r n"] | None = None  # a regulator's bounded combinations of the states

    @property
    def widths(self) -> tuple[int, int, int]:
        return self.family.states, len(self.trim.u), len(self.y_scale)

    def trace_plant_code(self, key: PRNGKeyArray) -> PyTree:
        unit, zero, u = self.sample_plant(key), jnp.int32(0), jnp.asarray(self.trim.u)
        plant = self.plant_instance(unit)
        scenarios = [self.scenario_for(unit, each) for each in self.scenarios]
        x0, d = scenarios[0].x0, scenarios[0].disturbances
        x, y = plant.output(plant.step(plant.init(x0, d), u, d[0], zero, zero), d[0], zero)
        assert y is not None
        signals = [(s.x0, s.references, s.disturbances, s.known_tables) for s in scenarios]
        return self.sample_controller(key), unit, x, y, signals, self.cost_of_fake_run(x, u, y)

    def effect_of_plant(self, plant: Unit) -> PyTree:
        values = self.parameters.completed(plant.parameters)
        signals = [each.effect_of(values) for each in self.scenarios]
        noise = plant.errors, plant.noise, plant.disturbance_noise
        return self.family.effect_of(values, self.trim), signals, noise

    def full_plant(self, plant: Any) -> Unit:
        form = jax.tree.map(lambda leaf: leaf.shape[1:], self.nominal_plants)
        if isinstance(plant, Unit):
            plant = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), plant)
        if not isinstance(plant, Unit) or jax.tree.map(jnp.shape, plant) != form:
            raise InputError(
                "plant must come from this problem: problem.plant(name=value), or "
                f"problem.sample_plant(key). This one is a {type(plant).__name__}."
            )
        return plant

    def plant_instance(self, plant: Unit) -> PlantInstance:
        return self.family.plant(self.parameters.completed(plant.parameters), plant.errors)

    def scenario_for(self, plant: Unit, definition: ScenarioDefinition) -> Scenario:
        values = self.parameters.completed(plant.parameters)
        return definition.for_plant(values, plant.noise, plant.disturbance_noise)

    def trajectory(self, plant: Unit, scenario: Scenario, run: Run) -> Trajectory:
        (x, y), reference = run.signals, scenario.references.reshape(-1, len(self.tracked) or 1)
        assert y is not None
        columns = [jnp.full(len(y), level) for level in self.trim.y]
        for place, output in enumerate(self.tracked):
            columns[output] = reference[: len(y), place]
        return trajectory(x, run.u, y, jnp.stack(columns, axis=1), run.kind)

    def traces(self, run: Trajectory, scenario: ScenarioDefinition) -> dict[str, Trace]:
        x_trim, u_trim = (jnp.tile(trim, (len(run.u), 1)) for trim in (self.trim.x, self.trim.u))
        traces = {
            "output": Trace(
                run.y,
                run.reference,
                run.y[0],
                jnp.asarray(self.trim.y),
                scenario.moving_bounds("y"),
            ),
            "input": Trace(run.u, u_trim, scenario.u0, bounds=scenario.moving_bounds("u")),
            "state": Trace(run.x, x_trim, run.x[0]),
        }
        if self.M is not None:
            traces["combination"] = Trace(run.x @ self.M[0].T, None, None)
        return traces

    def tracking_cost(self, run: Trajectory, scenario: ScenarioDefinition) -> Float[Array, ""]:
        if not self.tracked:  # then an error is the distance from an output's zone
            traces, modes = self.traces(run, scenario), scenario.schedule.modes
            zones = self.requirements.bounds_of("output", traces, modes)
            return jnp.sum(((run.y - jnp.clip(run.y, *zones)) / self.y_scale) ** 2)
        errors = (run.y - run.reference) / self.y_scale
        return sum((jnp.sum(errors[:, i] ** 2) for i in self.tracked), jnp.zeros(()))
