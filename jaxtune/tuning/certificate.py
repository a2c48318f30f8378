"""The certificate: one controller on fresh plants, with an exact confidence bound."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.arguments import documented
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, Stream, log_failures
from jaxtune.errors import InputError, finite_number, probability, whole_number
from jaxtune.problem import Measure, Problem, PythonProblem, measures_of
from jaxtune.report.display import Displayable
from jaxtune.stats import clopper_pearson_lower
from jaxtune.stats.sequential import certified_level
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
    test's, not Clopper and Pearson's. `drawn_from` is for the library's own use.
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

    @property
    def failures(self) -> int:
        return int(np.isinf(self.costs).sum())


def candidate_of(certificate: Certificate) -> Candidate:
    return Candidate(certificate.controller, certificate.origin, certificate.sample)


def attempt_of(certificate: Certificate, searched: int) -> Attempt:
    names = (name for name in Attempt._fields if name != "searched")
    return Attempt(searched=searched, **{name: getattr(certificate, name) for name in names})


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
    return examine(runner, Candidate(controller), exam)


def examine(
    runner: Runner, candidate: Candidate, exam: Exam, risk: float | None = None, **resuming: Any
) -> Certificate:
    if candidate.controller is None:
        raise InputError("controller is None. A run in which every nominal cost failed has none.")
    stream = exam.seed, Stream.CERTIFICATE, exam.plants
    title = "Baseline" if candidate.origin == "baseline" else "Certifying"
    samples = runner.test(candidate.controller, *stream, title, **resuming)
    log_failures(samples)
    found = certificate_of(runner.problem, candidate, exam, samples, risk or runner.problem.risk)
    same = np.all(samples.costs == samples.costs[0]) and runner.plants_are_one(*stream)
    return replace(found, identical=bool(same))


def certificate_of(
    problem: Problem | PythonProblem,
    candidate: Candidate,
    exam: Exam,
    samples: Samples,
    risk: float,
) -> Certificate:
    if (threshold := exam.threshold) is None:
        threshold = certified_level(samples.costs, risk, exam.confidence)
    passed = int(np.sum((samples.costs <= threshold) & np.isfinite(samples.costs)))
    return Certificate(
        passed=passed,
        lower_bound=float(clopper_pearson_lower(passed, exam.plants, exam.confidence)),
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
