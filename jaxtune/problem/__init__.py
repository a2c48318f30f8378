"""What a tuning problem is, and all that the rest of the library may ask of one."""

from jaxtune.problem.base import Problem, PythonProblem

__all__ = ["Problem", "PythonProblem"]
