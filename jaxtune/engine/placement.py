"""How work is cut into chunks and spread over workers. None of this changes the samples."""

import os
from collections.abc import Iterator
from typing import Any

import jax

from jaxtune.errors import InputError

Span = tuple[int, int]  # the first sample, and how many

BATCHINGS = ("auto", "sequential", "lockstep")
PRECISIONS = ("float64", "float32")

CPU_CHUNK = 64
PYTHON_CHUNK = 4
MOST_CHUNK = 2**20
_LARGEST_LOCKSTEP_CHUNK = 4096
# The share of a device's memory that a chunk may plan to fill.
_MEMORY_SHARE = 0.25
_ASSUMED_MEMORY = 2**31


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def uses_lockstep(batching: str) -> bool:
    return jax.default_backend() != "cpu" if batching == "auto" else batching == "lockstep"


def device_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def lockstep_chunk(numbers_per_simulation: int, precision: str, memory: int) -> int:
    """The largest power of two that fits a device."""
    each = numbers_per_simulation * (8 if precision == "float64" else 4)
    fitting = max(1, int(_MEMORY_SHARE * memory / each))
    return min(_LARGEST_LOCKSTEP_CHUNK, 1 << (fitting.bit_length() - 1))


def checked_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    return executor


def slots(executor: Any) -> int:
    """Executors have no public size, so `workers` can always override this."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values()) or usable_cores()
    return getattr(executor, "_max_workers", None) or usable_cores()


def spans(start: int, stop: int, chunk: int) -> Iterator[Span]:
    return ((first, min(chunk, stop - first)) for first in range(start, stop, chunk))


def even_spans(total: int, chunk: int, workers: int) -> Iterator[Span]:
    """Spans of nearly one size, as many for each worker, so that none is left to finish alone."""
    count = min(total, -(-total // (chunk * workers)) * workers)
    for index in range(count):
        first = index * total // count
        yield first, (index + 1) * total // count - first
