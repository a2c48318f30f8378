"""The parts of a closed loop, built from arrays. They work under `jit`, `vmap` and `grad`."""

from jaxtune.controllers.interface import Controller, Move, Start, StepStatus
from jaxtune.controllers.nonlinear.controller import NonlinearMPC
from jaxtune.controllers.pid.controller import PID
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.tracking.controller import LinearMPC
from jaxtune.estimators.interface import Observation
from jaxtune.plants.blocks import (
    Backlash,
    Block,
    DeadBand,
    Delay,
    Gain,
    Offset,
    Quantiser,
    Stiction,
)
from jaxtune.plants.equations.ode_plant import ODEPlant
from jaxtune.plants.interface import PlantInstance, PlantSignals
from jaxtune.plants.state_space import LinearPlant
from jaxtune.scenarios.scenario import Scenario
from jaxtune.simulation.simulate import simulate

__all__ = [
    "PID",
    "Backlash",
    "Block",
    "Controller",
    "DeadBand",
    "Delay",
    "Gain",
    "LinearMPC",
    "LinearPlant",
    "Move",
    "NonlinearMPC",
    "ODEPlant",
    "Observation",
    "Offset",
    "PlantInstance",
    "PlantSignals",
    "Quantiser",
    "Regulator",
    "Scenario",
    "Start",
    "StepStatus",
    "Stiction",
    "simulate",
]
