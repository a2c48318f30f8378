"""Probabilistically robust controller tuning (Chin et al., arXiv:2102.09738), in JAX."""

from importlib.metadata import version as _version

from jaxtune import examples, mpc, qp, report, stats
from jaxtune.engine.xla_flags import configure as _configure
from jaxtune.errors import InputError, JaxtuneWarning, SavedRunError, SimulationError
from jaxtune.problem import Problem, PythonProblem
from jaxtune.runs.saved import load_run
from jaxtune.tuning.certificate import Certificate, certify
from jaxtune.tuning.evaluation import evaluate
from jaxtune.tuning.planning import Plan, expected_samples, plan
from jaxtune.tuning.refinement import Refinement, refine, with_refined_sampler
from jaxtune.tuning.result import Result
from jaxtune.tuning.search import tune
from jaxtune.tuning.selection import Selection, select
from jaxtune.tuning.stopping import stopping_time

_configure()

__version__ = _version("jaxtune")

__all__ = [
    "Certificate",
    "InputError",
    "JaxtuneWarning",
    "Plan",
    "Problem",
    "PythonProblem",
    "Refinement",
    "Result",
    "SavedRunError",
    "Selection",
    "SimulationError",
    "certify",
    "evaluate",
    "examples",
    "expected_samples",
    "load_run",
    "mpc",
    "plan",
    "qp",
    "refine",
    "report",
    "select",
    "stats",
    "stopping_time",
    "tune",
    "with_refined_sampler",
]
