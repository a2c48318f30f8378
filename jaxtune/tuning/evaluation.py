"""Costs for given pairs."""

import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.arguments import documented
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import log_failures
from jaxtune.problem import Problem, PythonProblem


@documented
def evaluate(
    problem: Problem | PythonProblem,
    plants: PyTree,
    controllers: PyTree,
    *,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
) -> Float[np.ndarray, " n"]:
    """The cost of each pair. A NaN or diverged cost is returned as `inf`, and logged.

    - `plants`, `controllers`: Pytrees, stacked along leading axes of one length.
    """
    samples = Runner(problem, chunk, batching, precision, workers).evaluate(plants, controllers)
    log_failures(samples)
    return samples.costs
