"""Comparing controllers on common plants, and dropping the worse ones early."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator, Scores
from jaxtune.tuning.optimiser.priorities import Priorities, Standing
from jaxtune.tuning.optimiser.safeguards import Safeguards

_KEPT_SHARE = 1 / 3


@dataclass(eq=False)
class Entry:
    """A candidate, and how it did on the first plants of the race."""

    candidate: Candidate
    scores: Scores = field(default_factory=Scores.none)
    violation: float | None = None  # of the safeguards, once that is known
    unstable_elsewhere: int = 0  # too many, of the race's `stability_plants`

    @property
    def plants(self) -> int:
        return len(self.scores.costs)


class Race:
    """The plants on which the search compares controllers, and the best that it has seen."""

    def __init__(
        self,
        evaluator: BudgetedEvaluator,
        priorities: Priorities,
        safeguards: Safeguards | None,
        size: int,
        stability_plants: int = 0,
    ) -> None:
        """A finisher is tested for stability alone on `stability_plants` more plants."""
        self.evaluator, self.priorities, self.safeguards = evaluator, priorities, safeguards
        self.risk, self.size, self.stability_plants = priorities.risk, size, stability_plants
        self.baseline: Entry | None = None
        self.finishers: list[Entry] = []  # those tried on every plant, best first
        self._finished: list[tuple[int, list[Entry]]] = []  # with the simulations until then

    def standing(self, entry: Entry, plants: int | None = None) -> Standing:
        first = slice(plants or entry.plants)
        baseline = None if self.baseline is None else self.baseline.scores.at(first)
        found = self.priorities.standing(entry.scores.at(first), entry.violation or 0.0, baseline)
        return found._replace(unstable=found.unstable + entry.unstable_elsewhere)

    def violations(self, controllers: Sequence[Any]) -> Float[np.ndarray, " controllers"]:
        if self.safeguards is None or not controllers:
            return np.zeros(len(controllers))
        return self.safeguards.violations(controllers)

    @property
    def baseline_meets_goal(self) -> bool:
        has_goal = self.priorities.threshold is not None
        return (
            has_goal and self.baseline is not None and not self.standing(self.baseline).misses_goal
        )

    @property
    def price_of_violation(self) -> int:
        return (
            0
            if self.safeguards is None
            else self.evaluator.price_of_loop * self.safeguards.loops_for_each
        )

    def price(self, count: int) -> int:
        """Of a race of this many new controllers."""
        stages = self._stages(count)
        earlier = [0, *(plants for _, plants in stages)]
        return count * self.price_of_violation + sum(
            kept * (plants - done) for (kept, plants), done in zip(stages, earlier, strict=False)
        )

    def run(self, entries: list[Entry]) -> list[Entry]:
        """All of them, best first. The winner has been tried on every plant."""
        for kept, plants in self._stages(len(entries)):
            entries = self.ranked(entries[:kept], plants) + entries[kept:]
        return entries

    def ranked(self, entries: list[Entry], plants: int) -> list[Entry]:
        unknown = [entry for entry in entries if entry.violation is None]
        violations = self.violations([entry.candidate.controller for entry in unknown])
        for entry, violation in zip(unknown, violations.tolist(), strict=True):
            entry.violation = violation
        for done in sorted({entry.plants for entry in entries if entry.plants < plants}):
            group = [entry for entry in entries if entry.plants == done]
            controllers = [entry.candidate.controller for entry in group]
            scores = self.evaluator.scores(controllers, range(done, plants))
            for index, entry in enumerate(group):
                entry.scores = entry.scores.then(scores.at(index))
        if plants == self.size:
            new = [entry for entry in entries if entry not in self.finishers]
            self._test_stability(new)
            self.finishers += new
            self._sort_finishers()
            self._finished.append((self.evaluator.used, entries))
        return sorted(entries, key=lambda entry: self.standing(entry, plants))

    @property
    def history(self) -> list[tuple[int, float]]:
        """The least level so far, of the controllers that are as safe as the best."""
        found, least, best = [], math.inf, self.standing(self.finishers[0])
        for used, entries in self._finished:
            for own in map(self.standing, entries):
                if own.unstable <= best.unstable and own.violation <= best.violation:
                    least = min(least, own.level)
            found.append((used, least))
        return found

    def check_worst_plant(self, entry: Entry) -> bool:
        """Whether that safeguard has now set it back."""
        if self.safeguards is None or self.safeguards.worst_plant is None:
            return False
        before = entry.violation or 0.0
        found = self.safeguards.worst_plant.on_all_plants(entry.candidate.controller)
        entry.violation = max(before, found)
        return found > before

    def _test_stability(self, entries: list[Entry]) -> None:
        if entries and self.stability_plants:
            controllers = [entry.candidate.controller for entry in entries]
            plants = range(self.size, self.size + self.stability_plants)
            found = self.evaluator.instability(controllers, plants)
            for entry, unstable in zip(entries, found, strict=True):
                entry.unstable_elsewhere = self.priorities.too_many(unstable)

    def _sort_finishers(self) -> None:
        self.finishers.sort(key=self.standing)
        while self.check_worst_plant(self.finishers[0]):
            self.finishers.sort(key=self.standing)

    def safeguards_in_the_way(self) -> tuple[str, ...]:
        """Those broken by the controller of least cost, if another was preferred to it."""
        cheapest = min(self.finishers, key=lambda entry: self.standing(entry).level)
        if self.safeguards is None or cheapest is self.finishers[0]:
            return ()
        return self.safeguards.broken_by(cheapest.candidate.controller)

    def _stages(self, count: int) -> list[tuple[int, int]]:
        """How many controllers go on, and to how many plants. Each stage costs about the same."""
        stages, plants = [], max(2, 2 * self.size // count)
        while plants < self.size and count > 2:
            stages.append((count, plants))
            count, plants = math.ceil(count * _KEPT_SHARE), round(plants / _KEPT_SHARE)
        return [*stages, (count, self.size)]
