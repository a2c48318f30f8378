"""How work is cut into chunks and spread over workers. None of this changes the samples."""

import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax

from jaxtune.compilation.xla_flags import jax_has_started
from jaxtune.errors import InputError

Span = tuple[int, int]  # the first sample, and how many

PYTHON_CHUNK = 4
MOST_CHUNK = 2**20
LARGEST_CPU_CHUNK = 256
# The search may stop at any sample, and what is then in flight is wasted.
LARGEST_CPU_SPAN_OF_SEARCH = 64
FEW_LOOPS = 64
_LARGEST_LOCKSTEP_CHUNK = 4096
# The share of a device's memory that a chunk may plan to fill.
_MEMORY_SHARE = 0.25
_ASSUMED_MEMORY = 2**31
# In sequence a small chunk is no slower, and a large one delays progress, saves and Ctrl-C.
_CPU_CHUNK_BYTES = 2**29

_forked_from_running_jax = False


def _note_fork() -> None:
    global _forked_from_running_jax
    _forked_from_running_jax = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class Device(NamedTuple):
    platform: str
    memory: int
    with_cpu: bool = True  # whether JAX may also use the CPU


def this_device() -> Device:
    if _forked_from_running_jax:
        raise InputError(
            "executor forks its workers, and JAX hangs after a fork. Build it with "
            "mp_context=multiprocessing.get_context('spawn'), or use Dask."
        )
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    return Device(jax.default_backend(), memory, host_device().platform == "cpu")


def host_device() -> Any:
    """The CPU, unless JAX has been told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ways(batching: str, device: Device) -> tuple[bool, ...]:
    """Whether to run in lock step: at first, and then as an alternative."""
    if batching != "auto":
        return (batching == "lockstep",)
    return (False,) * device.with_cpu + (True,) * (device.platform != "cpu")


def fitting_chunk(numbers_per_sample: int, precision: str, lockstep: bool, device: Device) -> int:
    """The largest power of two that fits."""
    most, room = LARGEST_CPU_CHUNK, float(_CPU_CHUNK_BYTES)
    if lockstep:
        most, room = _LARGEST_LOCKSTEP_CHUNK, _MEMORY_SHARE * device.memory
    fitting = max(1, int(room / (numbers_per_sample * (8 if precision == "float64" else 4))))
    return min(most, 1 << (fitting.bit_length() - 1))


class _Dask(NamedTuple):
    """With Dask's own futures. Its executor's never end if a lost result's rerun dies."""

    client: Any
    options: dict[str, Any]

    def submit(self, *call: Any) -> Any:
        return self.client.submit(*call, **self.options | {"pure": False})


def is_lost_scheduler(executor: Any, error: Exception) -> bool:
    if not isinstance(executor, _Dask):
        return False
    # jaxtune reads no future that it has cancelled, so Dask did that, as it does on such a loss.
    closed = isinstance(error, CancelledError) or type(error).__name__ == "CommClosedError"
    return closed or executor.client.status != "running"


def checked_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return _Dask(executor, {})
    if hasattr(client := getattr(executor, "_client", None), "get_executor"):
        return _Dask(client, getattr(executor, "_kwargs", {}))
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    return executor


def slots(executor: Any) -> int:
    """Executors have no public size, so `workers` can always override this."""
    if isinstance(executor, _Dask):
        return sum(executor.client.nthreads().values()) or usable_cores()
    return getattr(executor, "_max_workers", None) or usable_cores()


def spans(start: int, stop: int, chunk: int) -> Iterator[Span]:
    return ((first, min(chunk, stop - first)) for first in range(start, stop, chunk))


def even_spans(start: int, stop: int, chunk: int, workers: int) -> Iterator[Span]:
    """Spans of nearly one size, as many for each worker, so that none is left to finish alone."""
    total = stop - start
    count = min(total, -(-total // (chunk * workers)) * workers)
    for index in range(count):
        first = index * total // count
        yield start + first, (index + 1) * total // count - first
