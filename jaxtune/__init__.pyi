from . import examples as examples, mpc as mpc, qp as qp, report as report, stats as stats
from .errors import (
    InputError as InputError,
    JaxtuneWarning as JaxtuneWarning,
    SavedRunError as SavedRunError,
    SimulationError as SimulationError,
)
from .problem import Problem as Problem, PythonProblem as PythonProblem
from .runs.saved import load_run as load_run
from .tuning.certificate import Certificate as Certificate, certify as certify
from .tuning.evaluation import evaluate as evaluate
from .tuning.optimisation import optimise as optimise
from .tuning.optimum import Optimum as Optimum
from .tuning.planning import Plan as Plan, expected_samples as expected_samples, plan as plan
from .tuning.refinement import (
    Refinement as Refinement,
    refine as refine,
    with_refined_sampler as with_refined_sampler,
)
from .tuning.result import Result as Result
from .tuning.search import tune as tune
from .tuning.selection import Selection as Selection, select as select
from .tuning.stopping import stopping_time as stopping_time

__version__: str
