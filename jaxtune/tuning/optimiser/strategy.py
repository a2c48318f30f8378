"""How the budget is spent: on starts, on improving the best of them, and on a last comparison."""

from itertools import count

import numpy as np

from jaxtune.engine.samples import Stream
from jaxtune.leaves import numbers_of, with_reals_of
from jaxtune.problem import Space
from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser import multistart
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator
from jaxtune.tuning.optimiser.evolution import evolve
from jaxtune.tuning.optimiser.parametrisations import Box, kernel_parametrisation
from jaxtune.tuning.optimiser.racing import Entry, Race

_FAILURES_IN_POOL = 12  # what a controller that just meets the goal would have
_POOLS_IN_BUDGET = 30
_START_SHARE = 0.1
_FINALISTS = 3
# The starts are all held at once. Each takes about this much room beyond its own numbers.
_MOST_NUMBERS_IN_RACE, _NUMBERS_AN_ENTRY = 2**26, 300
# With more free numbers than these, gradients beat CMA-ES: on a smooth cost, and on a rough one.
_FEW_NUMBERS = {False: 40, True: 120}


def search(
    evaluator: BudgetedEvaluator, space: Space, baseline: Candidate | None, risk: float
) -> tuple[Entry, Race]:
    """Spend what is left of the evaluator's budget. The winner's costs are on plants new to it."""
    size = int(np.clip(evaluator.left // _POOLS_IN_BUDGET, 2, _FAILURES_IN_POOL / risk))
    race, reserve = Race(evaluator, risk, size), (_FINALISTS + 1) * size
    (first,) = evaluator.draws(1)
    box = None if space.bounds is None else Box(space.bounds, first.controller)
    free = (
        sum(leaf.size for leaf in numbers_of(first.controller) or ()) if space.parametrised else 0
    )
    free = free if box is None else int(box.free.sum())
    descends = free > _FEW_NUMBERS[space.rough] and evaluator.runner.is_differentiable(
        first.controller
    )
    if descends:
        evaluator.runner.prepare_slopes(first.controller)

    if baseline is not None and free:  # or a gain that was typed as 2 could never move
        baseline = baseline._replace(
            controller=with_reals_of(baseline.controller, first.controller)
        )
    incumbent = [] if baseline is None else race.ranked([Entry(baseline)], size)
    given = [*(Candidate(each, "guessed") for each in space.guesses), first]
    spare = (evaluator.left - reserve) * (_START_SHARE if free else 1)
    entries = _most_within(race, max(spare, min(race.price(len(given)), evaluator.left - reserve)))
    numbers = sum(leaf.size for leaf in numbers_of(first.controller) or ())
    entries = min(entries, max(len(given), _MOST_NUMBERS_IN_RACE // (numbers + _NUMBERS_AN_ENTRY)))
    candidates = (given + evaluator.draws(max(0, entries - len(given))))[:entries]
    starts = race.run(incumbent + [Entry(candidate) for candidate in candidates])

    if descends:
        allowed = box.clipped if box else lambda each: each
        multistart.descend_from(race, starts, allowed, space.parts, reserve)
    for turn in count() if free and not descends else ():
        # Odd turns look elsewhere, and even ones go on from the best so far.
        start = starts[(turn + 1) // 2 % len(starts)] if turn % 2 else race.finishers[0]
        controller, before = start.candidate.controller, evaluator.used
        parametrisation = (
            box.parametrisation(controller)
            if box
            else kernel_parametrisation(evaluator.runner, controller)
        )
        evolve(
            race, parametrisation, race.finishers[0], 1.0 if turn % 2 or not turn else 0.3, reserve
        )
        if evaluator.used == before:
            break
    return _final(race, incumbent), race


def _most_within(race: Race, budget: float) -> int:
    entries = max(1, int(budget // 4))
    while entries > 1 and race.price(entries + 1) > budget:
        entries = int(entries * 0.9)
    return entries


def _final(race: Race, incumbent: list[Entry]) -> Entry:
    """On other plants, as the search has fitted itself to the race. The baseline wins a tie."""
    rivals = incumbent + [entry for entry in race.finishers if entry not in incumbent][:_FINALISTS]
    plants = range(min(race.evaluator.left // len(rivals), 4 * race.size))
    if len(plants) < 2:
        return race.finishers[0]
    costs = race.evaluator.costs(
        [entry.candidate.controller for entry in rivals], plants, Stream.VALIDATION
    )
    entries = map(Entry, (entry.candidate for entry in rivals), costs)
    return min(entries, key=lambda entry: entry.score(race.risk))
