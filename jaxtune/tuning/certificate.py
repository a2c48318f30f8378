"""The certificate: one controller on fresh plants, with an exact confidence bound."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.arguments import documented
from jaxtune.digests import digest_of_numbers
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, Stream, log_failures
from jaxtune.errors import InputError, finite_number, probability, whole_number
from jaxtune.problem import Measure, Problem, PythonProblem, measures_of
from jaxtune.report.display import Displayable
from jaxtune.stats import clopper_pearson_lower
from jaxtune.stats.sequential import allowed_failures, certified_level
from jaxtune.tuning.listed_units import ListedUnits, sample_fleet
from jaxtune.tuning.settings import checked_seed, threshold_of

MOST_PLANTS = 10**8


class Exam(NamedTuple):
    """What a certificate tests. With no threshold, it is at the least that can be certified."""

    threshold: float | None
    plants: int
    confidence: float
    seed: int

    @staticmethod
    def checked(threshold: Any, plants: Any, confidence: Any, seed: Any) -> "Exam":
        return Exam(
            finite_number("threshold", threshold),
            whole_number("plants", plants, 1, MOST_PLANTS),
            probability("confidence", confidence),
            checked_seed(seed),
        )

    @staticmethod
    def of(certificate: "Certificate") -> "Exam":
        return Exam(*(getattr(certificate, name) for name in Exam._fields))


class Candidate(NamedTuple):
    """A controller, how it came about, and the sample that it is or that it started from."""

    controller: Any
    origin: str = "tuned"
    sample: int | None = None


class Attempt(NamedTuple):
    """What a saved run remembers of each certificate. `searched` is the run's length by then."""

    origin: str
    threshold: float
    seed: int
    plants: int
    passed: int
    confidence: float
    searched: int
    sequential: bool = False
    controller: str | None = None  # a digest of its numbers

    def repeats(self, other: "Attempt") -> bool:
        """Whether it is the same test again, and so no new chance to be wrong."""
        ignored: dict[str, Any] = {"searched": 0, "threshold": 0}
        if self.controller is None or other.controller is None:
            ignored["controller"] = None
        same_threshold = math.isclose(self.threshold, other.threshold, rel_tol=1e-9)
        return same_threshold and self._replace(**ignored) == other._replace(**ignored)


class Check(NamedTuple):
    """How many plants `passed` a specification, its `quantile` at the goal's risk, and its `worst`.

    With no `limit` it is a signal's bounds, and its value is the furthest outside them.
    """

    name: str
    limit: float | None
    passed: int
    quantile: float
    worst: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate(Displayable):
    """With `confidence`, at least a share `lower_bound` of the fleet meets the threshold.

    Of `plants` plants drawn from `seed`, `passed` had `costs` of at most `threshold`. On `softened`
    of them bounds gave way, and on `unsolved` a solver gave up. They are `identical` if the problem
    has no uncertainty. The `controller`'s `origin` says how it was found, from which `sample`.
    `earlier` lists the attempts that came before this one on a saved run. For an MPC, `checks` has
    each specification and bounded signal, and `broke_bounds` counts the plants whose true
    trajectory left a bound. A `sequential` certificate is from `stop_early`. Its bound is that
    test's, not Clopper and Pearson's. Where the plants are draws from a list, the bound is of that
    list alone, and `units` has the number `listed` and the `costs` of those simulated.
    `drawn_from` is for the library's own use.
    """

    passed: int
    plants: int
    lower_bound: float
    confidence: float
    threshold: float
    seed: int
    costs: Float[np.ndarray, " plants"]
    softened: int
    unsolved: int
    controller: Any
    origin: str = "tuned"
    sample: int | None = None
    identical: bool = False
    earlier: tuple[Attempt, ...] = ()
    checks: tuple[Check, ...] = ()
    broke_bounds: int | None = None
    sequential: bool = False
    drawn_from: tuple[int, int] = (Stream.CERTIFICATE.value, 0)
    units: ListedUnits | None = None

    @property
    def failures(self) -> int:
        return int(np.isinf(self.costs).sum())

    @property
    def joint_confidence(self) -> float:
        """The chance that this bound and those of all `earlier` attempts are right, at least."""
        errors = (1 - attempt.confidence for attempt in distinct_attempts(self))
        return max(0.0, round(1 - math.fsum(errors), 15))


