"""What the optimiser simulates on: a budget, and a journal that lets it resume."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, Stream, joined
from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser.journal import Journal, SequentialTest, request_digest

# What a gradient counts as in the budget, as it takes about as long as this many simulations.
GRADIENT_PRICE = 10


class BudgetedEvaluator:
    def __init__(
        self,
        runner: Runner,
        seed: int,
        budget: int,
        journal: Journal,
        after_each: Callable[[], None],
    ) -> None:
        self.runner, self.seed, self.budget = runner, seed, budget
        self.used = self.failures = self._drawn = 0
        self.journal, self._after_each = journal, after_each

    @property
    def left(self) -> int:
        return self.budget - self.used

    def draws(self, count: int) -> list[Candidate]:
        """The next controllers from the problem's sampler."""
        first, self._drawn = self._drawn, self._drawn + count
        controllers = self.runner.controllers(self.seed, first, count)
        return [Candidate(each, "drawn", first + i) for i, each in enumerate(controllers)]

    def nominal_costs(self, controllers: Sequence[Any]) -> Float[np.ndarray, " controllers"]:
        picks = _every_pair(len(controllers), [0])
        return self._simulated(
            controllers, picks, Stream.SELECTION, only_nominal=True
        ).nominal_costs

    def costs(
        self, controllers: Sequence[Any], plants: Any, stream: Stream = Stream.SELECTION
    ) -> Float[np.ndarray, "controllers plants"]:
        found = self._simulated(controllers, _every_pair(len(controllers), plants), stream)
        return found.costs.reshape(len(controllers), len(plants))

    def begin_test(self, controller: Any) -> SequentialTest:
        return self.journal.begin_test(controller)

    def test(self, controller: Any, plants: Any, stream: Stream) -> Samples:
        if stream == Stream.SEQUENTIAL:  # they are spent even if the test is interrupted
            self.journal.tested_plants = max(self.journal.tested_plants, int(max(plants)) + 1)
        return self._simulated([controller], _every_pair(1, plants), stream, keep=True)

    def cost_gradients(self, controllers: Sequence[Any], plants: Any) -> Samples:
        picks = _every_pair(len(controllers), plants)
        self.used += (GRADIENT_PRICE - 1) * len(picks)
        return self._simulated(controllers, picks, Stream.SELECTION, keep=True, cost_gradients=True)

    def _simulated(
        self,
        controllers: Sequence[Any],
        picks: Int[np.ndarray, "samples 2"],
        stream: Stream,
        keep: bool = False,
        **what: Any,
    ) -> Samples:
        """The journal has the measures only where the search must `keep` them."""
        request = request_digest(list(controllers), picks, int(stream), what)
        parts = self.journal.replay(request, len(picks))
        new: list[Samples] = []

        def record_new() -> None:
            while new:
                part = new.pop(0)
                parts.append(part._replace(measures=part.measures[:, : None if keep else 0]))
                self.journal.record(request, parts[-1])

        def after_each() -> None:
            record_new()
            self._after_each()

        if len(rest := picks[sum(part.size for part in parts) :]):
            try:
                self.runner.trials(
                    controllers, rest, self.seed, stream, parts=new, after_each=after_each, **what
                )
            finally:
                record_new()  # the samples before a crash
        found = joined(parts)
        self.used, self.failures = self.used + found.size, self.failures + found.failures
        return found


def _every_pair(controllers: int, plants: Any) -> Int[np.ndarray, "samples 2"]:
    rows = np.repeat(np.arange(controllers), len(plants))
    return np.column_stack([rows, np.tile(np.asarray(plants, int), controllers)])
