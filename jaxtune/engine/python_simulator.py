"""Simulating a problem in plain Python."""

import faulthandler
import sys
import threading
import traceback
import types
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtune.base import isolation
from jaxtune.base.streams import CONTROLLER, PLANT
from jaxtune.engine.samples import Chunk, Crash, Samples, failures_as_infinite
from jaxtune.engine.simulator import Job, Simulator, Task
from jaxtune.errors import InputError
from jaxtune.problem.base import PythonProblem

_one_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class PythonSimulator(Simulator):
    problem: PythonProblem
    isolated: bool = False  # each simulation runs in a child process
    exclusive: bool = False  # no other thread of this process simulates meanwhile

    def for_worker(self) -> "PythonSimulator":
        return replace(self, exclusive=not (self.problem.thread_safe or self.isolated))

    def draw(self, task: Task, part: int, index: int) -> Any:
        if task.pairs is not None:
            return jax.tree.map(lambda a: a[index], task.pairs[part == CONTROLLER])
        controller, index = task.picked(index)
        if part == CONTROLLER and task.fixed:
            return task.fixed[controller]
        sample = self.problem.sample_controller if part == CONTROLLER else self.problem.sample_plant
        seeds = np.random.SeedSequence(task.seed, spawn_key=(int(task.stream), int(index), part))
        return sample(np.random.Generator(np.random.PCG64(seeds)))

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        job, rows, crash = Job(self, task), [], None
        _report_fatal_signals()
        with _one_at_a_time if self.exclusive else nullcontext():
            for index in range(start, start + count):
                work = partial(self._row_in_child, job) if self.isolated else partial(_row, job)
                row = _in_frame_named(f"sample {index}", partial(work, index))
                if isinstance(row, Crash):
                    crash = row
                    break
                rows.append(row)
        nominal_costs, costs = failures_as_infinite(np.array(rows, float).reshape(-1, 2).T)
        raised = np.array([None in row for row in rows], bool)
        return Chunk(Samples.of_costs(nominal_costs, costs, unsolved=raised), crash)

    def _row_in_child(self, job: Job, index: int) -> tuple | Crash:
        row: list[float | None] = [0.0, 0.0]
        for place in np.flatnonzero([job.task.request.nominal, job.task.request.actual]):
            try:
                found = isolation.call(_row, (job, index, (place,)), self.problem.time_limit)
            except isolation.LostError as error:
                if self.problem.on_error == "raise":
                    return Crash(index, str(error), "")
                found = None, None
            if isinstance(found, Crash):
                return found
            row[place] = found[place]
        return tuple(row)


def _row(job: Job, index: int, places: tuple[int, ...] = (0, 1)) -> tuple | Crash:
    """The nominal cost and the cost of one sample. None is an exception that counts as failure."""
    simulator, task = job.simulator, job.task
    assert isinstance(simulator, PythonSimulator)
    try:
        controller, plant = (simulator.draw(task, part, index) for part in (CONTROLLER, PLANT))
        cost = partial(_cost, simulator.problem)
        return (
            cost("nominal_cost", controller) if task.with_nominal and 0 in places else 0.0,
            cost("cost", plant, controller) if task.request.actual and 1 in places else 0.0,
        )
    except (Exception, SystemExit) as error:
        return Crash(index, f"raised {type(error).__name__}: {error}", traceback.format_exc())


def _cost(problem: PythonProblem, name: str, *arguments: Any) -> float | None:
    try:
        value = getattr(problem, name)(*arguments)
    except (Exception, SystemExit):
        if problem.on_error == "raise":
            raise
        return None
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
        raise InputError(f"{name} must return one real number, but returned {value!r}.")
    return float(np.asarray(value).item())


def _report_fatal_signals() -> None:
    # A Java machine raises such signals in normal work.
    if not faulthandler.is_enabled() and "jpype" not in sys.modules:
        with suppress(OSError, ValueError):
            faulthandler.enable(2)


def _in_frame_named(name: str, function: Callable[[], Any]) -> Any:
    """After a segfault Python can only list the frames, so one of them carries the sample."""
    return types.FunctionType(_call.__code__.replace(co_name=name), {})(function)


def _call(function: Callable[[], Any]) -> Any:
    return function()
