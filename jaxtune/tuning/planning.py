"""Which thresholds are within reach, and at what price."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxtune.base.arguments import documented
from jaxtune.base.isolation import cleaning_up
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, failure_note
from jaxtune.errors import InputError, finite_number, whole_number
from jaxtune.problem.base import Problem, PythonProblem, origin_of
from jaxtune.results.causes import obstacles
from jaxtune.results.certificate import Candidate, quantile
from jaxtune.results.plan import Option, Plan
from jaxtune.results.settings import make_settings
from jaxtune.stats import clopper_pearson_lower, estimate_rho
from jaxtune.stats.catalogue import MOST_SAMPLES, typical_samples
from jaxtune.tuning.comparison import baseline_of, preview_certificate

_PASS_RATES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5)
_ONE_SIDE = 0.95
_MOST_PAIRED = 2000


@documented
def expected_samples(
    alpha: float, rho: float, risk: float = 0.05, rule: str = "paper", *, nu: float = 0.0
) -> int | None:
    """The stopping time when the estimates equal these true values; None if it is past 10^9."""
    for name, value, least in (("alpha", alpha, 0), ("rho", rho, -1)):
        if not least <= finite_number(name, value) <= 1:
            raise InputError(f"{name} must lie between {least} and 1, not {value}.")
    return typical_samples(rule, make_settings(0.0, risk, nu=nu, rule=rule).goal, alpha, rho)


@documented
@cleaning_up()
def plan(
    problem: Problem | PythonProblem,
    thresholds: Sequence[float] | None = None,
    risk: float | None = None,
    seed: int = 0,
    *,
    nu: float = 0.0,
    rule: str = "paper",
    pilot: int = 512,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Plan:
    """Run a pilot, and find the samples and the time that each of several thresholds needs.

    - `thresholds`: By default, the problem's and a spread of others.
    - `pilot`: How many samples to take.
    """
    runner = Runner(problem, chunk, batching, precision, workers, executor, progress)
    settings = make_settings(0.0, risk, default_risk=problem.risk, nu=nu, rule=rule, seed=seed)
    pilot = whole_number("pilot", pilot, 20, MOST_SAMPLES)
    if thresholds is not None:
        thresholds = [finite_number("threshold", value) for value in np.ravel(thresholds)]
    samples, seconds = runner.pilot(settings.seed, pilot)

    rho = float(estimate_rho(samples.nominal_costs, samples.costs))
    if thresholds is None:
        quantiles = np.quantile(samples.costs, _PASS_RATES, method="inverted_cdf")
        thresholds = [float(f"{value:.6g}") for value in quantiles if np.isfinite(value)]
        thresholds += [] if problem.threshold is None else [problem.threshold]

    def option(threshold: float) -> Option:
        alpha = float(np.mean(samples.costs <= threshold))
        needed = typical_samples(rule, settings.goal, alpha, rho)
        return Option(threshold, alpha, needed, needed and needed * seconds / pilot)

    options, rhos = tuple(map(option, sorted(set(thresholds)))), _interval_of_rho(samples)

    def spread(option: Option) -> tuple[int | None, int | None]:
        passed = round(option.alpha * pilot)
        low, failing = (
            clopper_pearson_lower(n, pilot, _ONE_SIDE) for n in (passed, pilot - passed)
        )
        most = typical_samples(rule, settings.goal, float(low), rhos[0])
        return typical_samples(rule, settings.goal, 1 - float(failing), rhos[1]), most

    compared: dict[str, Any] = {}
    if (baseline := baseline_of(runner)) is not None:
        best = Candidate(
            runner.controller(settings.seed, int(samples.nominal_costs.argmin()), Stream.PILOT)
        )
        for name, candidate in (("baseline", baseline), ("best", best)):
            costs = preview_certificate(runner, candidate, 0, settings.seed, settings.risk).costs
            compared[name] = float(quantile(costs, settings.risk))
    warnings = obstacles(samples.nominal_costs, samples.costs, rho)
    if samples.failures:
        warnings.append(failure_note(samples.failures, int(samples.unsolved.sum()), pilot))
    return Plan(
        name=problem.name,
        rule=rule,
        risk=settings.risk,
        pilot=pilot,
        rho=rho,
        options=options,
        ranges=tuple(map(spread, options)),
        **compared,
        warnings=tuple(warnings),
        sizes=origin_of(problem)["sizes"],
    )


def _interval_of_rho(samples: Samples) -> tuple[float, float]:
    """From the spread of each sample's own share in Kendall's tau."""

    def signs(costs: np.ndarray) -> np.ndarray:
        mine, others = costs[:_MOST_PAIRED, None], costs[:_MOST_PAIRED]
        return (mine > others).astype(np.int8) - (mine < others)

    shares = np.mean(signs(samples.nominal_costs) * signs(samples.costs), axis=1)
    error = ndtri(_ONE_SIDE) * 2 * shares.std() / np.sqrt(samples.size)
    tau = 2 / np.pi * np.arcsin(float(estimate_rho(samples.nominal_costs, samples.costs)))
    low, high = np.sin(np.pi / 2 * np.clip([tau - error, tau + error], -1, 1))
    return float(low), float(high)
