"""Gradient descents from several starts side by side, of which the best go on."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxtune.leaves import in_precision, item, unpacked
from jaxtune.problem import Kernel
from jaxtune.results.certificate import Candidate
from jaxtune.tuning import descent
from jaxtune.tuning.optimiser.evaluator import GRADIENT_PRICE
from jaxtune.tuning.optimiser.racing import Entry, Race

LANES = 8
# For each round: the descents, its share of the budget, and the first step's size.
_ROUNDS = ((8, 0.75, 0.4), (2, 0.2, 0.15))
_MOST_GUESSES = 1
_PLANTS_FOR_CROSSING = 6


@eqx.filter_jit
def _advance(
    kernel: Kernel, lanes: tuple, done: Array, rate: Array
) -> tuple[descent.Descent, PyTree]:
    def one(lane: tuple) -> tuple[descent.Descent, PyTree]:
        start, state, costs, cost_gradients = lane
        state = descent.descend(kernel, start, state, costs, cost_gradients, done, rate)[0]
        return state, descent.controller_at(kernel, start, state.point)

    return lax.map(one, lanes)


def descend_from(
    race: Race, starts: list[Entry], allowed: Callable[[Any], Any], parts: int, reserve: int
) -> None:
    """`allowed` brings a controller within its bounds. The results go to the race."""
    budget = race.evaluator.left - reserve
    # The guesses resemble each other, so most descents start from draws.
    surplus = [entry for entry in starts if entry.candidate.origin != "drawn"][_MOST_GUESSES:]
    starts = [entry for entry in starts if entry not in surplus] + surplus
    for count, share, rate in _ROUNDS:
        starts = starts[:count]
        spare = min(share * budget, race.evaluator.left - reserve) - race.price(len(starts))
        if (steps := int(spare / (GRADIENT_PRICE * len(starts)))) < 1:
            continue
        ends = _walk(race, [entry.candidate.controller for entry in starts], allowed, steps, rate)
        starts = race.run([Entry(Candidate(each, "optimised")) for each in ends])
        if (mixed := _crossed(race, starts, parts, reserve)) is not None:
            starts = race.ranked([Entry(Candidate(mixed, "optimised")), starts[0]], race.size)


def _crossed(race: Race, ends: list[Entry], parts: int, reserve: int) -> Any:
    """The best end, with each local model's weights from whichever descent serves it best.

    Each has local minima of its own, and one descent seldom finds the best for all.
    """
    controllers = [entry.candidate.controller for entry in ends]
    price = parts * len(ends) * _PLANTS_FOR_CROSSING + race.size
    if parts < 2 or len(ends) < 2 or price > race.evaluator.left - reserve:
        return None
    best, plants = controllers[0], _near_quantile(race)[:_PLANTS_FOR_CROSSING]
    for part in range(parts):
        rivals = [best, *(_with_part(best, other, part) for other in controllers[1:])]
        best = rivals[race.evaluator.costs(rivals, plants).mean(axis=1).argmin()]
    return best


def _with_part(controller: Any, donor: Any, part: int) -> Any:
    return jax.tree.map(
        lambda own, other: np.concatenate([own[:part], other[part : part + 1], own[part + 1 :]]),
        controller,
        donor,
    )


def _walk(race: Race, controllers: list, allowed: Callable, steps: int, rate: float) -> list:
    evaluator, count = race.evaluator, len(controllers)
    lanes = np.arange(LANES) % count  # so that one compilation serves any number
    packed = [in_precision(each, "float64") for each in controllers]
    first = evaluator.runner.apply(descent.begin, packed[0])
    starts, state = jax.tree.map(lambda *a: np.stack(a)[lanes], *((each, first) for each in packed))
    plants = _near_quantile(race)
    for step in range(steps):
        found = evaluator.cost_gradients(controllers, [plants[step % len(plants)]])
        costs = found.costs[lanes, None]
        cost_gradients = descent.unflattened(found.measures[lanes, None], packed[0])
        pace = np.array(step / steps), np.array(rate)
        state, moved = evaluator.runner.apply(
            _advance, (starts, state, costs, cost_gradients), *pace
        )
        controllers = [allowed(unpacked(item(moved, lane))) for lane in range(count)]
    return controllers


def _near_quantile(race: Race) -> np.ndarray:
    """The quantile's gradient is the mean gradient of the plants that cost about as much."""
    order = np.argsort(-race.finishers[0].costs, kind="stable")
    beyond = int(race.risk * len(order))
    return np.random.default_rng(0).permutation(order[beyond // 4 :][: max(2 * beyond, 4)])
