"""The kernel whose plants are `Unit`s: values of the parameters, and draws of noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.errors import InputError
from jaxtune.linalg import Data
from jaxtune.metrics.measures import Trace
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.plants.interface import PlantFamily, PlantInstance, Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import Unit
from jaxtune.scenarios.profiles import StepProfile
from jaxtune.scenarios.scenario import Scenario
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.trajectory import Trajectory, trajectory


class UnitKernel(MPCKernel):
    family: PlantFamily
    parameters: Parameters
    reference: StepProfile
    disturbance: StepProfile
    trim: Trim
    y_scale: Float[Data, " p"]
    tracked: tuple[int, ...] = eqx.field(static=True)
    preview_stages: int = eqx.field(static=True)
    M: Float[Data, "1 r n"] | None = None  # a regulator's bounded combinations of the states

    @property
    def widths(self) -> tuple[int, int, int]:
        return self.family.states, len(self.u0), len(self.y_scale)

    def trace_plant_code(self, key: PRNGKeyArray) -> PyTree:
        unit, zero, u = self.sample_plant(key), jnp.int32(0), jnp.asarray(self.u0)
        plant, scenario = self.instantiate(unit)
        d = scenario.disturbances
        x, y = plant.output(plant.step(plant.init(d), u, d[0], zero, zero), d[0], zero)
        assert y is not None
        cost = self.cost_of_fake_run(x, u, y)
        return self.sample_controller(key), unit, x, y, scenario.references, cost

    def effect_of_plant(self, plant: Unit) -> PyTree:
        values = self.parameters.completed(plant.parameters)
        signals = self.reference.table(values), self.disturbance.table(values)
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

    def instantiate(self, plant: Unit) -> tuple[PlantInstance, Scenario]:
        values = self.parameters.completed(plant.parameters)
        d = self.disturbance(values)
        scenario = Scenario(
            schedule=self.schedule,
            u0=self.u0,
            references=self.reference(values).ravel(),
            disturbances=d if plant.disturbance_noise is None else d + plant.disturbance_noise,
            noise=plant.noise,
            tracked=len(self.tracked),
            stages=self.preview_stages,
        )
        return self.family.plant(values, plant.errors), scenario

    def trajectory(self, plant: Unit, scenario: Scenario, run: Run) -> Trajectory:
        (x, y), reference = run.signals, scenario.references.reshape(-1, len(self.tracked))
        assert y is not None
        columns = [jnp.full(len(y), level) for level in self.trim.y]
        for place, output in enumerate(self.tracked):
            columns[output] = reference[: len(y), place]
        return trajectory(x, run.u, y, jnp.stack(columns, axis=1), run.kind)

    def traces(self, run: Trajectory) -> dict[str, Trace]:
        x_trim, u_trim = (jnp.tile(trim, (self.steps, 1)) for trim in (self.trim.x, self.trim.u))
        traces = {
            "output": Trace(run.y, run.reference, run.y[0], jnp.asarray(self.trim.y)),
            "input": Trace(run.u, u_trim, self.u0),
            "state": Trace(run.x, x_trim, run.x[0]),
        }
        if self.M is not None:
            traces["combination"] = Trace(run.x @ self.M[0].T, None, None)
        return traces

    def tracking_cost(self, run: Trajectory) -> Float[Array, ""]:
        errors = (run.y - run.reference) / self.y_scale
        return sum((jnp.sum(errors[:, i] ** 2) for i in self.tracked), jnp.zeros(()))
