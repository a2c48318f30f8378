"""PID loops as a tuning problem."""

from jaxtune.mpc.exporting import export
from jaxtune.mpc.types import PIDGains
from jaxtune.pid.problem import PIDProblem
from jaxtune.pid.tuned import TunedPID

__all__ = ["PIDGains", "PIDProblem", "TunedPID", "export"]
