"""How the budget is spent: on starts, on improving the best of them, and on a last comparison."""

from itertools import count
from typing import Any, NamedTuple

import numpy as np

from jaxtune.base.leaves import numbers_of, with_reals_of
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.problem.base import Space
from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser import multistart
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator
from jaxtune.tuning.optimiser.evolution import Turn, evolve
from jaxtune.tuning.optimiser.parametrisations import Box, Parametrisation, kernel_parametrisation
from jaxtune.tuning.optimiser.priorities import Priorities, Standing
from jaxtune.tuning.optimiser.racing import Entry, Race
from jaxtune.tuning.optimiser.safeguards import Safeguards

_FAILURES_IN_POOL = 12  # what a controller that just meets the goal would have
_POOLS_IN_BUDGET = 30
_START_SHARE = 0.1
_FINALISTS = 3
# A descent can end at the edge of stability for the race's plants, and so beyond it for others.
_STABILITY_PLANTS = 1000
_SHARE_FOR_RARE_FAILURES = 0.25  # to compare the finalists with a baseline that seldom fails
_SHARE_FOR_RELAXING = 0.5  # of what is left at the first turn, where a goal may need that
# The starts are all held at once. Each takes about this much room beyond its own numbers.
_MOST_NUMBERS_IN_RACE, _NUMBERS_AN_ENTRY = 2**26, 300
# With more free numbers than these, gradients beat CMA-ES: on a smooth cost, and on a rough one.
_FEW_NUMBERS = {False: 40, True: 120}


class Freedom(NamedTuple):
    """Where the search may go beyond the sampler's draws, and by which method."""

    box: Box | None
    free: int  # numbers of a controller
    descends: bool

    @staticmethod
    def of(runner: Runner, space: Space, like: Any) -> "Freedom":
        box = None if space.bounds is None else Box(space.bounds, like)
        free = sum(leaf.size for leaf in numbers_of(like) or ()) if space.parametrised else 0
        free = free if box is None else int(box.free.sum())
        return Freedom(
            box, free, free > _FEW_NUMBERS[space.rough] and runner.is_differentiable(like)
        )

    def around(self, runner: Runner, controller: Any) -> Parametrisation:
        if self.box is None:
            return kernel_parametrisation(runner, controller)
        return self.box.parametrisation(controller)


