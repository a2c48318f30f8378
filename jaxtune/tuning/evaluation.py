"""Costs for given pairs, and for a fixed number of samples of a stream."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.engine.execution import Execution, even_spans, in_order, plan_execution
from jaxtune.engine.jobs import make_job
from jaxtune.engine.progress import progress_bar
from jaxtune.engine.samples import Chunk, Crash, Samples, Stream, joined, log_failures
from jaxtune.errors import InputError, SimulationError
from jaxtune.problem import Problem, PythonProblem, checked_problem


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
    execution = plan_execution(checked_problem(problem), chunk, batching, precision, workers)
    pairs = jax.tree.map(np.asarray, (plants, controllers))
    lengths = [sorted({leaf.shape[:1] for leaf in jax.tree.leaves(side)}) for side in pairs]
    if len(found := {*lengths[0], *lengths[1]}) != 1 or () in found:
        raise InputError(
            "plants and controllers must be stacked along leading axes of one length, but those "
            f"of plants are {lengths[0]} and those of controllers {lengths[1]}."
        )
    job = make_job(problem, execution, 0, Stream.SEARCH)
    samples = collect(execution, partial(job.evaluate, pairs), found.pop()[0])
    log_failures(samples)
    return samples.costs


def collect(
    execution: Execution,
    work: Callable[[int, int, int], Chunk],
    total: int,
    title: str = "",
    progress: bool | None = False,
) -> Samples:
    parts = []
    chunks = in_order(execution, work, even_spans(execution, total))
    with closing(chunks), progress_bar(progress, title, total) as bar:
        for samples, crash in chunks:
            if crash is not None:
                raise crashed(crash)
            parts.append(samples)
            bar.update(samples.size)
    return joined(parts)


def crashed(crash: Crash, result: Any = None) -> SimulationError:
    kept = f" The {result.samples:,} finished samples are kept." if result is not None else ""
    error = SimulationError(
        f"Sample {crash.sample} raised {crash.summary}.{kept} Mend the simulator, or count its "
        "exceptions as failures with PythonProblem(..., on_error='fail').",
        crash.sample,
        result,
    )
    error.add_note(crash.traceback)
    return error
