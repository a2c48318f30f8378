"""The certificate of one controller, and the attempts that came before it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtune.base.digests import digest_of_numbers
from jaxtune.base.display import Displayable
from jaxtune.base.streams import Stream
from jaxtune.metrics.outcome import Measure
from jaxtune.stats.sequential import allowed_failures


class ListedUnits(NamedTuple):
    """Of the `listed` units, the worst of the `costs` of each one that was simulated."""

    listed: int
    costs: Float[np.ndarray, " simulated"]
    exact: bool  # every unit was simulated, and nothing else is random
    searched: bool = True  # the search drew from the same list; False where that is not known
    unstable: Bool[np.ndarray, " simulated"] | None = None  # in any draw

    @property
    def stable_costs(self) -> Float[np.ndarray, " simulated"]:
        return self.costs if self.unstable is None else np.where(self.unstable, np.inf, self.costs)

    def passed(self, threshold: float) -> int:
        """And were stable."""
        return count_passes(self.stable_costs, threshold)


class Population(NamedTuple):
    """The plants were draws of the next unit, from a table of this many `units`.

    If the parameters with these `names` have that `distribution`, then with the certificate's
    confidence at least the share `lower_bound` of the whole population is stable and passes.
    """

    distribution: str
    units: int
    names: tuple[str, ...]
    lower_bound: float


def count_passes(costs: Float[np.ndarray, " n"], threshold: float) -> int:
    return int(np.sum((costs <= threshold) & np.isfinite(costs)))


class Candidate(NamedTuple):
    """A controller, how it came about, and the sample that it is or that it started from."""

    controller: Any
    origin: str = "tuned"
    sample: int | None = None


class Attempt(NamedTuple):
    """What a saved run remembers of each certificate. `searched` is the run's length by then.

    `passed` leaves out the plants that were found unstable.
    """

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


class WorstPlant(NamedTuple):
    """`place` is among the certificate's plants. `parameters` are those that vary."""

    place: int
    cost: float
    unstable: bool
    specification: str | None  # the one that decides its cost
    parameters: dict[str, float]


class SignalFigure(NamedTuple):
    """An output's `measure` is "IAE" or, with no set-point, "range". An input's is "travel".

    The `value` is the median over some plants, of the sum over the scenarios. `size` is the largest
    that the signal was, on the same terms, against which a small value is only rounding or noise.
    """

    name: str
    measure: str
    value: float
    size: float


class PlantDescription(NamedTuple):
    """Of a `WorstPlant`, in the user's own terms."""

    unit: str | None  # its label or its row, if it is from a list
    values: dict[str, float]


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

    For an MPC, the linear loop is `unstable` on this many plants, which `is_unstable` marks. It is
    None where stability was not tested. Verdicts go by `stable_passed` and `stable_lower_bound`,
    which count only the plants that are stable too. `margins` has an array for each margin, and for
    `overshoot`, over the first 500 plants or more. `worst` lists the worst plants. For a plant
    that runs outside JAX, stability and margins are the model's, and `loop_is_of_model` is true.

    On `unconverged` plants a nonlinear MPC's iterations ended early, at `unconverged_steps` in all.

    `parameters` has each plant's values, by their names. Where the fleet is the next unit's, the
    bound is the chance that that unit passes. `population` then has the `distribution` that is
    assumed, the number of measured `units`, and a `lower_bound` for the whole population.

    `signals` has each output's IAE and each input's travel. `sobol_indices` has each parameter's
    total index for the cost, where a polynomial in them explains that well.

    `taken_as_one`, `may_back_off`,
    `is_linearised_at_ends`, `drawn_from`, `measures`, `bound_if_stable`, `why_untested`,
    `cost_meaning`, `untested`, `worst_descriptions`, `sufficient_limits` and `hunting` are for the
    library's own use.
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
    unstable: int | None = None
    is_unstable: Bool[np.ndarray, " plants"] | None = None
    margins: dict[str, Float[np.ndarray, " first"]] = field(default_factory=dict)
    worst: tuple[WorstPlant, ...] = ()
    loop_is_of_model: bool = False
    measures: tuple[Measure, ...] = ()  # of the checks
    bound_if_stable: float | None = None
    why_untested: str | None = None  # stability
    cost_meaning: str | None = None
    untested: tuple[str, ...] = ()  # what no scenario has, such as "noise"
    worst_descriptions: tuple[PlantDescription, ...] = ()
    # For each specification, limits that this controller would meet together on enough plants.
    sufficient_limits: tuple[float, ...] = ()
    hunting: str | None = None  # the evidence, as a clause
    unconverged: int = 0
    unconverged_steps: int = 0
    is_linearised_at_ends: bool = False
    parameters: dict[str, Float[np.ndarray, " plants"]] = field(default_factory=dict)
    population: Population | None = None
    signals: tuple[SignalFigure, ...] = ()
    sobol_indices: dict[str, float] = field(default_factory=dict)
    taken_as_one: tuple[str, ...] = ()  # by the linear loop: keys such as "stiction"
    may_back_off: bool = False  # that would help with a specification that many plants miss

    @property
    def stable_costs(self) -> Float[np.ndarray, " plants"]:
        """The costs, but infinite where the loop is unstable."""
        unstable = self.is_unstable
        return self.costs if unstable is None else np.where(unstable, np.inf, self.costs)

    @property
    def stable_passed(self) -> int:
        """The plants that are stable and pass."""
        return count_passes(self.stable_costs, self.threshold) if self.unstable else self.passed

    @property
    def stable_lower_bound(self) -> float:
        """With `confidence`, at least this share of the fleet is stable and passes."""
        return self.lower_bound if self.bound_if_stable is None else self.bound_if_stable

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
        "passed": certificate.stable_passed,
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
    """Whether it shows that at least `1 - risk` of the fleet is stable and passes.

    Trying again until a test passes would certify anything. So after `k` attempts that fell short,
    a test must pass with `1 / (k + 1)` of the chance of error, as in Bonferroni's correction.
    """
    if certificate.stable_lower_bound < 1 - risk:
        return False
    units = certificate.units
    if units and units.exact:  # then nothing is left to chance
        return units.listed - units.passed(certificate.threshold) <= int(risk * units.listed)
    missed = missed_attempts(certificate, risk)
    if not missed or certificate.identical:
        return True
    confidence = 1 - (1 - certificate.confidence) / (missed + 1)
    failures = certificate.plants - certificate.stable_passed
    return failures <= allowed_failures(certificate.plants, risk, confidence)


def measures_of_checks(certificate: Certificate) -> tuple[Measure, ...]:
    """Earlier formats had no least values and no mandatory specifications."""
    return certificate.measures or tuple(Measure(*check[:2]) for check in certificate.checks)


def quantile(values: Float[np.ndarray, "n ..."], risk: float) -> Any:
    """The least of the values that at most a share `risk` of them exceed."""
    return np.sort(values, axis=0)[-1 - int(risk * len(values))]
