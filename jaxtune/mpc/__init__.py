"""Constrained MPC as a tuning problem."""

from jaxtune.linalg.riccati import riccati
from jaxtune.margins.measures import Margins
from jaxtune.mpc.exporting import export
from jaxtune.mpc.problem import MPCProblem
from jaxtune.mpc.problem_file import load
from jaxtune.mpc.regulator.tuned import TunedMPC
from jaxtune.mpc.running import StepStatus
from jaxtune.mpc.tracking.tuned import TrackingMPC
from jaxtune.mpc.types import Plant, TrackingWeights, Trajectory, Weights
from jaxtune.plants.discretisation import zero_order_hold

__all__ = [
    "MPCProblem",
    "Margins",
    "Plant",
    "StepStatus",
    "TrackingMPC",
    "TrackingWeights",
    "Trajectory",
    "TunedMPC",
    "Weights",
    "export",
    "load",
    "riccati",
    "zero_order_hold",
]
