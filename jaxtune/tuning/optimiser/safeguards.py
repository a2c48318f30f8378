"""Limits on the linear loop, so that tuning does no harm that nobody asked for."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import Data
from jaxtune.base.digests import digest_of_numbers
from jaxtune.engine.samples import Samples
from jaxtune.margins.measures import MULTILOOP
from jaxtune.results.optimum import ON_WORST_PLANT, Safeguard
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator

LEAST_DISK_MARGIN = 0.5
LEAST_MULTILOOP_MARGIN, SHARE_OF_MULTILOOP_MARGIN = 0.25, 0.8  # or this share of the baseline's
SHARE_OF_WORST_MARGIN = 0.9
MOST_GROWTH = 2.0  # of the noise gain and of the slowest time constant, over the baseline's
_CUSHION = 0.005  # by which the search stays inside each limit, as margins are only that accurate
_NEAR = 0.1  # a limit, as a share of it
_NAMES = "disk margin", "noise gain", "slowest time constant", "multiloop disk margin"
_ROUNDING = 1e-9
_UNSTABLE = 1e3  # more than any stable loop's violation
_PLANTS, _PLANTS_IN_BUDGET, _MOST_WEAK_PLANTS = 100, 100, 2


class LoopFigures(NamedTuple):
    """Of each, less is better."""

    disk_peak: Any  # the reciprocal of the disk margin
    noise_gain: Any = math.inf
    time_constant: Any = math.inf  # of the slowest pole, in steps
    multiloop_peak: Any = math.inf

    @staticmethod
    def of(disk_margin: Data, noise_gain: Data, radius: Data, multiloop: Data) -> "LoopFigures":
        """From NumPy or JAX arrays."""
        xp = radius.__array_namespace__()
        radius = xp.clip(radius, _ROUNDING, 1 - _ROUNDING)
        peak, together = (1 / xp.maximum(each, _ROUNDING) for each in (disk_margin, multiloop))
        return LoopFigures(peak, xp.maximum(noise_gain, 1e-30), -1 / xp.log(radius), together)


def _figures(loops: Samples) -> LoopFigures:
    names = "disk_margin", "noise_gain", "spectral_radius"
    disk, noise, radius = map(loops.figure, names)
    return LoopFigures.of(disk, noise, radius, np.nan_to_num(loops.figure(MULTILOOP)))


class WorstPlantGuard:
    """A least disk margin for the worst of some plants.

    Only a controller that leads is tried on them all. Where it falls short, that plant joins the
    `weak` ones, on which every later controller is tried.
    """

    def __init__(self, evaluator: BudgetedEvaluator, baseline: Any) -> None:
        self._evaluator, self._known = evaluator, dict[str | None, float]()
        is_free = not evaluator.price_of_loop
        self.plants = _PLANTS if is_free else min(_PLANTS, evaluator.left // _PLANTS_IN_BUDGET + 1)
        (margins,) = evaluator.disk_margins([baseline], range(self.plants))
        self.baseline = self._known[digest_of_numbers(baseline)] = float(margins.min())
        self.limit = min(LEAST_DISK_MARGIN, SHARE_OF_WORST_MARGIN * self.baseline)
        self.weak: list[int] = []
        self.weakest_of_baseline = int(margins.argmin())

    def on_weak_plants(self, controllers: Sequence[Any]) -> Float[np.ndarray, " controllers"]:
        if not (self.weak and controllers):
            return np.zeros(len(controllers))
        return self._violation(self._evaluator.disk_margins(controllers, self.weak).min(axis=1))

    def on_all_plants(self, controller: Any) -> float:
        """Its violation. That is 0 if the budget cannot pay to find it."""
        evaluator, key = self._evaluator, digest_of_numbers(controller)
        if key not in self._known and evaluator.left >= self.plants * evaluator.price_of_loop:
            (margins,) = evaluator.disk_margins([controller], range(self.plants))
            self._known[key] = float(margins.min())
            if self._violation(margins.min()):
                self.weak = [*dict.fromkeys([int(margins.argmin()), *self.weak])][
                    :_MOST_WEAK_PLANTS
                ]
        return float(self._violation(self._known.get(key, math.inf)))

    def is_broken_by(self, controller: Any) -> bool:
        return bool(self._violation(self._known.get(digest_of_numbers(controller), math.inf)))

    def record(self, controller: Any) -> Safeguard | None:
        value = self._known.get(digest_of_numbers(controller))
        return (
            None if value is None else Safeguard(ON_WORST_PLANT, self.limit, value, self.baseline)
        )

    def _violation(self, margins: Any) -> Any:
        return np.log(np.maximum((1 + _CUSHION) * self.limit / np.maximum(margins, _ROUNDING), 1))


class Safeguards:
    """Unless they are `complete`, they are the first three, on the nominal loop."""

    def __init__(self, evaluator: BudgetedEvaluator, baseline: Any, complete: bool) -> None:
        self._evaluator, loop = evaluator, evaluator.nominal_loops([baseline])
        own = self._baseline = LoopFigures(*(float(each[0]) for each in _figures(loop)))
        self.limits = LoopFigures(1 / LEAST_DISK_MARGIN)
        if not loop.unstable[0]:
            has_decay = loop.figure("spectral_radius")[0] < 1 - _ROUNDING
            self.limits = LoopFigures(
                max(self.limits.disk_peak, own.disk_peak),
                MOST_GROWTH * own.noise_gain,
                MOST_GROWTH * own.time_constant if has_decay else math.inf,
            )
        if complete and loop.figure(MULTILOOP)[0] > 0:
            most = max(1 / LEAST_MULTILOOP_MARGIN, own.multiloop_peak / SHARE_OF_MULTILOOP_MARGIN)
            self.limits = self.limits._replace(multiloop_peak=most)
        self._excess: dict[str | None, np.ndarray] = {}
        self._is_lazy = complete
        # The baseline itself must stay within the limits of the search.
        floor = np.where(loop.unstable, 0, np.multiply(own, 1 + _ROUNDING))
        self.of_search = LoopFigures(*np.maximum(np.multiply(self.limits, 1 - _CUSHION), floor))
        self.worst_plant: WorstPlantGuard | None = None

    def guard_worst_plant(self, baseline: Any) -> None:
        """Unless the baseline has no margin there to keep."""
        if self._baseline.disk_peak < 0.5 / _ROUNDING:
            guard = WorstPlantGuard(self._evaluator, baseline)
            self.worst_plant = guard if guard.limit > 0 else None

    @property
    def loops_for_each(self) -> int:
        """That `violations` analyses for each controller."""
        return 1 + (0 if self.worst_plant is None else len(self.worst_plant.weak))

    def violations(self, controllers: Sequence[Any]) -> Float[np.ndarray, " controllers"]:
        """`sum max(0, log(figure / limit))`. For an unstable loop it grows with the radius."""
        loops = self._evaluator.nominal_loops(controllers)
        with np.errstate(all="ignore"):
            excess = np.log(np.column_stack(_figures(loops)) / self.of_search)
        self._excess |= zip(map(digest_of_numbers, controllers), excess, strict=True)
        unstable = _UNSTABLE + loops.figure("spectral_radius")
        found = np.where(loops.unstable, unstable, np.maximum(excess, 0).sum(axis=1))
        if self.worst_plant is not None:  # only for those that it can still set back
            found[found == 0] = self.worst_plant.on_weak_plants(
                [*compress(controllers, found == 0)]
            )
        return found

    def are_near(self, controller: Any) -> bool:
        """Whether a search around this one, whose violation has been found, may run into them."""
        if not self._is_lazy or (self.worst_plant is not None and self.worst_plant.weak):
            return True
        return not np.all(self._excess.get(digest_of_numbers(controller), np.inf) < -_NEAR)

    def broken_by(self, controller: Any) -> tuple[str, ...]:
        """Of one whose violation has been found."""
        names = tuple(
            compress(_NAMES, self._excess.get(digest_of_numbers(controller), np.zeros(0)) > 0)
        )
        is_weak = self.worst_plant is not None and self.worst_plant.is_broken_by(controller)
        return (*names, ON_WORST_PLANT) if is_weak else names

    def record(self, controller: Any, dt: float) -> tuple[Safeguard, ...]:
        """Those on the nominal loop, in the units that users read."""
        loop = self._evaluator.nominal_loops([controller])
        values = np.where(loop.unstable, np.inf, np.ravel(_figures(loop)))
        each = LoopFigures(*np.array([self.limits, values, self._baseline]).T)
        rows = (
            np.where(each.disk_peak < 0.5 / _ROUNDING, 1 / each.disk_peak, 0),
            each.noise_gain,
            np.where(each.time_constant < 0.5 / _ROUNDING, each.time_constant * dt, np.inf),
            np.where(each.multiloop_peak < 0.5 / _ROUNDING, 1 / each.multiloop_peak, 0),
        )
        found = (Safeguard(name, *row.tolist()) for name, row in zip(_NAMES, rows, strict=True))
        pairs = zip(found, self.limits, strict=True)
        return tuple(
            own for own, limit in pairs if math.isfinite(limit) and math.isfinite(own.limit)
        )
