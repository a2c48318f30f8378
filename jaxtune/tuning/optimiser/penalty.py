"""Stability and the safeguards as a penalty, for gradient descents. Of one loop it is

    weight * spectral radius                                 if it is unstable
    weight * sum max(0, log(figure / limit) + reach)^2       over the safeguards, if not

It is summed over the operating points, so that each local model has its own slope.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.base.leaves import in_precision, item
from jaxtune.base.streams import Stream
from jaxtune.problem.kernel import Kernel, LinearLoop
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator
from jaxtune.tuning.optimiser.safeguards import LoopFigures, Safeguards

_WEIGHT = 3.0
_WEIGHT_OF_FLEET = 0.1
_REACH = 0.04  # it begins this far inside a limit, so that a descent comes to rest within it
_PLANTS_A_STEP = 48  # that are tested for stability, where that takes no simulation
_NO_LIMITS = np.full(len(LoopFigures._fields), np.inf)


class Penalty:
    def __init__(
        self, evaluator: BudgetedEvaluator, loop: LinearLoop, safeguards: Safeguards | None
    ) -> None:
        self._evaluator, self._safeguards = evaluator, safeguards
        self._has_multiloop = bool(safeguards and np.isfinite(safeguards.limits.multiloop_peak))
        self._nominal_plant, self._plants_tested = item(loop.nominal_plants, 0), 0

    def gradients(self, controllers: list[Any]) -> Float[np.ndarray, "controllers numbers"]:
        """Of the nominal loop's penalty, and of that of a fresh plant which is unstable."""
        controllers = [in_precision(each, "float64") for each in controllers]
        numbers = sum(
            leaf.size for leaf in jax.tree.leaves(eqx.filter(controllers[0], eqx.is_inexact_array))
        )
        found = np.zeros((len(controllers), numbers))
        if self._safeguards is not None:
            limits = np.array(self._safeguards.of_search)
            found += [_WEIGHT * self._of(self._nominal_plant, each, limits) for each in controllers]
            if (guard := self._safeguards.worst_plant) is not None:
                place, evaluator = (guard.weak or [guard.weakest_of_baseline])[:1], self._evaluator
                plant = item(
                    evaluator.runner.plants_at(evaluator.seed, Stream.SELECTION, np.array(place)), 0
                )
                limits = np.array(LoopFigures(1 / guard.limit))
                found += [_WEIGHT * self._of(plant, each, limits) for each in controllers]
        for index, plant in self._unstable_plants(controllers).items():
            found[index] += _WEIGHT_OF_FLEET * self._of(plant, controllers[index], _NO_LIMITS)
        return found

    def _unstable_plants(self, controllers: list[Any]) -> dict[int, PyTree]:
        """One for each controller that has any."""
        evaluator = self._evaluator
        if evaluator.price_of_loop:
            return {}
        plants = self._plants_tested + np.arange(_PLANTS_A_STEP)
        self._plants_tested += _PLANTS_A_STEP
        unstable = evaluator.instability(controllers, plants)
        if not len(rows := np.flatnonzero(unstable.any(axis=1))):
            return {}
        chosen = plants[unstable[rows].argmax(axis=1)]
        drawn = evaluator.runner.plants_at(evaluator.seed, Stream.SELECTION, chosen)
        return {row: item(drawn, place) for place, row in enumerate(rows.tolist())}

    def _of(self, plant: PyTree, controller: PyTree, limits: np.ndarray) -> np.ndarray:
        found = self._evaluator.runner.apply(
            _gradient, plant, controller, limits, self._has_multiloop
        )
        flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found)])
        return np.nan_to_num(flat, posinf=0, neginf=0)


def _gradient(
    kernel: Kernel,
    plant: PyTree,
    controller: PyTree,
    limits: Float[Array, " 4"],
    has_multiloop: bool,
) -> PyTree:
    def penalty(controller: PyTree) -> Float[Array, ""]:
        margins, multiloop = kernel.margins_at_points(plant, controller, has_multiloop)
        stable = jnp.isfinite(margins.noise_gain)
        noise_gain = jnp.where(stable, margins.noise_gain, 1)
        multiloop = margins.disk_margin if multiloop is None else multiloop
        figures = LoopFigures.of(
            margins.disk_margin, noise_gain, margins.spectral_radius, multiloop
        )
        excess = jnp.log(jnp.stack(figures, axis=1)) - jnp.log(limits) + _REACH
        each = jnp.sum(jnp.maximum(excess, 0) ** 2, axis=1)
        return jnp.sum(jnp.where(stable, each, margins.spectral_radius))

    return eqx.filter_grad(penalty)(controller)
