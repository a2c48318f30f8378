"""The certificate: one controller on fresh plants, with an exact confidence bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.engine.execution import plan_execution
from jaxtune.engine.jobs import make_job
from jaxtune.engine.samples import Stream, failure_note, log_failures
from jaxtune.errors import InputError, probability, whole_number
from jaxtune.problem import Problem, PythonProblem, checked_problem
from jaxtune.stats import clopper_pearson_lower
from jaxtune.tuning.display import Displayable, Line, rounded_down
from jaxtune.tuning.evaluation import collect
from jaxtune.tuning.settings import checked_seed, threshold_of

MOST_PLANTS = 10**8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate(Displayable):
    """With `confidence`, at least a share `lower_bound` of the fleet meets the threshold."""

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
    origin: str = "tuned"  # or "selected" or "refined"

    @property
    def failures(self) -> int:
        return int(np.isinf(self.costs).sum())

    def lines(self) -> list[Line]:
        lines = [
            (
                "Certificate",
                f"{self.passed:,} of {self.plants:,} fresh plants cost at most {self.threshold:g}. "
                f"With {100 * self.confidence:g}% confidence, at least "
                f"{rounded_down(self.lower_bound)} of the fleet does.",
            ),
            ("  assumes", "only that these plants are independent draws from the fleet."),
            (
                "Fleet cost",
                f"min {self.costs.min():.6g}, mean {self.costs.mean():.6g}, "
                f"max {self.costs.max():.6g}",
            ),
        ]
        if self.failures:
            lines.append(("Warning", failure_note(self.failures, self.unsolved, self.plants)))
        if self.softened:
            lines.append(("Note", f"State bounds had to be softened on {self.softened:,} plants."))
        return lines


def check_certificate_size(plants: Any, confidence: Any) -> tuple[int, float]:
    return whole_number("plants", plants, 1, MOST_PLANTS), probability("confidence", confidence)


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
    threshold, seed = threshold_of(checked_problem(problem), threshold), checked_seed(seed)
    plants, confidence = check_certificate_size(plants, confidence)
    if controller is None:
        raise InputError("controller is None. A run in which every nominal cost failed has none.")
    execution = plan_execution(problem, chunk, batching, precision, workers, executor)
    job = make_job(problem, execution, seed, Stream.CERTIFICATE, controller)
    samples = collect(execution, job, plants, "Certifying", progress)
    log_failures(samples)
    passed = int(np.sum(samples.costs <= threshold))
    return Certificate(
        passed=passed,
        plants=plants,
        lower_bound=float(clopper_pearson_lower(passed, plants, confidence)),
        confidence=confidence,
        threshold=threshold,
        seed=seed,
        costs=samples.costs,
        softened=int(samples.softened.sum()),
        unsolved=int(samples.unsolved.sum()),
        controller=controller,
    )
