"""`optimise`: the best controller that can be found, certified on fresh plants."""

import math
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxtune.arguments import documented
from jaxtune.digests import digest, digest_of_numbers
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Stream
from jaxtune.errors import InputError, SavedRunError, finite_number, probability, whole_number
from jaxtune.problem import Problem, PythonProblem, full_controller, space_of
from jaxtune.results import saved as saved_runs, storage
from jaxtune.results.certificate import Candidate, candidate_of
from jaxtune.results.optimum import Aim, Optimum
from jaxtune.stats.sequential import fewest_plants
from jaxtune.tuning.certification import Exam, certificate_of, level_of
from jaxtune.tuning.certification_log import Ledger
from jaxtune.tuning.listed_units import simulations_for, units_among
from jaxtune.tuning.optimiser import early, strategy
from jaxtune.tuning.optimiser.evaluator import Bench
from jaxtune.tuning.optimiser.journal import Journal

DEFAULT_BUDGET = 20_000
LEAST_BUDGET = 20
MOST_BUDGET = 10**7  # for a search that spends it all, as each simulation is kept in its journal


@documented
def optimise(
    problem: Problem | PythonProblem,
    threshold: float | None = None,
    risk: float | None = None,
    seed: int = 0,
    *,
    budget: int | None = None,
    stop_early: bool = False,
    start: Any = None,
    plants: int = 10_000,
    confidence: float = 0.99,
    out: str | PathLike | None = None,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Optimum:
    """Lower the cost that `1 - risk` of the fleet stays under, then certify it on fresh plants.

    The certificate assumes only that those plants are independent draws from the fleet.

    - `threshold`: The cost to meet. By default the problem's, and there need be none.
    - `budget`: Simulations for the search, 20,000 by default. A gradient counts as ten.
    - `stop_early`: Stop at the first controller that a sequential test certifies at `threshold`.
      `budget` then covers every simulation, and `plants` is not used.
    - `start`: The controller to beat. By default, the problem's baseline.
    - `out`: A folder in which the run is saved as it goes. The same call resumes it.
    """
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    threshold = problem.threshold if threshold is None else finite_number("threshold", threshold)
    exam = Exam.checked(0, plants, confidence, seed)._replace(threshold=threshold)
    start = problem.baseline if start is None else start
    start = None if start is None else full_controller(problem, start)
    budget = DEFAULT_BUDGET if budget is None else budget
    aim = Aim(
        threshold=threshold,
        risk=probability("risk", problem.risk if risk is None else risk),
        seed=exam.seed,
        budget=whole_number(
            "budget", budget, LEAST_BUDGET, 2**31 - 1 if stop_early else MOST_BUDGET
        ),
        stop_early=bool(stop_early),
        start=None if start is None else digest_of_numbers(start),
        precision=precision,
    )
    if stop_early and threshold is None:
        raise InputError("stop_early needs a threshold to stop at. Give one.")
    check_enough(
        *(("budget", aim.budget) if stop_early else ("plants", exam.plants)), aim.risk, exam
    )
    folder = None if out is None else Path(out)
    baseline = None if start is None else Candidate(start, "baseline")
    with nullcontext() if folder is None else storage.locked(folder):
        return _completed(runner, _opened(runner, aim, exam, start, folder), baseline, exam, folder)


def check_enough(name: str, count: int, risk: float, exam: Exam) -> None:
    if count < (fewest := fewest_plants(risk, exam.confidence)):
        raise InputError(
            f"{name} is {count:,}, too few to certify a risk of {risk:g} with {exam.confidence:g} "
            f"confidence. It takes at least {fewest:,}."
        )


def _opened(runner: Runner, aim: Aim, exam: Exam, start: Any, folder: Path | None) -> Optimum:
    origin = saved_runs.origin_with_versions(runner.problem)
    # A sequential test's decisions depend on its confidence, so that is part of the search.
    origin["confidence"] = exam.confidence if aim.stop_early else None
    origin |= {"baseline": digest(start), "bounds": digest(space_of(runner.problem).bounds)}
    if folder is None or not (folder / storage.MANIFEST).exists():
        run = Optimum(
            name=runner.problem.name, settings=aim, problem=runner.problem, provenance=origin
        )
        if folder is not None:
            origin["witness"] = saved_runs.witness(runner, aim.seed)
            saved_runs.save(folder, run)
        return run
    saved = saved_runs.load_run(folder)
    saved_runs.check_same_settings(folder, saved.settings, aim)
    assert isinstance(saved, Optimum)
    if saved.provenance["confidence"] != origin["confidence"]:
        raise SavedRunError(f"The run in {folder} has another confidence. Choose another folder.")
    saved_runs.check_same_problem(folder, saved, runner)
    if saved.certificate is None:
        # Its journal vouches for each simulation by itself, so the search may go on from here.
        saved = replace(saved, provenance=saved.provenance | origin)
    else:
        for key, name in (("baseline", "baseline or start differs"), ("bounds", "bounds differ")):
            if saved.provenance.get(key, origin[key]) != origin[key]:
                raise SavedRunError(
                    f"The run in {folder} is finished, and the {name}. Choose another folder."
                )
    restored = saved_runs.with_controllers(folder, saved, runner, start)
    return replace(restored, problem=runner.problem)


def _completed(
    runner: Runner, run: Optimum, baseline: Candidate | None, exam: Exam, folder: Path | None
) -> Optimum:
    if (certificate := run.certificate) is not None:
        if (
            run.settings.stop_early
            or Exam.of(certificate)._replace(threshold=run.threshold) == exam
        ):
            return run
        return concluded(Ledger(runner, run, folder), candidate_of(certificate), baseline, exam)
    pace, aim, space = storage.Pace(), run.settings, space_of(runner.problem)

    def so_far() -> Optimum:
        counts: dict[str, Any] = {
            "samples": bench.used,
            "simulations": bench.used,
            "failures": bench.failures,
            "discarded": run.discarded + bench.journal.discarded,
        }
        return replace(run, journal=bench.journal.saved(), **counts)

    def save() -> None:
        if folder is not None:
            saved_runs.save(folder, so_far())

    def after_each() -> None:
        bar.update(bench.used - bar.n)
        pace.if_due(save)

    bench = Bench(runner, aim.seed, aim.budget, Journal(run.journal), after_each)
    with runner.bar("Optimising", aim.budget) as bar:
        try:
            if aim.stop_early and aim.threshold is not None:
                goal = early.Goal(aim.threshold, aim.risk, exam.confidence)
                tested = early.first_certified(bench, space, baseline, goal)
            else:
                best, pool = strategy.search(bench, space, baseline, aim.risk)
        finally:
            save()
        bar.update(bench.used - bar.n)
    if aim.stop_early:
        return _stopped_early(Ledger(runner, so_far(), folder), tested, exam)
    run = replace(so_far(), history=np.reshape(pool.history, (-1, 2)))
    return concluded(Ledger(runner, run, folder), best.candidate, baseline, exam)


def concluded(
    ledger: Ledger[Optimum], best: Candidate, baseline: Candidate | None, exam: Exam
) -> Optimum:
    """Certify the best, and the baseline on the same plants.

    The choice between them was made on the validation plants. To choose again here, by the lower
    of two levels, would nearly double the chance that the level is wrong.
    """
    run = ledger.run
    found, old = ledger.examined(best, exam), None
    simulations = simulations_for(ledger.runner, exam.plants, found.units)
    if baseline is not None and best.origin != "baseline":
        old = ledger.examined(baseline, exam._replace(threshold=found.threshold))
        simulations *= 2
    found = ledger.counted(found)  # only now, so that an interruption above is no attempt
    old = found if baseline is not None and best.origin == "baseline" else old
    return ledger.closed(
        controller=found.controller,
        level=level_of(found.costs, found.units, run.risk, exam.confidence),
        certificate=found,
        baseline=old,
        simulations=run.simulations + simulations,
        journal={},
    )


def _stopped_early(ledger: Ledger[Optimum], tested: early.Tested, exam: Exam) -> Optimum:
    risk, exam = ledger.run.risk, exam._replace(plants=tested.samples.size)
    stream, first = Stream(tested.drawn_from[0]), tested.drawn_from[1]
    units = units_among(ledger.runner, tested.samples.costs, exam.seed, stream, first)
    found = certificate_of(
        ledger.runner.problem, tested.candidate, exam, tested.samples, risk, units
    )
    found = replace(
        found,
        lower_bound=1 - risk if tested.certified else 0.0,
        sequential=True,
        drawn_from=tested.drawn_from,
        identical=tested.certified
        and bool(np.all(found.costs == found.costs[0]))
        and ledger.runner.plants_are_one(exam.seed, stream, exam.plants),
    )
    return ledger.closed(
        controller=found.controller,
        level=found.threshold if tested.certified else math.inf,
        certificate=ledger.counted(found),
        journal={},
    )
