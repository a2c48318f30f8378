"""PID loops as a tuning problem."""

from jaxtune.assembly.pid_problem import PIDProblem
from jaxtune.controllers.weights import PIDGains
from jaxtune.export.writing import export
from jaxtune.runtime.pid import TunedPID

__all__ = ["PIDGains", "PIDProblem", "TunedPID", "export"]
