"""Certifying a run, which counts the attempts and can resume an interrupted one."""

from dataclasses import replace
from pathlib import Path

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, joined
from jaxtune.errors import SavedRunError
from jaxtune.leaves import digest
from jaxtune.runs import storage
from jaxtune.runs.codec import is_whole
from jaxtune.runs.saved import load_run, save
from jaxtune.tuning.certificate import Candidate, Certificate, Exam, attempt_of, examine
from jaxtune.tuning.result import Result


def certified(
    runner: Runner, result: Result, candidate: Candidate, exam: Exam, folder: Path | None
) -> tuple[Result, Certificate]:
    """The run counts every attempt, and keeps the certificate if it is at its own threshold."""
    if not is_whole(candidate.controller):
        raise SavedRunError(
            f"The {candidate.origin} controller in {folder} is of a class that could not be "
            "stored. Run jaxtune tune with --top or --refine again."
        )
    if folder is None:
        return _entered(result, examine(runner, candidate, exam))
    with storage.locked(folder):
        saved = load_run(folder)
        if (saved.samples, saved.attempts) != (result.samples, result.attempts):
            raise SavedRunError(f"The run in {folder} has moved on. Certify it again.")
        result, certificate = _entered(result, _resumed(runner, result, candidate, exam, folder))
        save(folder, result)
    return result, certificate


def _entered(result: Result, certificate: Certificate) -> tuple[Result, Certificate]:
    certificate = replace(certificate, earlier=result.attempts)
    return replace(
        result,
        certificate=certificate
        if certificate.threshold == result.threshold
        else result.certificate,
        attempts=(*result.attempts, attempt_of(certificate, result.samples)),
        unfinished=None,
    ), certificate


def _resumed(
    runner: Runner, result: Result, candidate: Candidate, exam: Exam, folder: Path
) -> Certificate:
    identity = [exam.seed, candidate.origin, candidate.sample, digest(candidate.controller)]
    parts, pace = [], storage.Pace()
    if result.unfinished is not None and result.unfinished["of"] == identity:
        parts.append(Samples(**result.unfinished["samples"]).first(exam.plants))

    def keep() -> None:
        unfinished = {"of": identity, "samples": joined(parts)._asdict()}
        save(folder, replace(result, unfinished=unfinished))

    try:
        return examine(runner, candidate, exam, parts=parts, after_each=lambda: pace.if_due(keep))
    except BaseException as error:
        if parts and not isinstance(error, SavedRunError):
            keep()
        raise
