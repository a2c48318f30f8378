"""What the optimiser simulates on: a budget, and a journal that lets it resume.

The search depends only on its seed and on what its simulations gave. So to resume, it runs again
from the start and reads those results from the journal.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples, Stream, joined
from jaxtune.tuning.certificate import Candidate

# What a gradient counts as in the budget, as it takes about as long as this many simulations.
GRADIENT_PRICE = 10


class Bench:
    def __init__(
        self,
        runner: Runner,
        seed: int,
        budget: int,
        journal: Float[np.ndarray, " numbers"],
        after_each: Callable[[], None],
    ) -> None:
        self.runner, self.seed, self.budget = runner, seed, budget
        self.used = self.failures = self._drawn = 0
        self._after_each, self._unread = after_each, journal
        self._written: list[np.ndarray] = [journal]
        self._parts: list[Samples] = []
        self._keep = False

    @property
    def left(self) -> int:
        return self.budget - self.used

    def journal(self) -> Float[np.ndarray, " numbers"]:
        return np.concatenate([*self._written, *map(_entry, self._new())])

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

    def test(self, controller: Any, plants: Any, stream: Stream) -> Samples:
        return self._simulated([controller], _every_pair(1, plants), stream, keep=True)

    def slopes(self, controllers: Sequence[Any], plants: Any) -> Samples:
        picks = _every_pair(len(controllers), plants)
        self.used += (GRADIENT_PRICE - 1) * len(picks)
        return self._simulated(controllers, picks, Stream.SELECTION, keep=True, slopes=True)

    def _simulated(
        self,
        controllers: Sequence[Any],
        picks: Int[np.ndarray, "samples 2"],
        stream: Stream,
        keep: bool = False,
        **what: Any,
    ) -> Samples:
        """The journal has the measures only where the search must `keep` them."""
        old: list[Samples] = []
        while len(self._unread) and sum(part.size for part in old) < len(picks):
            old.append(self._read())
        self._keep = keep
        if len(rest := picks[sum(part.size for part in old) :]):
            progress: dict[str, Any] = {"parts": self._parts, "after_each": self._after_each}
            self.runner.trials(controllers, rest, self.seed, stream, **what, **progress)
        new, self._parts = self._new(), []
        self._written += map(_entry, new)
        found = joined(old + new)
        self.used, self.failures = self.used + found.size, self.failures + found.failures
        return found

    def _new(self) -> list[Samples]:
        width = None if self._keep else 0
        return [
            part._replace(measures=part.measures[:, :width]) for part in self._parts if part.size
        ]

    def _read(self) -> Samples:
        rows, columns = self._unread[:2].astype(int)
        table, self._unread = np.split(self._unread[2:], [rows * columns])
        table = table.reshape(rows, columns)
        return Samples(table[:, 0], table[:, 1], table[:, 2] > 0, table[:, 3] > 0, table[:, 4:])


def _entry(samples: Samples) -> Float[np.ndarray, " numbers"]:
    table = np.column_stack(samples)
    return np.concatenate([table.shape, table.ravel()])


def _every_pair(controllers: int, plants: Any) -> Int[np.ndarray, "samples 2"]:
    rows = np.repeat(np.arange(controllers), len(plants))
    return np.column_stack([rows, np.tile(np.asarray(plants, int), controllers)])
