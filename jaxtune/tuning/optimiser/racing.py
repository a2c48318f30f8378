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
    ) -> None:
        self.evaluator, self.priorities, self.safeguards = evaluator, priorities, safeguards
        self.risk, self.size = priorities.risk, size
        self.baseline: Entry | None = None
        self.finishers: list[Entry] = []  # those tried on every plant, best first
        self.history: list[tuple[int, float]] = []

    def standing(self, entry: Entry, plants: int | None = None) -> Standing:
        first = slice(plants or entry.plants)
        baseline = None if self.baseline is None else self.baseline.scores.at(first)
        return self.priorities.standing(entry.scores.at(first), entry.violation or 0.0, baseline)

    def violations(self, controllers: Sequence[Any]) -> Float[np.ndarray, " controllers"]:
        if self.safeguards is None or not controllers:
            return np.zeros(len(controllers))
        return self.safeguards.violations(controllers)

    @property
    def price_of_violation(self) -> int:
        return 0 if self.safeguards is None else self.evaluator.price_of_loop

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
            self.finishers += [entry for entry in entries if entry not in self.finishers]
            self.finishers.sort(key=self.standing)
            self.history.append((self.evaluator.used, self.standing(self.finishers[0]).level))
        return sorted(entries, key=lambda entry: self.standing(entry, plants))

    def _stages(self, count: int) -> list[tuple[int, int]]:
        """How many controllers go on, and to how many plants. Each stage costs about the same."""
        stages, plants = [], max(2, 2 * self.size // count)
        while plants < self.size and count > 2:
            stages.append((count, plants))
            count, plants = math.ceil(count * _KEPT_SHARE), round(plants / _KEPT_SHARE)
        return [*stages, (count, self.size)]
