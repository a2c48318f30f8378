"""What a tuning run returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.engine.samples import Samples, failure_note
from jaxtune.problem import Problem, PythonProblem
from jaxtune.stats.catalogue import RULES
from jaxtune.stats.copula_check import CopulaCheck, check_copula
from jaxtune.stats.rule import Readings
from jaxtune.tuning import causes
from jaxtune.tuning.certificate import Certificate
from jaxtune.tuning.display import Displayable, Line
from jaxtune.tuning.settings import Settings


def best_index(nominal_costs: np.ndarray) -> int | None:
    """The first sample with the least nominal cost. A failed one never wins."""
    return int(nominal_costs.argmin()) if np.isfinite(nominal_costs).any() else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Displayable):
    """Estimates and bounds are those at the last sample. There is a guarantee only if `stopped`."""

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
    problem: Problem | PythonProblem | None = None  # None when read from a folder
    certificate: Certificate | None = None  # the one that a saved run holds
    _samples: Samples
    _origin: dict[str, Any] = field(default_factory=dict)  # what a saved run keeps of the problem

    @property
    def threshold(self) -> float:
        return self.settings.threshold

    @property
    def risk(self) -> float:
        return self.settings.risk

    @property
    def nominal_costs(self) -> Float[np.ndarray, " samples"]:
        return self._samples.nominal_costs

    @property
    def costs(self) -> Float[np.ndarray, " samples"]:
        return self._samples.costs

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
        return self._samples.failures

    @property
    def softened(self) -> int:
        """Samples in which state bounds had to be softened."""
        return int(self._samples.softened.sum())

    @property
    def _replacement(self) -> Certificate | None:
        """The certificate, if selection or refinement has replaced the rule's winner."""
        return self.certificate if self.certificate and self.certificate.origin != "tuned" else None

    @property
    def _final_controller(self) -> Any:
        return (self._replacement or self).controller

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
        return " It assumes ".join(self._promise()) if self.stopped else None

    def history(self) -> Readings:
        """The estimates and bounds after each sample."""
        if not self.samples:
            return Readings(*np.empty((len(Readings._fields), 0)))
        rule = RULES[self.settings.rule]
        return rule.update(self.settings.goal, rule.init(), self.nominal_costs, self.costs)[1]

    def lines(self) -> list[Line]:
        ending = "stopped" if self.stopped else "did NOT stop"
        lines = [
            ("Problem", self.name),
            (
                "Search",
                f"The {self.settings.rule} rule {ending} after {self.samples:,} samples: success "
                f"bound {self.success_bound:.4f}, target {1 - self.settings.delta:.4f}.",
            ),
            (
                "Estimates",
                f"alpha {self.alpha:.4f} (at least {max(self.alpha_lower, 0):.4f}), "
                f"rho {self.rho:.4f} (at least {self.rho_lower:.4f})",
            ),
        ]
        if self.index is not None:
            lines.append(
                ("Controller", f"sample {self.index}, nominal cost {self.nominal_cost:.6g}")
            )
        if self._replacement:
            how = self._replacement.origin
            lines.append(
                ("Guarantee", f"None for the {how} controller: only its certificate counts.")
            )
        elif self.stopped:
            lines += zip(("Guarantee", "  assumes"), self._promise(), strict=True)
        if not self.stopped:
            lines.append(("No guarantee", str(self.cause)))
        lines += self._cautions()
        return lines + (self.certificate.lines() if self.certificate else [])

    def _promise(self) -> tuple[str, str]:
        nu = self.settings.nu
        copula = f"within nu = {nu:g} of a Gaussian one" if nu else "Gaussian (nu = 0)"
        looks = ", and that fixed-n confidence bounds hold at the stop"
        return (
            f"On a random plant the cost is at most {self.threshold:g} with probability at least "
            f"{1 - self.risk:.10g}, taken over the search and the plant.",
            f"that the copula of nominal and actual cost is {copula}"
            f"{looks if self.settings.rule == 'paper' else ''}.",
        )

    def _cautions(self) -> list[Line]:
        lines = []
        if check := self.copula:
            verdict = (
                "Rely on a certificate, not on the guarantee."
                if check.warns
                else "No evidence against it."
            )
            text = (
                f"Of the best {check.top:,} controllers {check.passed:,} passed, and a Gaussian "
                f"copula predicts {check.expected:,.1f} (p = {check.p_value:.2g}). {verdict} "
                f"Bootstrap loss in success probability: {round(check.loss, 3) + 0.0:.3f}."
            )
            lines.append(("Copula ALERT" if check.warns else "Copula check", text))
        if self.stopped:
            found = causes.obstacles(self.nominal_costs, self.costs, rho=1.0)
            lines += [("Warning", text) for text in found]
        if self.failures:
            unsolved = int(self._samples.unsolved.sum())
            lines.append(("Warning", failure_note(self.failures, unsolved, self.samples)))
        if self.softened:
            lines.append(("Note", f"State bounds had to be softened in {self.softened:,} samples."))
        return lines
