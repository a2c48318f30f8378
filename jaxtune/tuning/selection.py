"""The paper's selection of the best m: a way on when the nominally best controller is fragile."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.base.arguments import documented
from jaxtune.base.isolation import cleaning_up
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import joined, log_failures
from jaxtune.engine.simulator import LoopRequest
from jaxtune.errors import InputError, whole_number
from jaxtune.problem.base import Problem, PythonProblem
from jaxtune.results.certificate import Candidate
from jaxtune.results.improvements import Selection, Trial
from jaxtune.results.result import Result
from jaxtune.tuning.certification import MOST_PLANTS, CertificateSettings, certify_candidate

TRIAL_PLANTS = 500


@documented
@cleaning_up()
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
    """Try the `top` controllers of a run on `trial_plants` common plants, and certify the best.

    The best is the one with the most stable passes, then with the least mean cost. Its
    certificate keeps its confidence, as it is on other plants.
    """
    top = whole_number("top", top)
    trial_plants = whole_number("trial_plants", trial_plants, 1, MOST_PLANTS)
    seed, precision = result.settings.seed, result.settings.precision
    certificate_settings = CertificateSettings.checked(result.threshold, plants, confidence, seed)
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    trial = try_best(runner, result, top, trial_plants)
    return Selection(
        controller=trial.controller,
        index=trial.sample,
        candidates=trial.candidates,
        costs=trial.costs,
        certificate=certify_candidate(
            runner, Candidate(trial.controller, "selected", trial.sample), certificate_settings
        ),
    )


def try_best(runner: Runner, result: Result, top: int, trial_plants: int = TRIAL_PLANTS) -> Trial:
    if result.index is None:
        raise InputError("result has no controller to select from: every nominal cost failed.")
    seed = result.settings.seed
    candidates = np.argsort(result.nominal_costs, kind="stable")[:top]
    candidates = candidates[np.isfinite(result.nominal_costs[candidates])]

    controllers = [runner.controller(seed, int(index)) for index in candidates]
    best, costs = best_on_trial(runner, controllers, seed, result.threshold, trial_plants)
    return Trial(controllers[best], int(candidates[best]), candidates, costs)


def best_on_trial(
    runner: Runner, controllers: list, seed: int, threshold: float, plants: int = TRIAL_PLANTS
) -> tuple[int, Float[np.ndarray, "controllers plants"]]:
    """The first of those with the most passes and then the least mean cost, and all the costs."""
    trials, stability = [], LoopRequest(stability=True)
    with runner.bar("Selecting", len(controllers)) as bar:
        for controller in controllers:
            trials.append(runner.test(controller, seed, Stream.SELECTION, plants, loop=stability))
            bar.update()
    log_failures(joined(trials))
    costs = np.array([trial.costs for trial in trials])
    failures = [np.sum(trial.stable_costs > threshold) for trial in trials]
    return int(np.lexsort((costs.mean(axis=1), failures))[0]), costs
