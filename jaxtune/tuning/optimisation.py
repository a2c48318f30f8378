"""`optimise`: the best controller that can be found, certified on fresh plants."""

import math
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxtune.base.arguments import documented
from jaxtune.base.digests import digest, digest_of_numbers
from jaxtune.base.fields import flag
from jaxtune.base.isolation import cleaning_up
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError, SavedRunError, finite_number, probability, whole_number
from jaxtune.problem.base import (
    Problem,
    PythonProblem,
    full_controller,
    linear_loop_of,
    measures_of,
    origin_of,
    space_of,
)
from jaxtune.results import saved as saved_runs, storage
from jaxtune.results.certificate import Candidate, candidate_of, meets_goal
from jaxtune.results.optimum import OptimiseSettings, Optimum
from jaxtune.stats.sequential import fewest_plants
from jaxtune.tuning.certification import CertificateSettings, level_of, sequential_certificate
from jaxtune.tuning.certification_log import CertificationLog
from jaxtune.tuning.listed_units import simulations_for
from jaxtune.tuning.optimiser import early, strategy
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator
from jaxtune.tuning.optimiser.journal import Journal
from jaxtune.tuning.optimiser.priorities import Priorities
from jaxtune.tuning.optimiser.safeguards import Safeguards

DEFAULT_BUDGET = 20_000
LEAST_BUDGET = 20
MOST_BUDGET = 10**7  # for a search that spends it all, as each simulation is kept in its journal
# Of the rules of the search. The first had three safeguards, and neither flag of `Priorities`.
_RULES = 2


