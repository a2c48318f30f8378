"""The Runner: what an algorithm asks for costs, and which alone knows where they are computed."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from tqdm import tqdm

from jaxtune.engine import compiled, placement
from jaxtune.engine.plain import PlainSimulator
from jaxtune.engine.progress import progress_bar
from jaxtune.engine.samples import CONTROLLER, PLANT, Chunk, Samples, Stream, joined
from jaxtune.engine.simulator import Job, Simulator, Task
from jaxtune.engine.traced import TracedSimulator
from jaxtune.engine.xla_flags import warn_if_too_late
from jaxtune.errors import InputError, one_of, whole_number
from jaxtune.problem import Problem, PythonProblem, checked_problem, kernel_of


class Runner:
    """Each public call builds one from its keywords, and passes that on."""

    def __init__(
        self,
        problem: Problem | PythonProblem,
        chunk: int | None = None,
        batching: str = "auto",
        precision: str = "float64",
        workers: int | None = None,
        executor: Any = None,
        progress: bool | None = False,
    ) -> None:
        self.problem = checked_problem(problem)
        self.precision = one_of("precision", precision, placement.PRECISIONS)
        self._executor, self._progress = placement.checked_executor(executor), progress
        self._chunk, self._batching = chunk, one_of("batching", batching, placement.BATCHINGS)
        kind: type[Simulator] = TracedSimulator
        if isinstance(problem, PythonProblem):
            # The user's code may not be safe in threads.
            kind, lockstep, size, slots = PlainSimulator, False, placement.PYTHON_CHUNK, 1
        elif lockstep := placement.uses_lockstep(batching):
            numbers = kernel_of(problem).numbers
            size = placement.lockstep_chunk(numbers, precision, placement.device_memory())
            slots = jax.local_device_count()
        else:
            warn_if_too_late()
            size, slots = placement.CPU_CHUNK, placement.usable_cores()
        if chunk is not None:
            size = whole_number("chunk", chunk, 1, placement.MOST_CHUNK)
        if workers is None:
            workers = slots if executor is None else placement.slots(self._executor)
        self._workers = whole_number("workers", workers, 1, 100_000)
        self._simulator = kind(problem, size, lockstep, precision)

    def local(self) -> "Runner":
        """The same, but in this process and in float64."""
        workers = None if self._executor else self._workers
        options = self._chunk, self._batching, "float64", workers, None, self._progress
        return Runner(self.problem, *options)

    def bar(self, title: str | None, total: float | None, **options: Any) -> tqdm:
        return progress_bar(self._progress if title else False, title, total, **options)

    def controller(self, seed: int, index: int) -> Any:
        """The controller of one sample of the search."""
        return self._simulator.draw(Task(seed), CONTROLLER, index)

    def sample(self, seed: int, index: int) -> Chunk:
        """One sample of the search, simulated in this process."""
        return self._simulator.run(Task(seed), 0, index, 1)

    def search(self, seed: int, start: int, stop: int) -> Generator[Chunk]:
        """The search's samples, in order. Close the generator to cancel what is queued."""
        return self._in_order(Task(seed), placement.spans(start, stop, self._simulator.chunk))

    def pilot(self, seed: int, count: int) -> tuple[Samples, float]:
        """Samples that the search does not use, and the seconds they took without compilation."""
        task = Task(seed, Stream.PILOT)
        if isinstance(self.problem, Problem):
            self._collect(task, self._workers)
        started = time.perf_counter()
        return self._collect(task, count, "Pilot"), time.perf_counter() - started

    def test(
        self, controller: Any, seed: int, stream: Stream, count: int, title: str | None = None
    ) -> Samples:
        """One controller on the first plants of a stream."""
        return self._collect(Task(seed, stream, (controller,)), count, title)

    def evaluate(self, plants: PyTree, controllers: PyTree) -> Samples:
        pairs = jax.tree.map(np.asarray, (plants, controllers))
        lengths = [sorted({leaf.shape[:1] for leaf in jax.tree.leaves(side)}) for side in pairs]
        if len(found := {*lengths[0], *lengths[1]}) != 1 or () in found:
            raise InputError(
                "plants and controllers must be stacked along leading axes of one length, but "
                f"those of plants are {lengths[0]} and those of controllers {lengths[1]}."
            )
        return self._collect(Task(pairs=pairs), found.pop()[0])

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A compiled `function(kernel, *arguments)`, in float64."""
        assert isinstance(self._simulator, TracedSimulator)
        with self._simulator.on_device():
            return jax.device_get(function(kernel_of(self._simulator.problem), *arguments))

    def plants(self, seed: int, stream: Stream, start: int, count: int) -> PyTree:
        """Stacked plants of a traceable problem."""
        assert isinstance(self._simulator, TracedSimulator)
        with self._simulator.on_device():
            task = Task(seed, stream)
            return jax.device_get(self._simulator.drawn(task, PLANT, start, count, count))

    def gradients(
        self, controller: PyTree, plants: PyTree
    ) -> tuple[Float[np.ndarray, " plants"], PyTree]:
        """The cost on each plant, and its gradient with respect to the controller."""
        count = np.array(len(jax.tree.leaves(plants)[0]))
        return self.apply(compiled.gradients, controller, plants, count, self._simulator.lockstep)

    def _collect(self, task: Task, total: int, title: str | None = None) -> Samples:
        parts = []
        todo = placement.even_spans(total, self._simulator.chunk, self._workers)
        with closing(self._in_order(task, todo)) as chunks, self.bar(title, total) as bar:
            for samples, crash in chunks:
                if crash is not None:
                    raise crash.error()
                parts.append(samples)
                bar.update(samples.size)
        return joined(parts)

    def _in_order(self, task: Task, todo: Iterable[placement.Span]) -> Generator[Chunk]:
        job = Job(self._simulator, task)
        if self._executor is None and self._workers == 1:
            yield from (job(turn, *span) for turn, span in enumerate(todo))
            return
        pending: deque[Future[Chunk]] = deque()
        with ExitStack() as stack:
            executor = self._executor or stack.enter_context(ThreadPoolExecutor(self._workers))
            try:
                for turn, span in enumerate(todo):
                    pending.append(executor.submit(job, turn, *span))
                    if len(pending) >= 2 * self._workers:
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
            finally:
                for future in pending:
                    future.cancel()
