"""Comparing controllers on common plants, and dropping the worse ones early."""

import math
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxtune.results.certificate import Candidate, quantile
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator

_KEPT_SHARE = 1 / 3


@dataclass(eq=False)
class Entry:
    """A candidate, and its costs on the first plants of the race."""

    candidate: Candidate
    costs: Float[np.ndarray, " plants"] = field(default_factory=lambda: np.empty(0))

    def score(self, risk: float, plants: int | None = None) -> tuple[float, int, float]:
        """Lower is better. The later parts tell apart those whose quantile is infinite."""
        costs = self.costs[:plants]
        finite = costs[np.isfinite(costs)]
        middle = float(np.median(finite)) if len(finite) else math.inf
        return float(quantile(costs, risk)), len(costs) - len(finite), middle


class Race:
    """The plants on which the search compares controllers, and the best that it has seen."""

    def __init__(self, evaluator: BudgetedEvaluator, risk: float, size: int) -> None:
        self.evaluator, self.risk, self.size = evaluator, risk, size
        self.finishers: list[Entry] = []  # those tried on every plant, best first
        self.history: list[tuple[int, float]] = []

    def price(self, count: int) -> int:
        """Of a race of this many new controllers."""
        stages = self._stages(count)
        earlier = [0, *(plants for _, plants in stages)]
        return sum(
            kept * (plants - done) for (kept, plants), done in zip(stages, earlier, strict=False)
        )

    def run(self, entries: list[Entry]) -> list[Entry]:
        """All of them, best first. The winner has been tried on every plant."""
        for kept, plants in self._stages(len(entries)):
            entries = self.ranked(entries[:kept], plants) + entries[kept:]
        return entries

    def ranked(self, entries: list[Entry], plants: int) -> list[Entry]:
        for done in sorted({len(e.costs) for e in entries if len(e.costs) < plants}):
            group = [entry for entry in entries if len(entry.costs) == done]
            costs = self.evaluator.costs(
                [e.candidate.controller for e in group], range(done, plants)
            )
            for entry, new in zip(group, costs, strict=True):
                entry.costs = np.concatenate([entry.costs, new])
        if plants == self.size:
            self.finishers += [entry for entry in entries if entry not in self.finishers]
            self.finishers.sort(key=lambda entry: entry.score(self.risk))
            self.history.append((self.evaluator.used, self.finishers[0].score(self.risk)[0]))
        return sorted(entries, key=lambda entry: entry.score(self.risk, plants))

    def _stages(self, count: int) -> list[tuple[int, int]]:
        """How many controllers go on, and to how many plants. Each stage costs about the same."""
        stages, plants = [], max(2, 2 * self.size // count)
        while plants < self.size and count > 2:
            stages.append((count, plants))
            count, plants = math.ceil(count * _KEPT_SHARE), round(plants / _KEPT_SHARE)
        return [*stages, (count, self.size)]
