"""The paper's winner beside the baseline, which it often does not beat."""

from dataclasses import replace

from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.problem.base import measures_of
from jaxtune.results.certificate import Candidate, Certificate
from jaxtune.results.result import Result, final_candidate
from jaxtune.tuning.certification import OF_CERTIFICATE, CertificateSettings, certificate_of

_PLANTS = 200
_CONFIDENCE = 0.99


def preview_certificate(
    runner: Runner,
    candidate: Candidate,
    threshold: float | None,
    seed: int,
    risk: float,
    plants: int = _PLANTS,
) -> Certificate:
    """On plants that no certificate uses, so that looking at it costs no confidence."""
    samples = runner.test(candidate.controller, seed, Stream.DISPLAY, plants, loop=OF_CERTIFICATE)
    certificate_settings = CertificateSettings(threshold, plants, _CONFIDENCE, seed)
    drawn_from = Stream.DISPLAY.value, 0
    return certificate_of(
        runner,
        candidate,
        certificate_settings,
        samples,
        risk,
        None,
        drawn_from,
        for_comparison=candidate.origin == "baseline",
    )


def baseline_of(runner: Runner) -> Candidate | None:
    """Only an MPC's, as other simulators may be too slow to run unasked."""
    is_mpc = measures_of(runner.problem) is not None
    return Candidate(runner.problem.baseline, "baseline") if is_mpc else None


def beside_baseline(runner: Runner, result: Result) -> Result:
    if (baseline := baseline_of(runner)) is None:
        return result
    how = result.threshold, result.settings.seed, result.risk, min(_PLANTS, max(result.samples, 20))
    old, new = (
        preview_certificate(runner, each, *how) for each in (baseline, final_candidate(result))
    )
    return replace(result, baseline=old, compared=new)
