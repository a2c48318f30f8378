"""The paper's selection of the best m: a way on when the nominally best controller is fragile."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtune.engine.compiled import CONTROLLER
from jaxtune.engine.execution import Execution, plan_execution
from jaxtune.engine.jobs import make_job
from jaxtune.engine.progress import progress_bar
from jaxtune.engine.samples import Stream, joined, log_failures
from jaxtune.errors import InputError, whole_number
from jaxtune.problem import Problem, PythonProblem, checked_problem
from jaxtune.tuning.certificate import MOST_PLANTS, Certificate, certify, check_certificate_size
from jaxtune.tuning.display import Displayable, Line
from jaxtune.tuning.evaluation import collect
from jaxtune.tuning.result import Result

TRIAL_PLANTS = 500


class Trial(NamedTuple):
    """A selection before its certificate."""

    controller: Any
    sample: int
    candidates: Int[np.ndarray, " top"]
    costs: Float[np.ndarray, "top trial_plants"]

    def headline(self, threshold: float) -> Line:
        passed = np.sum(self.costs <= threshold, axis=1)
        rank = self.candidates.tolist().index(self.sample)
        return (
            "Selection",
            f"Sample {self.sample}, ranked {rank + 1} of the top {len(passed)}, passed on "
            f"{passed[rank]:,} of {self.costs.shape[1]:,} trial plants. The nominally best passed "
            f"on {passed[0]:,}.",
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Displayable):
    """`candidates` are sample indices, nominally best first, and `index` is the chosen one."""

    controller: Any
    index: int
    candidates: Int[np.ndarray, " top"]
    costs: Float[np.ndarray, "top trial_plants"]
    certificate: Certificate

    def lines(self) -> list[Line]:
        return [self.headline(), *self.certificate.lines()]

    def headline(self) -> Line:
        trial = Trial(self.controller, self.index, self.candidates, self.costs)
        return trial.headline(self.certificate.threshold)


def select(
    problem: Problem | PythonProblem,
    result: Result,
    top: int = 20,
    *,
    trial_plants: int = TRIAL_PLANTS,
    plants: int = 10_000,
    confidence: float = 0.99,
    chunk: int | None = None,
    batching: str = "auto",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Selection:
    """Try the `top` controllers of a run on common fresh plants, and certify the best on others.

    The best is the one with the most passes, then the one with the least mean cost. Its
    certificate keeps its confidence, as those plants played no part in the choice.
    """
    top, trial_plants = (
        whole_number("top", top),
        whole_number("trial_plants", trial_plants, 1, MOST_PLANTS),
    )
    check_certificate_size(plants, confidence)
    if result.index is None:
        raise InputError("result has no controller to select from: every nominal cost failed.")
    seed, precision = result.settings.seed, result.settings.precision
    execution = plan_execution(
        checked_problem(problem), chunk, batching, precision, workers, executor
    )
    trial = try_best(problem, result, top, trial_plants, execution, progress)
    certificate = certify(
        problem,
        trial.controller,
        result.threshold,
        plants,
        confidence,
        seed,
        chunk=chunk,
        batching=batching,
        precision=precision,
        workers=workers,
        executor=executor,
        progress=progress,
    )
    return Selection(
        controller=trial.controller,
        index=trial.sample,
        candidates=trial.candidates,
        costs=trial.costs,
        certificate=replace(certificate, origin="selected"),
    )


def try_best(
    problem: Problem | PythonProblem,
    result: Result,
    top: int,
    trial_plants: int,
    execution: Execution,
    progress: bool | None,
) -> Trial:
    seed = result.settings.seed
    candidates = np.argsort(result.nominal_costs, kind="stable")[:top]
    candidates = candidates[np.isfinite(result.nominal_costs[candidates])]

    search = make_job(problem, execution, seed, Stream.SEARCH)
    controllers, trials = [search.draw(CONTROLLER, int(index)) for index in candidates], []
    with progress_bar(progress, "Selecting", len(controllers)) as bar:
        for controller in controllers:
            job = make_job(problem, execution, seed, Stream.SELECTION, controller)
            trials.append(collect(execution, job, trial_plants))
            bar.update()
    log_failures(joined(trials))
    costs = np.array([trial.costs for trial in trials])
    best = np.lexsort((costs.mean(axis=1), np.sum(costs > result.threshold, axis=1)))[0]
    return Trial(controllers[best], int(candidates[best]), candidates, costs)
