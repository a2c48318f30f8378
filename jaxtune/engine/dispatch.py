"""Running the chunks of a job, here or on an executor, and yielding them in order."""

import itertools
import os
import warnings
from collections import defaultdict, deque
from collections.abc import Generator, Iterable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtune.base import isolation
from jaxtune.engine.placement import Span, is_lost_scheduler
from jaxtune.engine.python_simulator import PythonSimulator
from jaxtune.engine.samples import Chunk, logger
from jaxtune.engine.simulator import Job
from jaxtune.errors import JaxtuneWarning, SimulationError

_AUDITED_SAMPLES = 16

# Starting threads takes longer than a small job, so they are kept for the next.
_idle: dict[int, list[ThreadPoolExecutor]] = defaultdict(list)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _threads(count: int) -> ThreadPoolExecutor:
    try:
        return _idle[count].pop()
    except IndexError:
        return ThreadPoolExecutor(count)


def is_in_this_process(executor: Any) -> bool:
    return executor is None or isinstance(executor, ThreadPoolExecutor)


class Dispatcher:
    def __init__(self, executor: Any, workers: int) -> None:
        self.executor, self.workers = executor, workers
        self.in_this_process = is_in_this_process(executor)
        self._threads_agree: bool | None = None
        self._broken = False

    def in_order(self, job: Job, todo: Iterable[Span]) -> Generator[Chunk]:
        """Close the generator to cancel what is queued."""
        simulator, todo = job.simulator, iter(todo)
        if not isinstance(simulator, PythonSimulator):
            yield from self._on_executor(job, todo)
            return
        serial = self.executor is None and self.workers == 1
        at_risk = self.in_this_process and not (simulator.problem.thread_safe or simulator.isolated)
        if at_risk and not serial:
            if self._threads_agree is None:
                yield from self._audited(job, list(itertools.islice(todo, 2 * self.workers)))
            serial = not self._threads_agree
        try:
            yield from (job(0, *span) for span in todo) if serial else self._on_executor(job, todo)
        finally:
            isolation.dismiss_children()

    def _audited(self, job: Job, todo: list[Span]) -> Iterable[Chunk]:
        """A simulator that keeps state between calls gives other costs in threads than alone."""
        chunks, checked = list(self._on_executor(job, todo)), 0
        self._threads_agree = True
        for span, chunk in zip(todo, chunks, strict=True):
            if checked >= _AUDITED_SAMPLES:
                break
            checked += span[1]
            if not all(map(np.array_equal, job(0, *span).samples, chunk.samples)):
                self._threads_agree = False
                warnings.warn(
                    "The simulator gave other costs in threads than alone, so it runs alone. "
                    "For speed, pass a ProcessPoolExecutor or a Dask client as executor.",
                    JaxtuneWarning,
                    stacklevel=2,
                )
                return (job(0, *span) for span in todo)
        return chunks

    def _on_executor(self, job: Job, todo: Iterable[Span]) -> Generator[Chunk]:
        # Even one worker gets a thread, as Python sees Ctrl-C only outside compiled code.
        executor = self.executor or _threads(self.workers)
        pending: deque[tuple[Future[Chunk], Span]] = deque()
        interrupted = False
        try:
            for turn, span in enumerate(todo):
                pending.append((_submitted(executor, job, turn, span), span))
                if len(pending) >= 2 * self.workers:
                    yield self._first_result(job, pending)
            while pending:
                yield self._first_result(job, pending)
        except KeyboardInterrupt:
            interrupted = True
            raise
        except Exception as error:
            if not is_lost_scheduler(executor, error):
                raise
            raise SimulationError(
                "The connection to the Dask scheduler was lost. Start it again; if the run was "
                "being saved, the same command then resumes it."
            ) from error
        finally:
            for future, _ in pending:
                with suppress(Exception):  # the cluster may be gone
                    future.cancel()
            if self.executor is None and not interrupted:
                wait([future for future, _ in pending])
                _idle[self.workers].append(executor)

    def _first_result(self, job: Job, pending: deque[tuple[Future[Chunk], Span]]) -> Chunk:
        future, (start, count) = pending.popleft()
        try:
            return future.result()
        except Exception as error:
            broken = isinstance(error, BrokenExecutor)
            if not broken and type(error).__name__ != "KilledWorker":
                raise
            if not isinstance(job.simulator, PythonSimulator):
                raise SimulationError(
                    f"A worker died while samples {start} to {start + count - 1} were running. "
                    "If it ran out of memory, lower chunk or workers.",
                    start,
                ) from error
        # In a child process, the sample that kills it can be named.
        job = Job(replace(job.simulator, isolated=True), job.task)
        if not broken:
            return self.executor.submit(job, 0, start, count).result()
        if not self._broken:
            self._broken = True
            logger.warning("A worker died and broke the executor. One child process takes over.")
        return job(0, start, count)


def _submitted(executor: Any, job: Job, turn: int, span: Span) -> Future[Chunk]:
    try:
        return executor.submit(job, turn, *span)
    except BrokenExecutor as error:
        failed: Future[Chunk] = Future()
        failed.set_exception(error)
        return failed
