"""Limits on the nominal loop, so that tuning does no harm that nobody asked for."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.engine.samples import Samples
from jaxtune.linalg import Data
from jaxtune.results.optimum import Safeguard
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator

LEAST_DISK_MARGIN = 0.5
MOST_GROWTH = 2.0  # of the noise gain and of the slowest time constant, over the baseline's
_CUSHION = 0.005  # by which the search stays inside each limit, as margins are only that accurate
_ROUNDING = 1e-9
_UNSTABLE = 1e3  # more than any stable loop's violation


class LoopFigures(NamedTuple):
    """Of each, less is better."""

    disk_peak: Any  # the reciprocal of the disk margin
    noise_gain: Any
    time_constant: Any  # of the slowest pole, in steps

    @staticmethod
    def of(disk_margin: Data, noise_gain: Data, radius: Data) -> "LoopFigures":
        """From NumPy or JAX arrays."""
        xp = radius.__array_namespace__()
        radius = xp.clip(radius, _ROUNDING, 1 - _ROUNDING)
        peak = 1 / xp.maximum(disk_margin, _ROUNDING)
        return LoopFigures(peak, xp.maximum(noise_gain, 1e-30), -1 / xp.log(radius))


def _figures(loops: Samples) -> LoopFigures:
    names = "disk_margin", "noise_gain", "spectral_radius"
    return LoopFigures.of(*map(loops.figure, names))


class Safeguards:
    def __init__(self, evaluator: BudgetedEvaluator, baseline: Any) -> None:
        self._evaluator, loop = evaluator, evaluator.nominal_loops([baseline])
        own = self._baseline = LoopFigures(*(float(each[0]) for each in _figures(loop)))
        self.limits = LoopFigures(1 / LEAST_DISK_MARGIN, math.inf, math.inf)
        if not loop.unstable[0]:
            has_decay = loop.figure("spectral_radius")[0] < 1 - _ROUNDING
            self.limits = LoopFigures(
                max(self.limits.disk_peak, own.disk_peak),
                MOST_GROWTH * own.noise_gain,
                MOST_GROWTH * own.time_constant if has_decay else math.inf,
            )
        # The baseline itself must stay within the limits of the search.
        floor = np.where(loop.unstable, 0, np.multiply(own, 1 + _ROUNDING))
        self.of_search = LoopFigures(*np.maximum(np.multiply(self.limits, 1 - _CUSHION), floor))

    def violations(self, controllers: Sequence[Any]) -> Float[np.ndarray, " controllers"]:
        """`sum max(0, log(figure / limit))`. For an unstable loop it grows with the radius."""
        loops = self._evaluator.nominal_loops(controllers)
        with np.errstate(all="ignore"):
            excess = np.log(np.column_stack(_figures(loops)) / self.of_search)
        unstable = _UNSTABLE + loops.figure("spectral_radius")
        return np.where(loops.unstable, unstable, np.maximum(excess, 0).sum(axis=1))

    def record(self, controller: Any, dt: float) -> tuple[Safeguard, ...]:
        """In the units that users read."""
        loop = self._evaluator.nominal_loops([controller])
        values = np.where(loop.unstable, np.inf, np.ravel(_figures(loop)))
        peaks, noise_gains, time_constants = np.array([self.limits, values, self._baseline]).T
        rows = {
            "disk margin": np.where(peaks < 0.5 / _ROUNDING, 1 / peaks, 0),
            "noise gain": noise_gains,
            "slowest time constant": np.where(
                time_constants < 0.5 / _ROUNDING, time_constants * dt, np.inf
            ),
        }
        found = (Safeguard(name, *row.tolist()) for name, row in rows.items())
        return tuple(each for each in found if math.isfinite(each.limit))
