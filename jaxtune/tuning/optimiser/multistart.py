"""Gradient descents from several starts side by side, of which the best go on."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxtune.base.leaves import in_precision, item, numbers_of, unpacked, with_numbers
from jaxtune.problem.base import linear_loop_of
from jaxtune.problem.kernel import Kernel
from jaxtune.results.certificate import Candidate
from jaxtune.tuning import descent
from jaxtune.tuning.optimiser.evaluator import GRADIENT_PRICE
from jaxtune.tuning.optimiser.penalty import Penalty
from jaxtune.tuning.optimiser.racing import Entry, Race
from jaxtune.tuning.optimiser.safeguards import Safeguards

LANES = 8
# For each round: the descents, its share of the budget, and the first step's size.
_ROUNDS = ((8, 0.75, 0.4), (2, 0.2, 0.15))
_BLENDS = (0.9999, 0.999, 0.99, 0.9, 0.7, 0.4, 0.1)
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
        # The last round lets the safeguards give way, if the goal still needs that.
        is_guarded = count == LANES or race.standing(race.finishers[0]).is_sound
        controllers = [entry.candidate.controller for entry in starts]
        ends = _walk(
            race, controllers, allowed, steps, rate, race.safeguards if is_guarded else None
        )
        starts = race.run([Entry(Candidate(each, "optimised")) for each in ends])
        starts = _pulled_back(race, starts, reserve) + starts
        donors = list(dict.fromkeys([*starts, race.finishers[0]]))
        if (mixed := _crossed(race, donors, parts, reserve)) is not None:
            starts = race.ranked([Entry(Candidate(mixed, "optimised")), starts[0]], race.size)


def _pulled_back(race: Race, ends: list[Entry], reserve: int) -> list[Entry]:
    """The best blend of the least costly end and a sound controller, if that end is not sound.

    A penalty only discourages, so a descent may leave some plants unstable or a safeguard broken.
    """

    def is_sound(entry: Entry) -> bool:
        return not (race.standing(entry).unstable or entry.violation)

    end = min(ends, key=lambda entry: float(np.median(entry.scores.costs)))
    sound = list(filter(is_sound, race.finishers))
    if not sound or is_sound(end) or race.price(len(_BLENDS)) > race.evaluator.left - reserve:
        return []
    pair = end.candidate.controller, sound[0].candidate.controller

    def blend(share: float) -> Entry:
        numbers = zip(*(numbers_of(each) or () for each in pair), strict=True)
        mixed = [share * a + (1 - share) * b if a.dtype.kind == "f" else a for a, b in numbers]
        return Entry(Candidate(with_numbers(pair[0], mixed), "optimised"))

    blends = [blend(share) for share in _BLENDS]
    best = race.run(blends)[0]
    # It was chosen on few plants. If it fails on the rest, one nearer the sound end may not.
    while not is_sound(best) and race.price(1) <= race.evaluator.left - reserve:
        if not (nearer := blends[blends.index(best) + 1 :]):
            break
        best = race.ranked([nearer[len(nearer) // 2]], race.size)[0]
    return [best] if race.standing(best) < race.standing(ends[0]) else []


def _crossed(race: Race, ends: list[Entry], parts: int, reserve: int) -> Any:
    """The best end, with each local model's weights from whichever descent serves it best.

    Each has local minima of its own, and one descent seldom finds the best for all.
    """
    controllers = [entry.candidate.controller for entry in ends]
    price = parts * len(ends) * (_PLANTS_FOR_CROSSING + race.price_of_violation) + race.price(1)
    if parts < 2 or len(ends) < 2 or price > race.evaluator.left - reserve:
        return None
    best, plants = controllers[0], _near_quantile(race)[:_PLANTS_FOR_CROSSING]
    is_free = race.evaluator.stability_is_free
    for part in range(parts):
        rivals = [best, *(_with_part(best, other, part) for other in controllers[1:])]
        scores = race.evaluator.scores(rivals, plants)
        unstable = (
            race.evaluator.instability(rivals, range(race.size)) if is_free else scores.unstable
        )
        keys = scores.costs.mean(axis=1), race.violations(rivals), unstable.sum(axis=1)
        best = rivals[np.lexsort(keys)[0]]
    return best


def _with_part(controller: Any, donor: Any, part: int) -> Any:
    return jax.tree.map(
        lambda own, other: np.concatenate([own[:part], other[part : part + 1], own[part + 1 :]]),
        controller,
        donor,
    )


def _walk(
    race: Race,
    controllers: list,
    allowed: Callable,
    steps: int,
    rate: float,
    safeguards: Safeguards | None,
) -> list:
    evaluator, count = race.evaluator, len(controllers)
    lanes = np.arange(LANES) % count  # so that one compilation serves any number
    packed = [in_precision(each, "float64") for each in controllers]
    first = evaluator.runner.apply(descent.begin, packed[0])
    starts, state = jax.tree.map(lambda *a: np.stack(a)[lanes], *((each, first) for each in packed))
    plants = _near_quantile(race)
    loop = linear_loop_of(evaluator.runner.problem)
    penalty = None if loop is None else Penalty(evaluator, loop, safeguards)
    for step in range(steps):
        found = evaluator.cost_gradients(controllers, [plants[step % len(plants)]])
        costs = found.costs[lanes, None]
        flat = found.measures
        if penalty is not None:  # the penalty is a share of the cost
            flat = flat + np.abs(found.costs)[:, None] * penalty.gradients(controllers)
        cost_gradients = descent.unflattened(flat[lanes, None], packed[0])
        pace = np.array(step / steps), np.array(rate)
        state, moved = evaluator.runner.apply(
            _advance, (starts, state, costs, cost_gradients), *pace
        )
        controllers = [allowed(unpacked(item(moved, lane))) for lane in range(count)]
    return controllers


def _near_quantile(race: Race) -> np.ndarray:
    """The quantile's gradient is the mean gradient of the plants that cost about as much."""
    order = np.argsort(-race.finishers[0].scores.costs, kind="stable")
    beyond = int(race.risk * len(order))
    return np.random.default_rng(0).permutation(order[beyond // 4 :][: max(2 * beyond, 4)])
