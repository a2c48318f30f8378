"""Costs for given pairs."""

import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.base.arguments import documented
from jaxtune.base.isolation import cleaning_up
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import log_failures
from jaxtune.problem.base import Problem, PythonProblem


@documented
@cleaning_up()
def evaluate(
    problem: Problem | PythonProblem,
    plants: PyTree,
    controllers: PyTree,
    *,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    progress: bool | None = False,
) -> Float[np.ndarray, " n"]:
    """The cost of each pair. A NaN or diverged cost is returned as `inf`, and logged.

    - `plants`, `controllers`: Pytrees, stacked along leading axes of one length.
    - `progress`: Whether to show a bar. `None` shows one in terminals and notebooks.
    """
    runner = Runner(problem, chunk, batching, precision, workers, progress=progress)
    samples = runner.evaluate(plants, controllers)
    log_failures(samples)
    return samples.costs
