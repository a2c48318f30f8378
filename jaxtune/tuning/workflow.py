"""The whole job of a command: search, improve, certify, and save."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxtune.engine.runner import Runner
from jaxtune.errors import whole_number
from jaxtune.runs.saved import save_certificate
from jaxtune.tuning.certificate import Certificate, Exam, examine
from jaxtune.tuning.refinement import Refinement, Schedule, checked_traceable, descend_from
from jaxtune.tuning.result import Result, final_controller
from jaxtune.tuning.search import run_search
from jaxtune.tuning.selection import Trial, try_best
from jaxtune.tuning.settings import Settings


class Tuned(NamedTuple):
    result: Result
    trial: Trial | None = None
    refinement: Refinement | None = None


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
    controller, origin, trial, refinement = result.controller, "tuned", None, None
    if top is not None:
        trial = try_best(runner, result, top)
        controller, origin = trial.controller, "selected"
    if objective is not None:
        refinement = descend_from(runner, controller, Schedule(objective), settings.seed)
        controller, origin = refinement.controller, "refined"
    saved = result.certificate
    if not (saved and saved.origin == origin == "tuned" and Exam.of(saved) == exam):
        result = replace(result, certificate=examine(runner, controller, exam, origin))
        if folder is not None:
            save_certificate(folder, result)
    return Tuned(result, trial, refinement)


def certify_saved(
    runner: Runner, result: Result, exam: Exam, folder: Path
) -> tuple[Result, Certificate]:
    """The run keeps the certificate if it is at the run's own threshold."""
    origin = result.certificate.origin if result.certificate else "tuned"
    certificate = examine(runner, final_controller(result), exam, origin)
    if exam.threshold == result.threshold:
        result = replace(result, certificate=certificate)
        save_certificate(folder, result)
    return result, certificate