@documented
@cleaning_up()
def optimise(
    problem: Problem | PythonProblem,
    threshold: float | None = None,
    risk: float | None = None,
    seed: int = 0,
    *,
    budget: int | None = None,
    stop_early: bool = False,
    safeguards: bool = True,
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
    - `safeguards`: Whether the loop must keep its margins, near the baseline's or at usual values,
      and at most twice the baseline's noise gain and slowest time constant. They give way only to
      the goal. Stability is required in either case.
    - `start`: The controller to beat. By default, the problem's baseline.
    - `out`: A folder in which the run is saved as it goes. The same call resumes it.
    """
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    threshold = problem.threshold if threshold is None else finite_number("threshold", threshold)
    certificate_settings = CertificateSettings.checked(0, plants, confidence, seed)._replace(
        threshold=threshold
    )
    start = problem.baseline if start is None else start
    start = None if start is None else full_controller(problem, start)
    budget = DEFAULT_BUDGET if budget is None else budget
    settings = OptimiseSettings(
        threshold=threshold,
        risk=probability("risk", problem.risk if risk is None else risk),
        seed=certificate_settings.seed,
        budget=whole_number(
            "budget", budget, LEAST_BUDGET, 2**31 - 1 if stop_early else MOST_BUDGET
        ),
        stop_early=bool(stop_early),
        start=None if start is None else digest_of_numbers(start),
        precision=precision,
        safeguards=flag("safeguards", safeguards),
    )
    if stop_early and threshold is None:
        raise InputError("stop_early needs a threshold to stop at. Give one.")
    check_enough(
        *(("budget", settings.budget) if stop_early else ("plants", certificate_settings.plants)),
        settings.risk,
        certificate_settings,
    )
    folder = None if out is None else Path(out)
    baseline = None if start is None else Candidate(start, "baseline")
    with nullcontext() if folder is None else storage.locked(folder):
        return _completed(
            runner,
            _opened(runner, settings, certificate_settings, start, folder),
            baseline,
            certificate_settings,
            folder,
        )


def check_enough(
    name: str, count: int, risk: float, certificate_settings: CertificateSettings
) -> None:
    if count < (fewest := fewest_plants(risk, certificate_settings.confidence)):
        raise InputError(
            f"{name} is {count:,}, too few to certify a risk of {risk:g} with "
            f"{certificate_settings.confidence:g} confidence. It takes at least {fewest:,}."
        )


def _opened(
    runner: Runner,
    settings: OptimiseSettings,
    certificate_settings: CertificateSettings,
    start: Any,
    folder: Path | None,
) -> Optimum:
    origin = saved_runs.origin_with_versions(runner.problem)
    # A sequential test's decisions depend on its confidence, so that is part of the search.
    origin["confidence"] = certificate_settings.confidence if settings.stop_early else None
    origin |= {"baseline": digest(start), "bounds": digest(space_of(runner.problem).bounds)}
    if folder is None or not (folder / storage.MANIFEST).exists():
        run = Optimum(
            name=runner.problem.name, settings=settings, problem=runner.problem, provenance=origin
        )
        origin["rules"] = _RULES  # a run keeps those that it began with
        if folder is not None:
            origin["witness"] = saved_runs.witness(runner, settings.seed)
            saved_runs.save(folder, run)
        return run
    saved = saved_runs.load_run(folder)
    saved_runs.check_same_settings(folder, saved.settings, settings)
    assert isinstance(saved, Optimum)
    if saved.provenance["confidence"] != origin["confidence"]:
        raise SavedRunError(f"The run in {folder} has another confidence. Choose another folder.")
    saved_runs.check_same_problem(folder, saved, runner)
    if saved.certificate is None:
        # Its journal vouches for each simulation by itself, so the search may go on from here.
        saved = replace(saved, settings=settings, provenance=saved.provenance | origin)
    else:
        for key, name in (("baseline", "baseline or start differs"), ("bounds", "bounds differ")):
            if saved.provenance.get(key, origin[key]) != origin[key]:
                raise SavedRunError(
                    f"The run in {folder} is finished, and the {name}. Choose another folder."
                )
    restored = saved_runs.with_controllers(folder, saved, runner, start)
    return replace(restored, problem=runner.problem)


def _completed(
    runner: Runner,
    run: Optimum,
    baseline: Candidate | None,
    certificate_settings: CertificateSettings,
    folder: Path | None,
) -> Optimum:
    if (certificate := run.certificate) is not None:
        if (
            run.settings.stop_early
            or CertificateSettings.of(certificate)._replace(threshold=run.threshold)
            == certificate_settings
        ):
            return run
        return concluded(
            CertificationLog(runner, run, folder),
            candidate_of(certificate),
            baseline,
            certificate_settings,
        )
    is_current = run.provenance.get("rules") == _RULES
    pace, settings, space = storage.SaveTimer(), run.settings, space_of(runner.problem)

    def so_far() -> Optimum:
        counts: dict[str, Any] = {
            "samples": evaluator.used,
            "simulations": evaluator.used,
            "failures": evaluator.failures,
            "discarded": run.discarded + evaluator.journal.discarded,
        }
        return replace(run, journal=evaluator.journal.saved(), **counts)

    def save() -> None:
        if folder is not None:
            saved_runs.save(folder, so_far())

    def after_each() -> None:
        bar.update(evaluator.used - bar.n)
        pace.if_due(save)

    evaluator = BudgetedEvaluator(
        runner, settings.seed, settings.budget, Journal(run.journal), after_each
    )
    with runner.bar("Optimising", settings.budget) as bar:
        try:
            safeguards = (
                _safeguards(evaluator, baseline, settings, is_current)
                if settings.safeguards
                else None
            )
            if settings.stop_early and settings.threshold is not None:
                goal = early.SequentialGoal(
                    settings.threshold, settings.risk, certificate_settings.confidence
                )
                tested = early.first_certified(evaluator, space, baseline, goal, safeguards)
                best = tested.candidate
            else:
                has_specifications = any(m.limit for m in measures_of(runner.problem) or ())
                priorities = Priorities(
                    settings.risk,
                    settings.threshold,
                    keeps_passes=is_current and has_specifications,
                    checks_more_poles=is_current,
                )
                winner, race = strategy.search(evaluator, space, baseline, priorities, safeguards)
                best = winner.candidate
            if safeguards is not None:
                dt = origin_of(runner.problem)["layout"]["dt"] or 1.0
                run = replace(run, safeguards=safeguards.record(best.controller, dt))
                if (guard := safeguards.worst_plant) is not None:
                    run = replace(run, fleet_safeguard=guard.record(best.controller))
        finally:
            save()
        bar.update(evaluator.used - bar.n)
    if settings.stop_early:
        return _stopped_early(
            CertificationLog(runner, so_far(), folder), tested, certificate_settings
        )
    run = replace(
        so_far(), history=np.reshape(race.history, (-1, 2)), in_the_way=race.safeguards_in_the_way()
    )
    return concluded(CertificationLog(runner, run, folder), best, baseline, certificate_settings)


def _safeguards(
    evaluator: BudgetedEvaluator,
    baseline: Candidate | None,
    settings: OptimiseSettings,
    is_current: bool,
) -> Safeguards | None:
    if baseline is None or linear_loop_of(evaluator.runner.problem) is None:
        return None
    evaluator.budget -= evaluator.price_of_loop  # kept back, to record the result's own figures
    found = Safeguards(evaluator, baseline.controller, is_current)
    if is_current and not settings.stop_early:
        found.guard_worst_plant(baseline.controller)
    return found


def concluded(
    log: CertificationLog[Optimum],
    best: Candidate,
    baseline: Candidate | None,
    certificate_settings: CertificateSettings,
) -> Optimum:
    """Certify the best, and the baseline on the same plants.

    The choice between them was made on the validation plants. To choose again here, by the lower
    of two levels, would nearly double the chance that the level is wrong. But a controller that
    misses the goal and passes on fewer plants gives way to the baseline, as a second attempt.
    """
    run = log.run
    found, old = log.certify(best, certificate_settings), None
    simulations = simulations_for(log.runner, certificate_settings.plants, found.units)
    if baseline is not None and best.origin != "baseline":
        old = log.certify(
            baseline, certificate_settings._replace(threshold=found.threshold), for_comparison=True
        )
        simulations *= 2
    found = log.counted(found)  # only now, so that an interruption above is no attempt
    safeguards, on_fleet = run.safeguards, run.fleet_safeguard
    has_missed = run.threshold is not None and not meets_goal(found, run.risk)
    is_first = run.certificate is None  # to certify a run again must not change its controller
    if old is not None and is_first and has_missed and found.stable_passed < old.stable_passed:
        found = log.counted(old)
        safeguards = tuple(each._replace(value=each.baseline) for each in safeguards)
        on_fleet = on_fleet and on_fleet._replace(value=on_fleet.baseline)
    old = found if baseline is not None and found.origin == "baseline" else old
    return log.closed(
        controller=found.controller,
        level=level_of(found.stable_costs, found.units, run.risk, certificate_settings.confidence),
        certificate=found,
        baseline=old,
        safeguards=safeguards,
        fleet_safeguard=on_fleet,
        simulations=run.simulations + simulations,
        journal={},
    )


def _stopped_early(
    log: CertificationLog[Optimum], tested: early.Tested, certificate_settings: CertificateSettings
) -> Optimum:
    candidate, samples, is_certified, drawn_from = tested
    found = sequential_certificate(
        log.runner, candidate, certificate_settings, samples, log.run.risk, drawn_from, is_certified
    )
    return log.closed(
        controller=found.controller,
        level=found.threshold if tested.certified else math.inf,
        certificate=log.counted(found),
        journal={},
    )
