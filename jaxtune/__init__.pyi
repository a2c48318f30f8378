from . import (
    examples as examples,
    loop as loop,
    mpc as mpc,
    pid as pid,
    qp as qp,
    report as report,
    stats as stats,
)
from .assembly.loading import load as load
from .errors import (
    InputError as InputError,
    JaxtuneWarning as JaxtuneWarning,
    SavedRunError as SavedRunError,
    SimulationError as SimulationError,
)
from .fitting.result import Fit as Fit
from .fitting.workflow import fit as fit
from .problem import Problem as Problem, PythonProblem as PythonProblem
from .results.certificate import Certificate as Certificate
from .results.improvements import Refinement as Refinement, Selection as Selection
from .results.optimum import Optimum as Optimum
from .results.plan import Plan as Plan
from .results.result import Result as Result
from .results.saved import load_run as load_run
from .tuning.certification import certify as certify
from .tuning.evaluation import evaluate as evaluate
from .tuning.optimisation import optimise as optimise
from .tuning.planning import expected_samples as expected_samples, plan as plan
from .tuning.refinement import refine as refine, with_refined_sampler as with_refined_sampler
from .tuning.search import tune as tune
from .tuning.selection import select as select
from .tuning.stopping import stopping_time as stopping_time

__version__: str
