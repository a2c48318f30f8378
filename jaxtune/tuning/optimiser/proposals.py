"""The candidates that `stop_early` tests, for as few simulations as may be."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from jaxtune.base.leaves import with_reals_of
from jaxtune.base.streams import Stream
from jaxtune.problem.base import Space
from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser import strategy
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator, Scores
from jaxtune.tuning.optimiser.evolution import EvolutionStrategy
from jaxtune.tuning.optimiser.priorities import Priorities, is_clearly_better
from jaxtune.tuning.optimiser.safeguards import Safeguards
from jaxtune.tuning.optimiser.strategy import Freedom

_HARD_PLANTS = 5
_PATIENCE = 20  # generations that gain less than the share below
_LEAST_GAIN = 2e-3
_GUARDED_RUNS = 3  # of CMA-ES, before every other run lets the safeguards give way
_FIRST_DRAWS = 32
_LEAST_SEARCH = 400


class Proposals:
    def __init__(
        self,
        evaluator: BudgetedEvaluator,
        space: Space,
        priorities: Priorities,
        safeguards: Safeguards | None,
    ) -> None:
        self._evaluator, self._space = evaluator, space
        self._priorities, self._safeguards = priorities, safeguards
        self._hard: list[tuple[Stream, int]] = []  # plants that candidates failed on, latest first

    def note_failure(self, stream: Stream, plant: int) -> None:
        self._hard = [(stream, plant), *self._hard][:_HARD_PLANTS]

    def candidates(self, baseline: Candidate | None) -> Iterator[Candidate]:
        """The baseline is the first. Each failure must be noted before the next is asked for."""
        (first,) = self._evaluator.draws(1)
        start = baseline or first
        yield start
        freedom = Freedom.of(self._evaluator.runner, self._space, first.controller)
        if freedom.free and not freedom.descends:
            start = start._replace(controller=with_reals_of(start.controller, first.controller))
            yield from self._evolved(freedom, start)
        yield from self._drawn_or_descended(baseline, freedom.descends)

    def _evolved(self, freedom: Freedom, start: Candidate) -> Iterator[Candidate]:
        """CMA-ES on the hard plants. A controller is proposed as soon as it passes on them all."""
        evaluator, best = self._evaluator, start.controller
        population = 4 + 2 * math.ceil(math.log(freedom.free + 1))
        for run in count():
            relaxed = run >= _GUARDED_RUNS and run % 2 == 1
            # Every third run starts afresh, in case the others are caught in one valley.
            origin = start.controller if run % 3 == 2 else best
            parametrisation = freedom.around(evaluator.runner, origin)
            search = EvolutionStrategy(parametrisation, 1.0, population, [evaluator.seed, run])
            least, stalled = None, 0
            while stalled < _PATIENCE and not search.has_converged:
                if evaluator.left <= population * (_HARD_PLANTS + 1):
                    return
                controllers = search.ask()
                order, key, passes = self._ranked(controllers, relaxed)
                search.tell(order)
                stalled += 1
                if least is None or is_clearly_better(key, least, _LEAST_GAIN):
                    least, stalled, best = key, 0, controllers[order[0]]
                if passes:
                    yield Candidate(controllers[order[0]], "optimised")
                    least = None  # the hard plants have changed
            # The goal allows some plants to fail, and one of these may be beyond any controller.
            self._hard = self._hard[1:] or [(Stream.VALIDATION, run)]

    def _ranked(self, controllers: list, relaxed: bool) -> tuple[list[int], tuple, bool]:
        """Their order; and the best one's key, and whether it passed on every hard plant."""
        size, threshold = len(controllers), self._priorities.threshold
        scores, none = [Scores.none()] * size, Scores.none()
        violations = (
            self._safeguards.violations(controllers) if self._safeguards else np.zeros(size)
        )

        def key(index: int) -> tuple[float, ...]:
            return self._priorities.on_hard_plants(scores[index], none, violations[index], relaxed)

        def has_passed(index: int) -> bool:
            return bool(np.all(scores[index].stable_costs <= threshold))

        order = sorted(range(size), key=key)
        # One is simulated even if all break a safeguard, so that the budget always comes to an end.
        going_on = [index for index in order if relaxed or not violations[index]] or order[:1]
        for stream, plant in self._hard:
            found = self._evaluator.scores([controllers[i] for i in going_on], [plant], stream)
            for row, index in enumerate(going_on):
                scores[index] = scores[index].then(found.at(row))
            order[: len(going_on)] = going_on = sorted(going_on, key=key)
            going_on = going_on[: max(2, math.ceil(len(going_on) / 2))]
        best = order[0]
        return order, key(best), has_passed(best) and (relaxed or not violations[best])

    def _drawn_or_descended(
        self, baseline: Candidate | None, descends: bool
    ) -> Iterator[Candidate]:
        """Each round spends on new ones about as much as has been spent in all."""
        evaluator = self._evaluator
        waiting: list[tuple[float, Candidate]] = []
        has_drawn = False
        while evaluator.left > 0:
            effort, whole = max(_FIRST_DRAWS, evaluator.used // 2), evaluator.budget
            if has_drawn and descends and evaluator.left > 2 * _LEAST_SEARCH:
                allowance = min(max(_LEAST_SEARCH, 2 * evaluator.used), evaluator.left // 2)
                evaluator.budget = evaluator.used + allowance
                stricter = self._priorities._replace(risk=self._priorities.risk / 4)
                found, _ = strategy.search(
                    evaluator, self._space, baseline, stricter, self._safeguards
                )
                evaluator.budget, baseline = whole, found.candidate
                yield baseline
                continue
            new, has_drawn = evaluator.draws(max(1, min(effort, evaluator.left // 3))), True
            costs = evaluator.nominal_costs([each.controller for each in new])
            is_allowed = np.ones(len(new), bool)
            if self._safeguards and evaluator.left > evaluator.used:  # for half of the budget
                is_allowed = self._safeguards.violations([each.controller for each in new]) == 0
            waiting += [(costs[index], new[index]) for index in np.flatnonzero(is_allowed)]
            waiting.sort(key=lambda pair: pair[0])
            before = evaluator.used
            while waiting and evaluator.used - before < effort / 4:
                yield waiting.pop(0)[1]
