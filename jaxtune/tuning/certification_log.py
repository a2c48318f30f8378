"""Certifying a run, which counts the attempts and can resume an interrupted one."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from jaxtune.base.digests import digest
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, joined
from jaxtune.errors import SavedRunError
from jaxtune.files.codec import is_whole
from jaxtune.problem.base import origin_of
from jaxtune.results import storage
from jaxtune.results.certificate import Attempt, Candidate, Certificate, attempt_of
from jaxtune.results.optimum import Optimum
from jaxtune.results.responses import responses_of
from jaxtune.results.result import Result
from jaxtune.results.saved import changed_data, save
from jaxtune.tuning.certification import (
    CertificateSettings,
    certify_candidate,
    certify_sequentially,
)

SavedRun = TypeVar("SavedRun", Result, Optimum)


class CertificationLog(Generic[SavedRun]):
    """The caller holds the lock of the `folder`, if there is one."""

    def __init__(self, runner: Runner, run: SavedRun, folder: Path | None) -> None:
        self.runner, self.folder = runner, folder
        self.run: SavedRun = run
        self._pace = storage.SaveTimer()

    def certify(
        self,
        candidate: Candidate,
        certificate_settings: CertificateSettings,
        stop_early: bool = False,
        **options: Any,
    ) -> Certificate:
        if not is_whole(candidate.controller):
            raise SavedRunError(
                f"The {candidate.origin} controller in {self.folder} is of a class that could not "
                "be stored. Run the command that found it again."
            )
        identity = [
            certificate_settings.seed,
            candidate.origin,
            candidate.sample,
            digest(candidate.controller),
        ]
        if changed_data(self.run, self.runner.problem):  # it is being confirmed on another plant
            identity.insert(0, digest(origin_of(self.runner.problem)["description"]))
        others: list[dict[str, Any]] = [
            each for each in self.run.unfinished or () if each["of"] != identity
        ]
        mine = [each for each in self.run.unfinished or () if each["of"] == identity]
        mine = mine if identity[-1] is not None else []  # it cannot be told from another
        parts = [Samples(**each["samples"]).first(certificate_settings.plants) for each in mine]

        def keep() -> None:
            entry = {"of": identity, "samples": joined(parts)._asdict()}
            self.run = replace(self.run, unfinished=[*others, entry])
            if self.folder is not None:
                save(self.folder, self.run)

        resuming: dict[str, Any] = {"parts": parts, "after_each": lambda: self._pace.if_due(keep)}
        try:
            return (certify_sequentially if stop_early else certify_candidate)(
                self.runner, candidate, certificate_settings, self.run.risk, **options, **resuming
            )
        finally:
            keep()

    def counted(self, certificate: Certificate) -> Certificate:
        attempt = attempt_of(certificate, self.run.samples)
        earlier: tuple[Attempt, ...] = self.run.attempts
        if isinstance(self.run, Optimum) and self.run.certificate is None:
            # Format 2 counted this attempt already, if the baseline's test was then interrupted.
            earlier = tuple(each for each in earlier if not each.repeats(attempt))
        self.run = replace(self.run, attempts=(*earlier, attempt))
        return replace(certificate, earlier=earlier)

    def closed(self, **changes: Any) -> SavedRun:
        run = replace(replace(self.run, unfinished=None), **changes)
        if self.folder is not None:
            # The report runs no code from a run, so it needs what the user's code gave.
            rebuilt = origin_of(self.runner.problem)["description"]["complete"]
            if changes and not rebuilt:
                run = replace(run, responses=responses_of(self.runner, run))
            save(self.folder, run)
        return run
