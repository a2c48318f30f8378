"""The whole job of a command: search, improve, certify, and save."""

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtune.base.digests import digest_of_numbers
from jaxtune.compilation.overlap import while_compiling
from jaxtune.engine.runner import Runner
from jaxtune.errors import SavedRunError, whole_number
from jaxtune.files.codec import is_whole
from jaxtune.problem.base import Problem
from jaxtune.results import storage
from jaxtune.results.certificate import Candidate, Certificate, candidate_of
from jaxtune.results.improvements import Refinement, Trial
from jaxtune.results.optimum import Optimum
from jaxtune.results.result import Result, replacement
from jaxtune.results.saved import load_run
from jaxtune.results.settings import Settings
from jaxtune.stats import clopper_pearson_lower, success_probability
from jaxtune.stats.paper_rule import bounds_at
from jaxtune.stats.rule import Goal
from jaxtune.tuning.certification import CertificateSettings
from jaxtune.tuning.certification_log import CertificationLog
from jaxtune.tuning.comparison import beside_baseline
from jaxtune.tuning.optimisation import concluded
from jaxtune.tuning.refinement import DescentSettings, checked_traceable, descend_from
from jaxtune.tuning.search import run_search
from jaxtune.tuning.selection import best_on_trial, try_best


class Tuned(NamedTuple):
    result: Result
    trial: Trial | None = None
    refinement: Refinement | None = None
    passed_over: str | None = None  # the origin of a new controller that the saved one beat


def tune_and_certify(
    runner: Runner,
    settings: Settings,
    max_samples: int,
    certificate_settings: CertificateSettings,
    top: int | None,
    objective: str | None,
    folder: Path | None,
) -> Tuned:
    """`top` selects among the best samples, and `objective` refines. Only the last is certified."""
    if top is not None:
        whole_number("--top", top)
    if objective is not None:
        checked_traceable(runner.problem)
    traced, goal = isinstance(runner.problem, Problem), settings.goal
    with while_compiling(lambda: _compile_the_rest(runner, goal)) if traced else nullcontext():
        result = run_search(runner, settings, max_samples, folder)
    if result.index is None:
        return Tuned(result)
    new, trial, refinement = Candidate(result.controller, "tuned", result.index), None, None
    if top is not None:
        trial = try_best(runner, result, top)
        new = Candidate(trial.controller, "selected", trial.sample)
    if objective is not None:
        refinement = descend_from(runner, new.controller, DescentSettings(objective), settings.seed)
        new = Candidate(refinement.controller, "refined", new.sample)
    chosen, saved = _better(runner, result, new), result.certificate
    if not (
        saved
        and _same(candidate_of(saved), chosen)
        and CertificateSettings.of(saved) == certificate_settings
    ):
        result = certify_saved(runner, result, certificate_settings, folder, chosen)[0]
    return Tuned(result, trial, refinement, None if chosen is new else new.origin)


def _compile_the_rest(runner: Runner, goal: Goal) -> None:
    half = np.array([0.5])
    bounds_at(goal, np.ones(1), half, half)
    clopper_pearson_lower(1, 1, 0.5)
    success_probability(1, 0.5, 0.5)
    runner.prepare_linear_loop()


def _same(one: Candidate, other: Candidate) -> bool:
    if one.origin == other.origin == "tuned":
        return True  # a run drops the certificate of a winner that has been beaten
    numbers = [digest_of_numbers(each.controller) for each in (one, other)]
    return one[1:] == other[1:] and numbers[0] == numbers[1]


def _better(runner: Runner, result: Result, new: Candidate) -> Candidate:
    """A saved improvement gives way only to a controller that beats it on trial plants."""
    if (saved := replacement(result)) is None or _same(candidate_of(saved), new):
        return new
    if new.origin == "tuned" and (new.sample or 0) < result.attempts[len(saved.earlier)].searched:
        return candidate_of(saved)  # it was made from this very winner
    if not is_whole(saved.controller):
        return new
    rivals = [saved.controller, new.controller]
    best = best_on_trial(runner, rivals, result.settings.seed, result.threshold)[0]
    return new if best else candidate_of(saved)


def certify_saved(
    runner: Runner,
    run: Any,
    certificate_settings: CertificateSettings,
    folder: Path | None,
    candidate: Candidate,
    stop_early: bool = False,
    other_problem: bool = False,
) -> tuple[Any, Certificate]:
    """The run counts every attempt, and keeps a full certificate of its own problem and goal."""
    own = certificate_settings.threshold == run.threshold and not (stop_early or other_problem)
    with ExitStack() as stack:
        if folder is not None:
            try:
                stack.enter_context(storage.locked(folder))
            except SavedRunError:
                if own:
                    raise
                folder = None  # another threshold can be tested on a busy or read-only run
        saved = run if folder is None else load_run(folder)
        if (saved.samples, saved.attempts) != (run.samples, run.attempts):
            raise SavedRunError(f"The run in {folder} has moved on. Certify it again.")
        log: CertificationLog = CertificationLog(runner, run, folder)
        if own and isinstance(run, Optimum):
            baseline = candidate_of(run.baseline) if run.baseline else None
            run = concluded(log, candidate, baseline, certificate_settings)
            return run, run.certificate
        certificate = log.counted(log.certify(candidate, certificate_settings, stop_early))
        if not own:
            return log.closed(), certificate
        run = beside_baseline(runner, replace(run, certificate=certificate))
        found = {name: getattr(run, name) for name in ("certificate", "baseline", "compared")}
        return log.closed(**found), certificate