def search(
    evaluator: BudgetedEvaluator,
    space: Space,
    baseline: Candidate | None,
    priorities: Priorities,
    safeguards: Safeguards | None,
) -> tuple[Entry, Race]:
    """Spend what is left of the evaluator's budget. The winner's costs are on plants new to it."""
    size = int(np.clip(evaluator.left // _POOLS_IN_BUDGET, 2, _FAILURES_IN_POOL / priorities.risk))
    (first,) = evaluator.draws(1)
    box, free, descends = freedom = Freedom.of(evaluator.runner, space, first.controller)
    if descends:
        evaluator.runner.prepare_slopes(first.controller)
    checks_more = descends and priorities.checks_more_poles and evaluator.stability_is_free
    race = Race(evaluator, priorities, safeguards, size, _STABILITY_PLANTS if checks_more else 0)
    reserve = (_FINALISTS + 1) * size

    if baseline is not None and free:  # or a gain that was typed as 2 could never move
        baseline = baseline._replace(
            controller=with_reals_of(baseline.controller, first.controller)
        )
    race.baseline = None if baseline is None else Entry(baseline)
    incumbent = [] if race.baseline is None else race.ranked([race.baseline], size)
    if priorities.keeps_passes and race.baseline_meets_goal:
        reserve = max(reserve, int(_SHARE_FOR_RARE_FAILURES * evaluator.left))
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
    elif free:
        _evolve_in_turns(race, freedom, starts, reserve)
    return _final(race, incumbent), race


def _evolve_in_turns(race: Race, freedom: Freedom, starts: list[Entry], reserve: int) -> None:
    evaluator = race.evaluator
    for number in count():
        before = evaluator.used
        start, turn = _next_turn(race, starts, number, reserve)
        parametrisation = freedom.around(evaluator.runner, start.candidate.controller)
        evolve(race, parametrisation, start if turn.relaxed else race.finishers[0], turn)
        if evaluator.used == before and turn.reserve == reserve:
            return


def _next_turn(race: Race, starts: list[Entry], number: int, reserve: int) -> tuple[Entry, Turn]:
    """Where a run of CMA-ES starts, and how it goes.

    Even turns go on from the best so far, and odd ones look elsewhere. But while the best misses
    the goal or is unstable, the odd turns let the safeguards give way.
    """
    best, is_odd = race.finishers[0], number % 2 == 1
    standing, wide = race.standing(best), Turn(1.0, reserve, False, race.risk)
    may_need_relaxing = race.safeguards is not None and not standing.is_sound
    if number == 0:
        kept_back = int(_SHARE_FOR_RELAXING * (race.evaluator.left - reserve)) * may_need_relaxing
        return best, wide._replace(reserve=reserve + kept_back)
    if may_need_relaxing if is_odd else standing.violation:
        nearest = min(
            race.finishers, key=lambda e: race.priorities.progress(race.standing(e), True)
        )
        return nearest, wide._replace(relaxed=True, sigma=1.0 if is_odd else 0.3)
    if is_odd:
        return starts[(number + 1) // 2 % len(starts)], wide
    narrow = wide._replace(sigma=0.3)
    loses_passes = any(race.standing(each).passes_less_than_baseline for each in race.finishers)
    if standing.misses_goal and loses_passes:
        # The goal is out of reach, so the search keeps to the plants that can pass.
        failed = np.mean(best.scores.stable_costs > race.priorities.threshold)
        return best, narrow._replace(failing_share=max(race.risk, float(failed)))
    if loses_passes and race.baseline is not None and race.priorities.keeps_passes:
        failed = np.mean(race.baseline.scores.stable_costs > race.priorities.threshold)
        return best, narrow._replace(failing_share=min(race.risk, float(failed)))
    return best, narrow


def _most_within(race: Race, budget: float) -> int:
    entries = max(1, int(budget // 4))
    while entries > 1 and race.price(entries + 1) > budget:
        entries = int(entries * 0.9)
    return entries


def _final(race: Race, incumbent: list[Entry]) -> Entry:
    """On other plants, as the search has fitted itself to the race. The baseline wins a tie."""
    others = [entry for entry in race.finishers if entry not in incumbent]
    while any(race.check_worst_plant(entry) for entry in others[:_FINALISTS]):
        others.sort(key=race.standing)
    finalists = others[:_FINALISTS]
    if finalists and race.standing(finalists[0]).violation:
        # It may prove to miss the goal, or one that keeps the safeguards to meet it.
        surest = min(others, key=lambda entry: race.standing(entry).level)
        keeping = [entry for entry in others if not entry.violation][:1]
        finalists = list(dict.fromkeys([finalists[0], surest, *keeping, *finalists]))[:_FINALISTS]
    for entry in finalists:
        race.check_worst_plant(entry)
    rivals = incumbent + finalists
    plants = range(
        min(
            race.evaluator.left // len(rivals),
            (8 if race.priorities.keeps_passes else 4) * race.size,
        )
    )
    if len(plants) < 2:
        return race.finishers[0]
    controllers = [entry.candidate.controller for entry in rivals]
    scores = race.evaluator.scores(controllers, plants, Stream.VALIDATION)
    baseline = scores.at(0) if incumbent else None
    entries = [Entry(each.candidate, scores.at(i), each.violation) for i, each in enumerate(rivals)]

    def standing(place: int) -> Standing:
        """A plant that was unstable in the race still counts."""
        entry, raced = entries[place], race.standing(rivals[place])
        found = race.priorities.standing(entry.scores, entry.violation or 0.0, baseline)
        return found._replace(unstable=found.unstable + raced.unstable)

    return entries[min(range(len(entries)), key=standing)]
