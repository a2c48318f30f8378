"""A plant, its sensors, a controller and a scenario: what every driver is given."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.controllers.interface import Controller, Start
from jaxtune.estimators.interface import Observation
from jaxtune.plants.interface import PlantInstance, PlantSignals
from jaxtune.plants.sensors import Sensors
from jaxtune.scenarios.scenario import Scenario, ScenarioStep


class Run(NamedTuple):
    """What every driver returns."""

    signals: PlantSignals
    u: Float[Array, "steps m"]
    kind: Int[Array, " steps"]  # how each input was found: see `solve_step`


class ClosedLoop(eqx.Module):
    plant: PlantInstance
    sensors: Sensors
    scenario: Scenario
    controller: Controller
    prepared: PyTree  # from `controller.prepare`

    def start(self, plant_state: PyTree) -> Start:
        step = jnp.int32(0)
        signals = self.plant.output(plant_state, self.scenario.at(step).disturbance, step)
        return Start(
            self.sensors.measured(signals, None), self.scenario.u0, self.scenario.x0_estimate
        )

    def observe(
        self, signals: PlantSignals, now: ScenarioStep, last_u: Float[Array, " m"]
    ) -> Observation:
        """The controller sees no true signal, and no disturbance that is not measured."""
        return Observation(
            y=self.sensors.measured(signals, now.noise),
            reference=now.reference,
            preview=now.preview,
            disturbance=self.sensors.measured_disturbances(now.disturbance),
            last_u=last_u,
            mode=now.mode,
            known=now.known,
        )
