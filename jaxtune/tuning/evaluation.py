"""Costs for given pairs."""

import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import log_failures
from jaxtune.problem import Problem, PythonProblem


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
    """The cost of each pair, from plants and controllers stacked along a leading axis.

    A NaN or diverged cost is returned as `inf`, and logged.
    """
    samples = Runner(problem, chunk, batching, precision, workers).evaluate(plants, controllers)
    log_failures(samples)
    return samples.costs
