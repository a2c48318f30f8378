"""Certification: one controller on fresh plants, with an exact confidence bound."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base.arguments import documented
from jaxtune.base.fields import flag
from jaxtune.base.isolation import cleaning_up
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, log_failures
from jaxtune.engine.simulator import LoopRequest
from jaxtune.errors import InputError, finite_number, probability, whole_number
from jaxtune.problem.base import Problem, PythonProblem
from jaxtune.results.certificate import (
    Candidate,
    Certificate,
    ListedUnits,
    count_passes,
    quantile,
)
from jaxtune.results.settings import checked_seed, threshold_of
from jaxtune.stats import clopper_pearson_lower
from jaxtune.stats.sequential import (
    allowed_failures,
    certified_level,
    log_evidence,
    log_evidence_needed,
    next_batch,
)
from jaxtune.tuning.findings import (
    checks_of,
    findings_of_loop,
    population_of,
    signal_figures,
    sobol_indices,
    sufficient_limits,
    worst_plants,
)
from jaxtune.tuning.listed_units import sample_fleet, units_among

MOST_PLANTS = 10**8
OF_CERTIFICATE = LoopRequest(stability=True, margins=500)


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
    stable_costs: Float[np.ndarray, " plants"],
    units: ListedUnits | None,
    risk: float,
    confidence: float,
) -> float:
    """The least cost that `1 - risk` of the fleet can be certified to stay under, and be stable."""
    level = certified_level(stable_costs, risk, confidence)
    return max(level, float(quantile(units.stable_costs, risk))) if units and units.exact else level


@documented
@cleaning_up()
def certify(
    problem: Problem | PythonProblem,
    controller: Any,
    threshold: float | None = None,
    plants: int = 10_000,
    confidence: float = 0.99,
    seed: int = 0,
    *,
    margins: bool = True,
    stop_early: bool = False,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Certificate:
    """Test one controller on plants that took no part in choosing it.

    The bound is Clopper and Pearson's, one-sided. It needs no assumption on the copula.

    - `margins`: Whether to test an MPC's stability on each plant, and its margins on the first 500.
    - `stop_early`: Stop as soon as a sequential test shows the problem's goal, or gives up on it.
      That takes about 110 plants for a goal of 95%, and at most `plants`.
    """
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    certificate_settings = CertificateSettings.checked(
        threshold_of(problem, threshold), plants, confidence, seed
    )
    test = certify_sequentially if flag("stop_early", stop_early) else certify_candidate
    found = test(
        runner, Candidate(controller), certificate_settings, margins=flag("margins", margins)
    )
    return replace(found, units=found.units and found.units._replace(searched=False))


def certify_candidate(
    runner: Runner,
    candidate: Candidate,
    certificate_settings: CertificateSettings,
    risk: float | None = None,
    margins: bool = True,
    for_comparison: bool = False,
    **resuming: Any,
) -> Certificate:
    if candidate.controller is None:
        raise InputError("controller is None. A run in which every nominal cost failed has none.")
    stream = certificate_settings.seed, Stream.CERTIFICATE, certificate_settings.plants
    title = "Baseline" if candidate.origin == "baseline" else "Certifying"
    loop = OF_CERTIFICATE if margins else LoopRequest()
    samples, units = sample_fleet(
        runner, candidate.controller, *stream, loop=loop, title=title, **resuming
    )
    log_failures(samples)
    risk = risk or runner.problem.risk
    found = certificate_of(
        runner,
        candidate,
        certificate_settings,
        samples,
        risk,
        units,
        margins=margins,
        for_comparison=for_comparison,
    )
    same = np.all(samples.costs == samples.costs[0]) and runner.plants_are_one(*stream)
    return replace(found, identical=bool(same))


def certify_sequentially(
    runner: Runner,
    candidate: Candidate,
    certificate_settings: CertificateSettings,
    risk: float | None = None,
    margins: bool = True,
    **resuming: Any,
) -> Certificate:
    """On the certificate's plants in order, until the evidence is in or is lost."""
    threshold, most, confidence, seed = certificate_settings
    if threshold is None:
        raise InputError("stop_early needs a threshold. Give one.")
    risk, loop = risk or runner.problem.risk, OF_CERTIFICATE if margins else LoopRequest()
    resuming.setdefault("parts", [])
    needed, evidence, count = log_evidence_needed(1, confidence), 0.0, 0
    while 0 <= evidence < needed and count < most:
        count = min(count + next_batch(count, needed - evidence, risk), most)
        samples = runner.test(
            candidate.controller, seed, Stream.CERTIFICATE, count, loop=loop, **resuming
        ).first(count)
        evidence = log_evidence(samples.stable_costs <= threshold, risk)[-1]
    log_failures(samples)
    drawn_from = Stream.CERTIFICATE.value, 0
    return sequential_certificate(
        runner,
        candidate,
        certificate_settings,
        samples,
        risk,
        drawn_from,
        evidence >= needed,
        margins,
    )