def candidate_of(certificate: Certificate) -> Candidate:
    return Candidate(certificate.controller, certificate.origin, certificate.sample)


def attempt_of(certificate: Certificate, searched: int) -> Attempt:
    own: dict[str, Any] = {
        "searched": searched,
        "controller": digest_of_numbers(certificate.controller),
    }
    shared = {name: getattr(certificate, name) for name in Attempt._fields if name not in own}
    return Attempt(**shared | own)


def distinct_attempts(certificate: Certificate) -> list[Attempt]:
    """The certificate's own, and then each earlier one that was another test."""
    distinct = [attempt_of(certificate, 0)]
    for attempt in certificate.earlier:
        if not any(attempt.repeats(other) for other in distinct):
            distinct.append(attempt)
    return distinct


def missed_attempts(certificate: Certificate, risk: float) -> int:
    """How many other tests fell short of the goal before this one."""
    others = distinct_attempts(certificate)[1:]
    return sum(a.plants - a.passed > allowed_failures(a.plants, risk, a.confidence) for a in others)


def meets_goal(certificate: Certificate, risk: float) -> bool:
    """Whether it shows that at least `1 - risk` of the fleet passes.

    Trying again until a test passes would certify anything. So after `k` attempts that fell short,
    a test must pass with `1 / (k + 1)` of the chance of error, as in Bonferroni's correction.
    """
    if certificate.lower_bound < 1 - risk:
        return False
    units = certificate.units
    if units and units.exact:  # then nothing is left to chance
        return units.listed - units.passed(certificate.threshold) <= int(risk * units.listed)
    missed = missed_attempts(certificate, risk)
    if not missed or certificate.identical:
        return True
    confidence = 1 - (1 - certificate.confidence) / (missed + 1)
    failures = certificate.plants - certificate.passed
    return failures <= allowed_failures(certificate.plants, risk, confidence)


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
    exam = Exam.checked(threshold_of(problem, threshold), plants, confidence, seed)
    found = examine(runner, Candidate(controller), exam)
    return replace(found, units=found.units and found.units._replace(searched=False))


def examine(
    runner: Runner, candidate: Candidate, exam: Exam, risk: float | None = None, **resuming: Any
) -> Certificate:
    if candidate.controller is None:
        raise InputError("controller is None. A run in which every nominal cost failed has none.")
    stream = exam.seed, Stream.CERTIFICATE, exam.plants
    title = "Baseline" if candidate.origin == "baseline" else "Certifying"
    samples, units = sample_fleet(runner, candidate.controller, *stream, title=title, **resuming)
    log_failures(samples)
    risk = risk or runner.problem.risk
    found = certificate_of(runner.problem, candidate, exam, samples, risk, units)
    same = np.all(samples.costs == samples.costs[0]) and runner.plants_are_one(*stream)
    return replace(found, identical=bool(same))


def certificate_of(
    problem: Problem | PythonProblem,
    candidate: Candidate,
    exam: Exam,
    samples: Samples,
    risk: float,
    units: ListedUnits | None = None,
) -> Certificate:
    if (threshold := exam.threshold) is None:
        threshold = level_of(samples.costs, units, risk, exam.confidence)
    passed = int(np.sum((samples.costs <= threshold) & np.isfinite(samples.costs)))
    lower_bound = float(clopper_pearson_lower(passed, exam.plants, exam.confidence))
    needed = exam.plants - allowed_failures(exam.plants, risk, exam.confidence)
    if exam.threshold is None and passed > needed:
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
        **exam._replace(threshold=threshold)._asdict(),
    )


def quantile(values: Float[np.ndarray, "n ..."], risk: float) -> Any:
    """The least of the values that at most a share `risk` of them exceed."""
    return np.sort(values, axis=0)[-1 - int(risk * len(values))]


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
