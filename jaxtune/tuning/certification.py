"""Certification: one controller on fresh plants, with an exact confidence bound."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.arguments import documented
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, Stream, log_failures
from jaxtune.errors import InputError, finite_number, probability, whole_number
from jaxtune.problem import Measure, Problem, PythonProblem, measures_of
from jaxtune.results.certificate import (
    Candidate,
    Certificate,
    Check,
    ListedUnits,
    quantile,
)
from jaxtune.results.settings import checked_seed, threshold_of
from jaxtune.stats import clopper_pearson_lower
from jaxtune.stats.sequential import allowed_failures, certified_level
from jaxtune.tuning.listed_units import sample_fleet

MOST_PLANTS = 10**8


class CertificateSettings(NamedTuple):
    """What a certificate tests. With no threshold, it is at the least that can be certified."""

    threshold: float | None
    plants: int
    confidence: float
    seed: int

    @staticmethod
    def checked(threshold: Any, plants: Any, confidence: Any, seed: Any) -> "CertificateSettings":
        return CertificateSettings(
            finite_number("threshold", threshold),
            whole_number("plants", plants, 1, MOST_PLANTS),
            probability("confidence", confidence),
            checked_seed(seed),
        )

    @staticmethod
    def of(certificate: "Certificate") -> "CertificateSettings":
        return CertificateSettings(
            *(getattr(certificate, name) for name in CertificateSettings._fields)
        )


def level_of(
    costs: Float[np.ndarray, " plants"], units: ListedUnits | None, risk: float, confidence: float
) -> float:
    """The least cost that `1 - risk` of the fleet can be certified to stay under."""
    level = certified_level(costs, risk, confidence)
    return max(level, float(quantile(units.costs, risk))) if units and units.exact else level


@documented
def certify(
    problem: Problem | PythonProblem,
    controller: Any,
    threshold: float | None = None,
    plants: int = 10_000,
    confidence: float = 0.99,
    seed: int = 0,
    *,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Certificate:
    """Test one controller on plants that took no part in choosing it.

    The bound is Clopper and Pearson's, one-sided. It needs no assumption on the copula.
    """
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    certificate_settings = CertificateSettings.checked(
        threshold_of(problem, threshold), plants, confidence, seed
    )
    found = certify_candidate(runner, Candidate(controller), certificate_settings)
    return replace(found, units=found.units and found.units._replace(searched=False))


def certify_candidate(
    runner: Runner,
    candidate: Candidate,
    certificate_settings: CertificateSettings,
    risk: float | None = None,
    **resuming: Any,
) -> Certificate:
    if candidate.controller is None:
        raise InputError("controller is None. A run in which every nominal cost failed has none.")
    stream = certificate_settings.seed, Stream.CERTIFICATE, certificate_settings.plants
    title = "Baseline" if candidate.origin == "baseline" else "Certifying"
    samples, units = sample_fleet(runner, candidate.controller, *stream, title=title, **resuming)
    log_failures(samples)
    risk = risk or runner.problem.risk
    found = certificate_of(runner.problem, candidate, certificate_settings, samples, risk, units)
    same = np.all(samples.costs == samples.costs[0]) and runner.plants_are_one(*stream)
    return replace(found, identical=bool(same))


def certificate_of(
    problem: Problem | PythonProblem,
    candidate: Candidate,
    certificate_settings: CertificateSettings,
    samples: Samples,
    risk: float,
    units: ListedUnits | None = None,
) -> Certificate:
    if (threshold := certificate_settings.threshold) is None:
        threshold = level_of(samples.costs, units, risk, certificate_settings.confidence)
    passed = int(np.sum((samples.costs <= threshold) & np.isfinite(samples.costs)))
    lower_bound = float(
        clopper_pearson_lower(passed, certificate_settings.plants, certificate_settings.confidence)
    )
    needed = certificate_settings.plants - allowed_failures(
        certificate_settings.plants, risk, certificate_settings.confidence
    )
    if certificate_settings.threshold is None and passed > needed:
        # The data chose this threshold. Costs that tie with it pass for that reason, and so are
        # no evidence for a larger share.
        lower_bound = 1 - risk
    return Certificate(
        passed=passed,
        lower_bound=lower_bound,
        units=units,
        costs=samples.costs,
        softened=int(samples.softened.sum()),
        unsolved=int(samples.unsolved.sum()),
        **_checked(measures_of(problem), samples.measures, risk),
        **candidate._asdict(),
        **certificate_settings._replace(threshold=threshold)._asdict(),
    )


def _checked(
    measures: tuple[Measure, ...] | None, values: Float[np.ndarray, "plants measures"], risk: float
) -> dict[str, Any]:
    if measures is None:
        return {}
    passed = values <= [measure.limit or 0 for measure in measures]
    high, worst = quantile(values, risk).tolist(), values.max(axis=0).tolist()
    counts = passed.sum(axis=0).tolist()
    checks = (Check(*m, *rest) for m, *rest in zip(measures, counts, high, worst, strict=True))
    kept = passed[:, [measure.limit is None for measure in measures]].all(axis=1)
    return {"checks": tuple(checks), "broke_bounds": int(np.sum(~kept))}
