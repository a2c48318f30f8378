"""Simulating a problem in plain Python."""

import traceback
from typing import Any

import jax
import numpy as np

from jaxtune.engine.samples import CONTROLLER, PLANT, Chunk, Crash, Samples, failures_as_infinite
from jaxtune.engine.simulator import Simulator, Task
from jaxtune.errors import InputError


class PlainSimulator(Simulator):
    def draw(self, task: Task, part: int, index: int) -> Any:
        if task.pairs is not None:
            return jax.tree.map(lambda a: a[index], task.pairs[part == CONTROLLER])
        if part == CONTROLLER and task.fixed:
            return task.fixed[0]
        sample = self.problem.sample_controller if part == CONTROLLER else self.problem.sample_plant
        seeds = np.random.SeedSequence(task.seed, spawn_key=(int(task.stream), int(index), part))
        return sample(np.random.Generator(np.random.PCG64(seeds)))

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        rows, crash = [], None
        for index in range(start, start + count):
            try:
                controller, plant = (self.draw(task, part, index) for part in (CONTROLLER, PLANT))
                nominal = self._cost("nominal_cost", controller) if task.with_nominal else 0.0
                rows.append((nominal, self._cost("cost", plant, controller)))
            except Exception as error:
                crash = Crash(index, f"{type(error).__name__}: {error}", traceback.format_exc())
                break
        nominal_costs, costs = failures_as_infinite(np.array(rows, float).reshape(-1, 2).T)
        raised = np.array([None in row for row in rows], bool)
        return Chunk(Samples(nominal_costs, costs, np.zeros_like(raised), raised), crash)

    def _cost(self, name: str, *arguments: Any) -> float | None:
        """None for an exception that is to count as a failure."""
        try:
            value = getattr(self.problem, name)(*arguments)
        except Exception:
            if self.problem.on_error == "raise":
                raise
            return None
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"{name} must return one real number, but returned {value!r}.")
        return float(np.asarray(value).item())
