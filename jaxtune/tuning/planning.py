"""Which thresholds are within reach, and at what price."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxtune.engine.execution import plan_execution
from jaxtune.engine.jobs import make_job
from jaxtune.engine.samples import Stream, failure_note
from jaxtune.errors import InputError, finite_number, whole_number
from jaxtune.problem import Problem, PythonProblem, checked_problem
from jaxtune.stats import estimate_rho
from jaxtune.stats.catalogue import MOST_SAMPLES, typical_samples
from jaxtune.tuning.causes import obstacles
from jaxtune.tuning.display import Displayable, Line
from jaxtune.tuning.evaluation import collect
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
    name: str
    rule: str
    risk: float
    pilot: int
    rho: float
    options: tuple[Option, ...]
    warnings: tuple[str, ...]

    def lines(self) -> list[Line]:
        def row(option: Option) -> str:
            price = "out of reach"
            if option.samples is not None and option.seconds is not None:
                price = f"about {option.samples:>9,} samples, {_duration(option.seconds)}"
            return f"{option.threshold:<11.6g} alpha {option.alpha:.3f}   {price}"

        return [
            ("Problem", self.name),
            ("Pilot", f"{self.pilot:,} samples, on a stream that tuning does not use"),
            ("Correlation", f"rho {self.rho:.4f}, at every threshold"),
            *(("Threshold", row(option)) for option in self.options),
            (
                "Note",
                f"For the {self.rule} rule at risk {self.risk:g}, if the pilot's "
                "estimates are right. Times leave out compilation and the certificate.",
            ),
            *(("Warning", text) for text in self.warnings),
        ]


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.1f} s"


def expected_samples(
    alpha: float, rho: float, risk: float = 0.05, rule: str = "paper", *, nu: float = 0.0
) -> int | None:
    """The stopping time when the estimates equal these true values; None if it is past 10^9."""
    for name, value, least in (("alpha", alpha, 0), ("rho", rho, -1)):
        if not least <= finite_number(name, value) <= 1:
            raise InputError(f"{name} must lie between {least} and 1, not {value}.")
    return typical_samples(rule, make_settings(0.0, risk, nu=nu, rule=rule).goal, alpha, rho)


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
    """Run a pilot, and price several thresholds: by default the goal's and a spread of others."""
    execution = plan_execution(
        checked_problem(problem), chunk, batching, precision, workers, executor
    )
    settings = make_settings(0.0, risk, default_risk=problem.risk, nu=nu, rule=rule, seed=seed)
    pilot = whole_number("pilot", pilot, 20, MOST_SAMPLES)
    if thresholds is not None:
        thresholds = [finite_number("threshold", value) for value in np.ravel(thresholds)]
    job = make_job(problem, execution, settings.seed, Stream.PILOT)
    if isinstance(problem, Problem):
        collect(execution, job, execution.workers)  # compiles, so that the timing leaves that out
    started = time.perf_counter()
    samples = collect(execution, job, pilot, "Pilot", progress)
    seconds_each = (time.perf_counter() - started) / pilot

    rho = float(estimate_rho(samples.nominal_costs, samples.costs))
    if thresholds is None:
        quantiles = np.quantile(samples.costs, _PASS_RATES, method="inverted_cdf")
        thresholds = [float(f"{value:.6g}") for value in quantiles if np.isfinite(value)]
        thresholds += [] if problem.threshold is None else [problem.threshold]

    def option(threshold: float) -> Option:
        alpha = float(np.mean(samples.costs <= threshold))
        needed = typical_samples(rule, settings.goal, alpha, rho)
        return Option(threshold, alpha, needed, needed and needed * seconds_each)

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
    )
