"""A plant, its actuators and sensors, a controller and a scenario: what every driver is given."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.controllers.interface import Controller, LinearisedAtEnds, Move, Start, StepStatus
from jaxtune.controllers.mpc.solving import CONSTRAINED, SOFTENED, UNCONSTRAINED, UNSOLVED
from jaxtune.estimators.interface import Observation
from jaxtune.plants.hardware import Hardware, HardwareState
from jaxtune.plants.interface import PlantInstance, PlantSignals
from jaxtune.plants.sensors import Sensors
from jaxtune.scenarios.sampled import SampledScenario, ScenarioStep


class Run(NamedTuple):
    """What every driver returns."""

    signals: PlantSignals
    u: Float[Array, "steps m"]
    kind: Int[Array, " steps"]  # how each input was found: see `solve_step`
    converged: Bool[Array, " steps"] | None = None  # None from a driver whose solver always does
    point: Float[Array, "steps point"] | None = None  # of a controller that is `LinearisedAtEnds`


def _kind_of(move: Move) -> Int[Array, ""]:
    kind = jnp.where(move.constrained, CONSTRAINED, UNCONSTRAINED)
    kind = jnp.where(move.status == StepStatus.SOFTENED, SOFTENED, kind)
    return jnp.where(move.status == StepStatus.NO_SOLUTION, UNSOLVED, kind).astype(jnp.int32)


class Rig(NamedTuple):
    """The state of all that is outside the controller."""

    plant: PyTree
    hardware: HardwareState


class ClosedLoop(eqx.Module):
    plant: PlantInstance
    hardware: Hardware
    sensors: Sensors
    scenario: SampledScenario
    controller: Controller
    prepared: PyTree  # from `controller.prepare`

    def begin(self) -> tuple[Rig, Start]:
        state, step = self.plant.init(self.scenario.x0, self.scenario.disturbances), jnp.int32(0)
        signals = self.plant.output(state, self.scenario.at(step).disturbance, step)
        hardware, start = self.at_rest(signals)
        return Rig(state, hardware), start

    def at_rest(self, signals: PlantSignals) -> tuple[HardwareState, Start]:
        """On the plant's first `signals`."""
        y, u0 = self.sensors.measured(signals), self.scenario.u0
        hardware = self.hardware.init(u0, y)
        return hardware, Start(
            self.hardware.read(hardware, y, None)[1], u0, self.scenario.x0_estimate
        )

    def record(self, signals: PlantSignals, state: PyTree, move: Move) -> Run:
        """Of one step, after which the controller has this `state`."""
        own = self.controller
        point = own.point_of(state, move.u) if isinstance(own, LinearisedAtEnds) else None
        return Run(signals, move.u, _kind_of(move), jnp.asarray(move.converged, bool), point)

    def observe(
        self, rig: Rig, last_u: Float[Array, " m"], step: Int[Array, ""]
    ) -> tuple[PlantSignals, Observation]:
        """The true signals at `step`, and what the controller is told."""
        now = self.scenario.at(step)
        signals = self.plant.output(rig.plant, now.disturbance, step)
        return signals, self.told(rig.hardware, signals, now, last_u)

    def told(
        self, hardware: HardwareState, signals: PlantSignals, now: ScenarioStep, last_u: Array
    ) -> Observation:
        """The controller sees no true signal, and no disturbance that is not measured."""
        return Observation(
            y=self.hardware.read(hardware, self.sensors.measured(signals), now.noise)[1],
            reference=now.reference,
            preview=now.preview,
            disturbance=self.sensors.measured_disturbances(now.disturbance),
            last_u=last_u,
            mode=now.mode,
            known=now.known,
        )

    def apply(self, rig: Rig, u: Float[Array, " m"], step: Int[Array, ""]) -> Rig:
        """A step later, with the controller asking for `u`."""
        now = self.scenario.at(step)
        signals = self.plant.output(rig.plant, now.disturbance, step)  # which only a sensor needs
        hardware, applied = self.through_hardware(rig.hardware, signals, u, step)
        return Rig(self.plant.step(rig.plant, applied, now.disturbance, step, now.mode), hardware)

    def through_hardware(
        self, state: HardwareState, signals: PlantSignals, u: Array, step: Int[Array, ""]
    ) -> tuple[HardwareState, Float[Array, " m"]]:
        """Its next state, and the input that reaches the plant."""
        noise = self.scenario.at(step).noise
        state = self.hardware.read(state, self.sensors.measured(signals), noise)[0]
        return self.hardware.act(state, u)
