"""What `optimise` returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base.display import Displayable
from jaxtune.problem.base import Problem, PythonProblem
from jaxtune.results.certificate import Attempt, Certificate, meets_goal


@dataclass(frozen=True)
class OptimiseSettings:
    """The settings that decide a search. `start` is a digest of the controller that was given."""

    threshold: float | None
    risk: float
    seed: int
    budget: int
    stop_early: bool
    start: str | None
    precision: str
    safeguards: bool | None = None  # None in a run from before there were any


ON_WORST_PLANT = "worst plant's disk margin"


class Safeguard(NamedTuple):
    """A `limit` on the linear loop, and the `value` that the controller has."""

    name: str  # such as "disk margin", "noise gain" or "slowest time constant"
    limit: float
    value: float
    baseline: float

    @property
    def is_minimum(self) -> bool:
        return self.name.endswith("disk margin")

    @property
    def kept(self) -> bool:
        low, high = (self.limit, self.value) if self.is_minimum else (self.value, self.limit)
        return low <= high * (1 + 1e-8)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Displayable):
    """With its `certificate`'s confidence, at least `1 - risk` of the fleet costs at most `level`.

    That is of `controller`, and an unstable loop counts as failing. `baseline` is the certificate
    of the start, or of the problem's baseline, on the same plants. Each of the `safeguards` has a
    `name`, a `limit`, the controller's `value`, the baseline's, and whether it was `kept`.
    Those are on the nominal plant, and any `fleet_safeguard` is on the worst of up to 100 plants.
    `simulations` counts them all, and `samples` those of the search, in which `failures` diverged.
    Its `history` has the simulations so far and the best quantile seen. A resumed search
    `discarded` the saved simulations that were of other controllers. `name` and `settings` are the
    run's, and `attempts` its certificates. An interrupted run has no controller, and `problem` is
    None after `load_run(folder)`. `provenance`, `journal`, `unfinished`, `responses` and
    `in_the_way` are for the library's own use.
    """

    name: str
    settings: OptimiseSettings
    controller: Any = None
    level: float = math.inf
    certificate: Certificate | None = None
    baseline: Certificate | None = None
    safeguards: tuple[Safeguard, ...] = ()
    simulations: int = 0
    samples: int = 0
    failures: int = 0
    discarded: int = 0
    history: Float[np.ndarray, "checks 2"] = field(default_factory=lambda: np.empty((0, 2)))
    attempts: tuple[Attempt, ...] = ()
    problem: Problem | PythonProblem | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    journal: dict[str, Any] = field(default_factory=dict)
    unfinished: list[dict[str, Any]] | None = None
    responses: dict[str, Any] | None = None
    in_the_way: tuple[str, ...] = ()  # the safeguards that a controller of lower cost broke
    fleet_safeguard: Safeguard | None = None

    @property
    def threshold(self) -> float | None:
        return self.settings.threshold

    @property
    def risk(self) -> float:
        return self.settings.risk

    @property
    def goal_met(self) -> bool:
        """Whether the threshold is certified; with none, whether any level is."""
        return self.certificate is not None and meets_goal(self.certificate, self.risk)


def every_safeguard(run: Optimum) -> tuple[Safeguard, ...]:
    return run.safeguards if run.fleet_safeguard is None else (*run.safeguards, run.fleet_safeguard)
