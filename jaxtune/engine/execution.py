"""Where and how chunks run. None of this changes the samples."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

import jax

from jaxtune.engine.xla_flags import warn_if_too_late
from jaxtune.errors import InputError, one_of, whole_number
from jaxtune.problem import Problem, PythonProblem

Answer = TypeVar("Answer")

BATCHINGS = ("auto", "sequential", "lockstep")
PRECISIONS = ("float64", "float32")

_CPU_CHUNK = 64
_PYTHON_CHUNK = 4
_LARGEST_LOCKSTEP_CHUNK = 4096
_MOST_CHUNK = 2**20
# The share of a device's memory that a chunk may plan to fill.
_MEMORY_SHARE = 0.25
_ASSUMED_MEMORY = 2**31


@dataclass(frozen=True)
class Execution:
    chunk: int
    lockstep: bool
    precision: str
    workers: int
    executor: Executor | None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lockstep_chunk(numbers_per_simulation: int, precision: str, memory: int) -> int:
    """The largest power of two that fits a device."""
    each = numbers_per_simulation * (8 if precision == "float64" else 4)
    fitting = max(1, int(_MEMORY_SHARE * memory / each))
    return min(_LARGEST_LOCKSTEP_CHUNK, 1 << (fitting.bit_length() - 1))


def uses_lockstep(batching: str) -> bool:
    if one_of("batching", batching, BATCHINGS) == "auto":
        return jax.default_backend() != "cpu"
    return batching == "lockstep"


def plan_execution(
    problem: Problem | PythonProblem,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
) -> Execution:
    one_of("precision", precision, PRECISIONS)
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    if isinstance(problem, PythonProblem):
        one_of("batching", batching, BATCHINGS)
        # The user's code may not be safe in threads.
        lockstep, own_chunk, own_workers = False, _PYTHON_CHUNK, 1
    elif lockstep := uses_lockstep(batching):
        devices = jax.local_devices()
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
        own_chunk = lockstep_chunk(problem._kernel.numbers_per_simulation(), precision, memory)
        own_workers = len(devices)
    else:
        warn_if_too_late()
        own_chunk, own_workers = _CPU_CHUNK, usable_cores()
    if executor is not None:
        own_workers = _slots(executor)
    return Execution(
        chunk=own_chunk if chunk is None else whole_number("chunk", chunk, 1, _MOST_CHUNK),
        lockstep=lockstep,
        precision=precision,
        workers=own_workers if workers is None else whole_number("workers", workers, 1, 100_000),
        executor=executor,
    )


def _slots(executor: Any) -> int:
    """Executors have no public size, so `workers` can always override this."""
    if hasattr(executor, "_client"):
        return sum(executor._client.nthreads().values()) or usable_cores()
    return getattr(executor, "_max_workers", None) or usable_cores()


def spans(execution: Execution, start: int, stop: int) -> Generator[tuple[int, int]]:
    for first in range(start, stop, execution.chunk):
        yield first, min(execution.chunk, stop - first)


def even_spans(execution: Execution, total: int) -> Generator[tuple[int, int]]:
    """Spans of nearly one size, as many for each worker, so that none is left to finish alone."""
    rounds = -(-total // (execution.chunk * execution.workers))
    count = min(total, rounds * execution.workers)
    for index in range(count):
        first = index * total // count
        yield first, (index + 1) * total // count - first


def in_order(
    execution: Execution, work: Callable[[int, int, int], Answer], todo: Iterable[tuple[int, int]]
) -> Generator[Answer]:
    """`work(turn, start, count)` for each span. Close the generator to cancel what is queued."""
    if execution.executor is None and execution.workers == 1:
        for turn, span in enumerate(todo):
            yield work(turn, *span)
        return
    pending: deque[Future[Answer]] = deque()
    with ExitStack() as stack:
        executor = execution.executor or stack.enter_context(ThreadPoolExecutor(execution.workers))
        try:
            for turn, span in enumerate(todo):
                pending.append(executor.submit(work, turn, *span))
                if len(pending) >= 2 * execution.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
