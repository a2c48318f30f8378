"""Constrained, gain-scheduled MPC as a tuning problem."""

from jaxtune.mpc.exporting import export
from jaxtune.mpc.files.problem_file import load
from jaxtune.mpc.lqr import riccati
from jaxtune.mpc.problem import MPCProblem
from jaxtune.mpc.samplers import zero_order_hold
from jaxtune.mpc.tuned import TunedMPC
from jaxtune.mpc.types import Plant, Trajectory, Weights

__all__ = [
    "MPCProblem",
    "Plant",
    "Trajectory",
    "TunedMPC",
    "Weights",
    "export",
    "load",
    "riccati",
    "zero_order_hold",
]
