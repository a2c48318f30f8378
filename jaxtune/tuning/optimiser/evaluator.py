"""What the optimiser simulates on: a budget, and a journal that lets it resume."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, joined
from jaxtune.engine.simulator import LoopRequest
from jaxtune.problem.base import linear_loop_of, measures_of
from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser.journal import Journal, SequentialTest, request_digest

# What a gradient counts as in the budget, as it takes about as long as this many simulations.
GRADIENT_PRICE = 10


class Scores(NamedTuple):
    """How controllers did on plants. The last axis is the plant."""

    costs: Float[np.ndarray, "*controllers plants"]
    unstable: Bool[np.ndarray, "*controllers plants"]
    mandatory: Float[np.ndarray, "*controllers plants"]  # the worst such ratio, or -inf

    @staticmethod
    def none(*controllers: int) -> "Scores":
        empty = np.empty((*controllers, 0))
        return Scores(empty, empty > 0, empty)

    @property
    def stable_costs(self) -> Float[np.ndarray, "*controllers plants"]:
        return np.where(self.unstable, np.inf, self.costs)

    def at(self, *index: Any) -> "Scores":
        return Scores(*(each[index] for each in self))

    def then(self, other: "Scores") -> "Scores":
        return Scores(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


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
        loop = linear_loop_of(runner.problem)
        self.price_of_loop = int(loop is not None and loop.needs_ends)
        self.stability_is_free = loop is not None and not loop.needs_ends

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

    def scores(
        self,
        controllers: Sequence[Any],
        plants: Any,
        stream: Stream = Stream.SELECTION,
        stability: bool = True,
    ) -> Scores:
        picks, shape = _every_pair(len(controllers), plants), (len(controllers), len(plants))
        found = self._simulated(controllers, picks, stream, loop=LoopRequest(stability))
        mandatory = found.measures.max(axis=1, initial=-np.inf)
        return Scores(*(a.reshape(shape) for a in (found.costs, found.unstable, mandatory)))

    def nominal_loops(self, controllers: Sequence[Any]) -> Samples:
        """Their figures. This takes a simulation only where the plant is nonlinear."""
        picks = _every_pair(len(controllers), [0])
        request = LoopRequest(stability=True, margins=math.inf, poles=True, without_costs=True)
        return self._simulated(
            controllers,
            picks,
            Stream.SELECTION,
            price=self.price_of_loop,
            only_nominal=True,
            loop=request,
        )

    def disk_margins(
        self, controllers: Sequence[Any], plants: Any
    ) -> Float[np.ndarray, "controllers plants"]:
        loop = LoopRequest(stability=True, margins=math.inf, without_costs=True)
        picks = _every_pair(len(controllers), plants)
        found = self._simulated(
            controllers, picks, Stream.SELECTION, price=self.price_of_loop, loop=loop
        )
        return found.figure("disk_margin").reshape(len(controllers), len(plants))

    def instability(
        self, controllers: Sequence[Any], plants: Any
    ) -> Bool[np.ndarray, "controllers plants"]:
        """This too takes simulations only where the plant is nonlinear."""
        picks, loop = _every_pair(len(controllers), plants), LoopRequest(True, without_costs=True)
        found = self._simulated(
            controllers, picks, Stream.SELECTION, price=self.price_of_loop, loop=loop
        )
        return found.unstable.reshape(len(controllers), len(plants))

    def begin_test(self, controller: Any) -> SequentialTest:
        return self.journal.begin_test(controller)

    def test(self, controller: Any, plants: Any, stream: Stream) -> Samples:
        if stream == Stream.SEQUENTIAL:  # they are spent even if the test is interrupted
            self.journal.tested_plants = max(self.journal.tested_plants, int(max(plants)) + 1)
        loop = LoopRequest(stability=True, margins=math.inf)
        return self._simulated([controller], _every_pair(1, plants), stream, keep=True, loop=loop)

    def cost_gradients(self, controllers: Sequence[Any], plants: Any) -> Samples:
        picks = _every_pair(len(controllers), plants)
        return self._simulated(
            controllers,
            picks,
            Stream.SELECTION,
            keep=True,
            price=GRADIENT_PRICE,
            cost_gradients=True,
        )

    def _simulated(
        self,
        controllers: Sequence[Any],
        picks: Int[np.ndarray, "samples 2"],
        stream: Stream,
        keep: bool = False,
        price: int = 1,
        **what: Any,
    ) -> Samples:
        """Unless the search must `keep` the measures, they give way to the mandatory ratios.

        Samples that it keeps may end in a certificate, so only the others have a loose tolerance.
        """
        request = request_digest(list(controllers), picks, int(stream), what)
        parts = self.journal.replay(request, len(picks))
        new: list[Samples] = []

        def record_new() -> None:
            while new:
                part = new.pop(0)
                parts.append(part if keep else part._replace(measures=self._mandatory(part)))
                self.journal.record(request, parts[-1])

        def after_each() -> None:
            record_new()
            self._after_each()

        if len(rest := picks[sum(part.size for part in parts) :]):
            try:
                self.runner.trials(
                    controllers,
                    rest,
                    self.seed,
                    stream,
                    parts=new,
                    after_each=after_each,
                    for_search=not keep,
                    **what,
                )
            finally:
                record_new()  # the samples before a crash
        found = joined(parts)
        self.used += price * found.size
        self.failures += found.failures * bool(price)
        return found

    def _mandatory(self, samples: Samples) -> Float[np.ndarray, "n mandatory"]:
        pairs = zip(measures_of(self.runner.problem) or (), samples.measures.T, strict=False)
        ratios = [measure.ratio(values) for measure, values in pairs if measure.mandatory]
        return np.reshape(ratios, (len(ratios), samples.size)).T


def _every_pair(controllers: int, plants: Any) -> Int[np.ndarray, "samples 2"]:
    rows = np.repeat(np.arange(controllers), len(plants))
    return np.column_stack([rows, np.tile(np.asarray(plants, int), controllers)])
