"""What a tuning run returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.base.display import Displayable
from jaxtune.engine.samples import NO_SAMPLES, Samples
from jaxtune.errors import InputError
from jaxtune.problem.base import Problem, PythonProblem
from jaxtune.results import causes
from jaxtune.results.certificate import Attempt, Candidate, Certificate, candidate_of
from jaxtune.results.optimum import Optimum
from jaxtune.results.rounding import at_most
from jaxtune.results.settings import Settings
from jaxtune.stats.catalogue import RULES
from jaxtune.stats.copula_check import CopulaCheck, check_copula
from jaxtune.stats.rule import Readings


def best_index(nominal_costs: np.ndarray) -> int | None:
    """The first sample with the least nominal cost. A failed one never wins."""
    return int(nominal_costs.argmin()) if np.isfinite(nominal_costs).any() else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Displayable):
    """Estimates and bounds are those at the last sample. There is a guarantee only if `stopped`.

    `controller` is the nominally best of `samples`. `alpha` and `rho` are estimates, `alpha_lower`
    and `rho_lower` their bounds, and `success_bound` the bound that follows from those. `name` and
    `settings` are the run's. `problem` is None after `load_run(folder)`, and `certificate` is a
    saved run's, as are the `attempts` to certify it. `baseline` has an MPC's baseline and
    `compared` the final controller on the same few plants. `outcomes`, `provenance`, `unfinished`
    and `responses` are for the library's own use.
    """

    name: str
    settings: Settings
    stopped: bool
    samples: int
    controller: Any
    alpha: float
    rho: float
    alpha_lower: float
    rho_lower: float
    success_bound: float
    problem: Problem | PythonProblem | None = None
    certificate: Certificate | None = None
    baseline: Certificate | None = None
    compared: Certificate | None = None
    attempts: tuple[Attempt, ...] = ()
    outcomes: Samples = NO_SAMPLES
    provenance: dict[str, Any] = field(default_factory=dict)  # of the problem, for a saved run
    unfinished: list[dict[str, Any]] | None = None  # certificates that were interrupted
    responses: dict[str, Any] | None = None  # the trajectories that the report shows

    @property
    def threshold(self) -> float:
        return self.settings.threshold

    @property
    def risk(self) -> float:
        return self.settings.risk

    @property
    def nominal_costs(self) -> Float[np.ndarray, " samples"]:
        return self.outcomes.nominal_costs

    @property
    def costs(self) -> Float[np.ndarray, " samples"]:
        return self.outcomes.costs

    @property
    def index(self) -> int | None:
        """The sample that `controller` comes from."""
        return best_index(self.nominal_costs)

    @property
    def nominal_cost(self) -> float:
        return float(self.nominal_costs.min(initial=np.inf))

    @property
    def failures(self) -> int:
        """Samples with a cost that was NaN, diverged or could not be computed."""
        return self.outcomes.failures

    @property
    def softened(self) -> int:
        """Samples in which bounds had to be softened."""
        return int(self.outcomes.softened.sum())

    @cached_property
    def copula(self) -> CopulaCheck | None:
        return check_copula(self.nominal_costs, self.costs, self.threshold, self.rho)

    @cached_property
    def cause(self) -> str | None:
        """Why the run did not stop, and what to try."""
        if self.stopped:
            return None
        return causes.cause(self.settings, self.nominal_costs, self.costs, self.alpha, self.rho)

    @property
    def guarantee(self) -> str | None:
        """The promise, with its assumption."""
        return " It assumes ".join(promise(self)) if self.stopped else None

    def history(self) -> Readings:
        """The estimates and bounds after each sample."""
        if not self.samples:
            return Readings(*np.empty((len(Readings._fields), 0)))
        rule = RULES[self.settings.rule]
        return rule.update(self.settings.goal, rule.init(), self.nominal_costs, self.costs)[1]


def promise(result: Result) -> tuple[str, str]:
    nu = result.settings.nu
    copula = f"within nu = {nu:g} of a Gaussian one" if nu else "Gaussian (nu = 0)"
    looks = (
        "that fixed-n confidence bounds hold at the stop, and "
        if result.settings.rule == "paper"
        else ""
    )
    return (
        f"On a random plant the cost is at most {at_most(result.threshold)} with probability "
        f"at least {1 - result.risk:.15g}, taken over the search and the plant.",
        f"that the copula of nominal and actual cost is {copula}, {looks or 'and '}that the "
        "stop tells nothing of the winner beyond its nominal rank.",
    )


def replacement(result: Result) -> Certificate | None:
    """The certificate, if selection or refinement has replaced the rule's winner."""
    certificate = result.certificate
    return certificate if certificate and certificate.origin != "tuned" else None


def final_candidate(result: Result | Optimum) -> Candidate:
    """The controller that a run stands for: the one to certify, plot and export."""
    if isinstance(result, Optimum):
        if result.certificate is None:
            raise InputError("The run has no controller yet. Resume it with jaxtune optimise.")
        return candidate_of(result.certificate)
    if result.index is None:
        raise InputError("The run has no controller yet. Resume it with jaxtune tune.")
    replaced = replacement(result)
    return (
        candidate_of(replaced) if replaced else Candidate(result.controller, "tuned", result.index)
    )


def final_controller(result: Result | Optimum) -> Any:
    return final_candidate(result).controller