def sequential_certificate(
    runner: Runner,
    candidate: Candidate,
    certificate_settings: CertificateSettings,
    samples: Samples,
    risk: float,
    drawn_from: tuple[int, int],
    is_certified: bool,
    margins: bool = True,
) -> Certificate:
    """Its bound is the goal that the test has shown, or else 0."""
    settings, stream = certificate_settings._replace(plants=samples.size), Stream(drawn_from[0])
    units = units_among(runner, samples, settings.seed, stream, drawn_from[1])
    found = certificate_of(runner, candidate, settings, samples, risk, units, drawn_from, margins)
    is_one_cost = is_certified and np.all(samples.costs == samples.costs[0])
    return replace(
        found,
        lower_bound=1 - risk if is_certified else 0.0,
        sequential=True,
        bound_if_stable=None,
        identical=bool(is_one_cost and runner.plants_are_one(settings.seed, stream, samples.size)),
    )


def certificate_of(
    runner: Runner,
    candidate: Candidate,
    certificate_settings: CertificateSettings,
    samples: Samples,
    risk: float,
    units: ListedUnits | None = None,
    drawn_from: tuple[int, int] = (Stream.CERTIFICATE.value, 0),
    margins: bool = True,
    for_comparison: bool = False,
) -> Certificate:
    """The `samples` are of a stream's plants from one on, which `drawn_from` names.

    A baseline that is only `for_comparison` is not tested for hunting, which may take seconds.
    """
    threshold, plants, confidence, seed = certificate_settings
    is_chosen = threshold is None
    threshold = (
        level_of(samples.stable_costs, units, risk, confidence) if threshold is None else threshold
    )

    def lower_bound(costs: Float[np.ndarray, " plants"]) -> float:
        passed = count_passes(costs, threshold)
        if is_chosen and plants - passed < allowed_failures(plants, risk, confidence):
            # The data chose this threshold. Costs that tie with it pass for that reason, and so
            # are no evidence for a larger share.
            return 1 - risk
        return float(clopper_pearson_lower(passed, plants, confidence))

    parameters = runner.parameters(seed, Stream(drawn_from[0]), drawn_from[1], samples.size)
    is_pass = (samples.stable_costs <= threshold) & np.isfinite(samples.stable_costs)
    details: dict[str, Any] = {}
    if margins:
        details = worst_plants(
            runner, candidate.controller, samples, seed, drawn_from, not for_comparison
        )
        details["signals"] = signal_figures(runner, candidate.controller, plants, seed, drawn_from)
        details["sobol_indices"] = sobol_indices(runner.problem, parameters, samples.costs)
    return Certificate(
        parameters=parameters,
        population=population_of(runner.problem, parameters, is_pass, confidence),
        passed=count_passes(samples.costs, threshold),
        lower_bound=lower_bound(samples.costs),
        bound_if_stable=lower_bound(samples.stable_costs) if samples.unstable.any() else None,
        units=units,
        costs=samples.costs,
        softened=int(samples.softened.sum()),
        unsolved=int(samples.unsolved.sum()),
        unconverged=int(np.count_nonzero(samples.unconverged)),
        unconverged_steps=int(samples.unconverged.sum()),
        drawn_from=drawn_from,
        sufficient_limits=sufficient_limits(
            runner.problem, samples, threshold, allowed_failures(plants, risk, confidence)
        ),
        **details,
        **checks_of(runner.problem, samples, risk),
        **findings_of_loop(runner.problem, samples, margins),
        **candidate._asdict(),
        **certificate_settings._replace(threshold=threshold)._asdict(),
    )
