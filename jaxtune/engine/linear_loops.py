"""The linear loops of a chunk of samples: linearised by compiled code, and judged in NumPy.

This is in float64, whatever the precision of the simulations.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import in_precision
from jaxtune.compilation.frozen import Frozen
from jaxtune.engine import compiled
from jaxtune.engine.chunks import changes_in, padded
from jaxtune.engine.samples import FIGURES
from jaxtune.engine.simulator import Task
from jaxtune.margins.measures import MINIMUMS
from jaxtune.metrics.outcome import Outcome
from jaxtune.problem.kernel import Asked, LinearLoop

_CONTROLLERS_A_CALL = 8  # far fewer than a chunk, as a certificate has only one
_SAMPLES_WITH_MULTILOOP = 100  # as it takes several times as long as the other margins


class Batch(NamedTuple):
    """The controllers of some samples, and what is asked of each sample.

    The controllers are linearised, unless that must wait for where each plant ends.
    """

    controllers: PyTree
    controller_of: Int[np.ndarray, " n"]
    asked: Asked


class Judged(NamedTuple):
    outcome: Outcome  # with the specifications on the loop
    unstable: Bool[np.ndarray, " n"]
    figures: Float[np.ndarray, "n FIGURES"]


class LinearLoops(NamedTuple):
    kernel: Frozen
    loop: LinearLoop
    chunk: int
    lockstep: bool

    def batch_of(self, controllers: PyTree, task: Task, samples: np.ndarray) -> Batch:
        count, controllers = len(samples), in_precision(controllers, "float64")
        asked = task.loop
        has_margins = samples < asked.margins
        is_early = (samples < _SAMPLES_WITH_MULTILOOP) & (not asked.without_costs)
        wanted = Asked(
            has_margins, asked.poles, has_margins & (asked.poles | is_early), task.for_search
        )
        if self.loop.controller_needs_ends:
            return Batch(controllers, np.arange(count), wanted)
        changes = changes_in(controllers, count, count)
        linear = self.controllers(controllers, np.flatnonzero(changes))
        return Batch(linear, changes.cumsum() - 1, wanted)

    def of_plants(self, batch: Batch, plants: PyTree, outcomes: Outcome) -> Judged:
        linear = self.plants(plants, outcomes.ends, len(batch.controller_of))
        controllers = batch.controllers
        if self.loop.controller_needs_ends:
            controllers = self.controllers(controllers, batch.controller_of, outcomes.ends)
        loops = linear, controllers, batch.controller_of
        outcomes, unstable, margins = self.loop.judged(outcomes, loops, batch.asked)
        overshoot = np.where(batch.asked.margins, outcomes.overshoot, np.nan)
        known = margins | {"overshoot": overshoot}
        return Judged(outcomes, unstable, np.column_stack([known[name] for name in FIGURES]))

    def of_nominal_plants(self, batch: Batch, outcomes: Outcome) -> Judged:
        """The second axis of the outcomes is the nominal plant. The figures are the worst."""
        each = []
        for index in range(outcomes.cost.shape[1]):
            rows = np.full(len(batch.controller_of), index)
            plants = jax.tree.map(itemgetter(rows), self.loop.nominal_plants)
            each.append(self.of_plants(batch, plants, Outcome(*(a[:, index] for a in outcomes))))
        outcome, unstable, figures = jax.tree.map(lambda *a: np.stack(a, axis=1), *each)
        sign = np.where(np.isin(FIGURES, MINIMUMS), -1, 1)
        return Judged(outcome, unstable.any(axis=1), sign * np.max(sign * figures, axis=1))

    def plants(self, plants: PyTree, ends: Float[Data, "n ..."], count: int) -> PyTree:
        given = padded(in_precision((plants, ends), "float64"), self.chunk, self.lockstep)
        size = np.array(count, np.int32)
        found = compiled.linear_plants(self.kernel, *given, size, lockstep=self.lockstep)
        return jax.tree.map(lambda a: np.asarray(a)[:count], found)

    def controllers(
        self, controllers: PyTree, rows: Int[np.ndarray, " n"], ends: Data | None = None
    ) -> PyTree:
        groups = np.split(rows, range(self._a_call, len(rows), self._a_call))
        parts = [self._few_controllers(controllers, ends, some, len(some)) for some in groups]
        return jax.tree.map(lambda *a: np.concatenate(a)[: len(rows)], *parts)

    def compile(self, plants: PyTree, controllers: PyTree) -> None:
        """Only the shapes of the arguments count."""
        self._few_controllers(controllers, None, np.zeros(1, int), count=0)
        self.plants(plants, np.zeros((1, *self.loop.shape_of_ends)), count=0)

    @property
    def _a_call(self) -> int:
        return self.chunk if self.loop.controller_needs_ends else _CONTROLLERS_A_CALL

    def _few_controllers(
        self, controllers: PyTree, ends: Data | None, rows: np.ndarray, count: int
    ) -> PyTree:
        rows, size = np.resize(rows, self._a_call), np.array(count, np.int32)
        ends = np.zeros((len(rows), *self.loop.shape_of_ends)) if ends is None else ends[rows]
        given = in_precision(
            (jax.tree.map(lambda a: np.asarray(a)[rows], controllers), ends), "float64"
        )
        return compiled.linear_controllers(self.kernel, *given, size, lockstep=self.lockstep)
