"""The whole job of a command: search, improve, certify, and save."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxtune.engine.runner import Runner
from jaxtune.errors import SavedRunError, whole_number
from jaxtune.leaves import digest
from jaxtune.runs import storage
from jaxtune.runs.codec import is_whole
from jaxtune.tuning.certificate import Candidate, Certificate, Exam, candidate_of, examine
from jaxtune.tuning.ledger import certified
from jaxtune.tuning.refinement import Refinement, Schedule, checked_traceable, descend_from
from jaxtune.tuning.result import Result, final_candidate, replacement
from jaxtune.tuning.search import run_search
from jaxtune.tuning.selection import Trial, best_on_trial, try_best
from jaxtune.tuning.settings import Settings


class Tuned(NamedTuple):
    result: Result
    trial: Trial | None = None
    refinement: Refinement | None = None
    passed_over: str | None = None  # the origin of a new controller that the saved one beat


def tune_and_certify(
    runner: Runner,
    settings: Settings,
    max_samples: int,
    exam: Exam,
    top: int | None,
    objective: str | None,
    folder: Path | None,
) -> Tuned:
    """`top` selects among the best samples, and `objective` refines. Only the last is certified."""
    if top is not None:
        whole_number("--top", top)
    if objective is not None:
        checked_traceable(runner.problem)
    result = run_search(runner, settings, max_samples, folder)
    if result.index is None:
        return Tuned(result)
    new, trial, refinement = Candidate(result.controller, "tuned", result.index), None, None
    if top is not None:
        trial = try_best(runner, result, top)
        new = Candidate(trial.controller, "selected", trial.sample)
    if objective is not None:
        refinement = descend_from(runner, new.controller, Schedule(objective), settings.seed)
        new = Candidate(refinement.controller, "refined", new.sample)
    chosen, saved = _better(runner, result, new), result.certificate
    if not (saved and _same(candidate_of(saved), chosen) and Exam.of(saved) == exam):
        result = certified(runner, result, chosen, exam, folder)[0]
    return Tuned(result, trial, refinement, None if chosen is new else new.origin)


def _same(one: Candidate, other: Candidate) -> bool:
    if one.origin == other.origin == "tuned":
        return True  # a run drops the certificate of a winner that has been beaten
    return one[1:] == other[1:] and digest(one.controller) == digest(other.controller)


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
    runner: Runner, result: Result, exam: Exam, folder: Path
) -> tuple[Result, Certificate]:
    """Another threshold can be tested on a run that is still going, or that is read-only."""
    candidate = final_candidate(result)
    if exam.threshold != result.threshold:
        try:
            with storage.locked(folder):
                pass
        except SavedRunError:
            return result, replace(examine(runner, candidate, exam), earlier=result.attempts)
    return certified(runner, result, candidate, exam, folder)
