"""Which thresholds are within reach, and at what price."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxtune.arguments import documented
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import failure_note
from jaxtune.errors import InputError, finite_number, whole_number
from jaxtune.problem import Problem, PythonProblem, origin_of
from jaxtune.report.display import Displayable
from jaxtune.stats import estimate_rho
from jaxtune.stats.catalogue import MOST_SAMPLES, typical_samples
from jaxtune.tuning.causes import obstacles
from jaxtune.tuning.settings import make_settings

_PASS_RATES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5)


class Option(NamedTuple):
    """`samples` and `seconds` are None where the rule is not expected to stop."""

    threshold: float
    alpha: float
    samples: int | None
    seconds: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Displayable):
    """From `pilot` samples of the problem `name`, of these `sizes`: `rho`, `warnings`, and
    `options` that price each threshold for this `rule` and `risk`."""

    name: str
    rule: str
    risk: float
    pilot: int
    rho: float
    options: tuple[Option, ...]
    warnings: tuple[str, ...]
    sizes: str | None = None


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

    warnings = obstacles(samples.nominal_costs, samples.costs, rho)
    if samples.failures:
        warnings.append(failure_note(samples.failures, int(samples.unsolved.sum()), pilot))
    return Plan(
        name=problem.name,
        rule=rule,
        risk=settings.risk,
        pilot=pilot,
        rho=rho,
        options=tuple(option(threshold) for threshold in sorted(set(thresholds))),
        warnings=tuple(warnings),
        sizes=origin_of(problem)["sizes"],
    )
