"""Constrained MPC as a tuning problem."""

from jaxtune.assembly.mpc_problem import MPCProblem
from jaxtune.assembly.problem_file import load
from jaxtune.controllers.interface import StepStatus
from jaxtune.export.writing import export
from jaxtune.linalg.riccati import riccati
from jaxtune.margins.measures import Margins
from jaxtune.mpc.types import (
    Plant,
    TrackingWeights,
    TrackingWeightsWithBackOff,
    Trajectory,
    Weights,
    WeightsWithBackOff,
)
from jaxtune.plants.discretisation import zero_order_hold
from jaxtune.runtime.nonlinear import TunedNonlinearMPC
from jaxtune.runtime.regulator import TunedMPC
from jaxtune.runtime.tracking import TrackingMPC

__all__ = [
    "MPCProblem",
    "Margins",
    "Plant",
    "StepStatus",
    "TrackingMPC",
    "TrackingWeights",
    "TrackingWeightsWithBackOff",
    "Trajectory",
    "TunedMPC",
    "TunedNonlinearMPC",
    "Weights",
    "WeightsWithBackOff",
    "export",
    "load",
    "riccati",
    "zero_order_hold",
]
