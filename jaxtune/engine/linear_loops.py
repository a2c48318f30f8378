"""The linear loops of a chunk of samples: linearised by compiled code, and judged in NumPy.

This is in float64, whatever the precision of the simulations.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxtune.compilation.frozen import Frozen
from jaxtune.engine import compiled
from jaxtune.engine.chunks import changes_in, padded
from jaxtune.engine.samples import FIGURES
from jaxtune.leaves import in_precision
from jaxtune.linalg import Data
from jaxtune.problem import LinearLoop, Outcome

_CONTROLLERS_A_CALL = 8  # far fewer than a chunk, as a certificate has only one


class Batch(NamedTuple):
    """The controllers of some samples, linearised, and what is asked of each sample."""

    controllers: PyTree
    controller_of: Int[np.ndarray, " n"]
    has_margins: Bool[np.ndarray, " n"]
    poles: bool


class Judged(NamedTuple):
    outcome: Outcome  # with the specifications on the loop
    unstable: Bool[np.ndarray, " n"]
    figures: Float[np.ndarray, "n FIGURES"]


class LinearLoops(NamedTuple):
    kernel: Frozen
    loop: LinearLoop
    chunk: int
    lockstep: bool

    def batch_of(self, controllers: PyTree, has_margins: np.ndarray, poles: bool) -> Batch:
        count, controllers = len(has_margins), in_precision(controllers, "float64")
        changes = changes_in(controllers, count, count)
        linear = self.controllers(controllers, np.flatnonzero(changes))
        return Batch(linear, changes.cumsum() - 1, has_margins, poles)

    def of_plants(self, batch: Batch, plants: PyTree, outcomes: Outcome) -> Judged:
        linear = self.plants(plants, outcomes.ends, len(batch.has_margins))
        loops = linear, batch.controllers, batch.controller_of
        outcomes, unstable, margins = self.loop.judged(
            outcomes, loops, batch.has_margins, batch.poles
        )
        overshoot = np.where(batch.has_margins, outcomes.overshoot, np.nan)
        known = margins._asdict() | {"overshoot": overshoot}
        return Judged(outcomes, unstable, np.column_stack([known[name] for name in FIGURES]))

    def of_nominal_plants(self, batch: Batch, outcomes: Outcome) -> Judged:
        """The second axis of the outcomes is the nominal plant. The figures are the worst."""
        each = []
        for index in range(outcomes.cost.shape[1]):
            rows = np.full(len(batch.has_margins), index)
            plants = jax.tree.map(itemgetter(rows), self.loop.nominal_plants)
            each.append(self.of_plants(batch, plants, Outcome(*(a[:, index] for a in outcomes))))
        outcome, unstable, figures = jax.tree.map(lambda *a: np.stack(a, axis=1), *each)
        sign = np.where(np.array(FIGURES) == "disk_margin", -1, 1)
        return Judged(outcome, unstable.any(axis=1), sign * np.max(sign * figures, axis=1))

    def plants(self, plants: PyTree, ends: Float[Data, "n ..."], count: int) -> PyTree:
        given = padded(in_precision((plants, ends), "float64"), self.chunk, self.lockstep)
        size = np.array(count, np.int32)
        found = compiled.linear_plants(self.kernel, *given, size, lockstep=self.lockstep)
        return jax.tree.map(lambda a: np.asarray(a)[:count], found)

    def controllers(self, controllers: PyTree, rows: Int[np.ndarray, " n"]) -> PyTree:
        starts = range(0, len(rows), _CONTROLLERS_A_CALL)
        groups = [rows[first : first + _CONTROLLERS_A_CALL] for first in starts]
        parts = [self._few_controllers(controllers, some, len(some)) for some in groups]
        return jax.tree.map(lambda *a: np.concatenate(a)[: len(rows)], *parts)

    def compile(self, plants: PyTree, controllers: PyTree) -> None:
        """Only the shapes of the arguments count."""
        self._few_controllers(controllers, np.zeros(1, int), count=0)
        self.plants(plants, np.zeros((1, *self.loop.shape_of_ends)), count=0)

    def _few_controllers(self, controllers: PyTree, rows: np.ndarray, count: int) -> PyTree:
        take = itemgetter(np.resize(rows, _CONTROLLERS_A_CALL))
        given, size = (
            jax.tree.map(take, in_precision(controllers, "float64")),
            np.array(count, np.int32),
        )
        return compiled.linear_controllers(self.kernel, given, size, lockstep=self.lockstep)
