"""Clocks, cores and memory for the benchmark. The last two need Linux."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from experiments.common import Data

_STATUS = Path("/proc/self/status")


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return float(np.median(times))


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Pin every thread of the process. BLAS gets one, as its idle threads would spin."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return

    def pin(cores: Any) -> None:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    allowed = os.sched_getaffinity(0)
    pin(sorted(allowed)[:count])
    try:
        with threadpool_limits(1):
            yield
    finally:
        pin(allowed)


def _megabytes(field: str) -> float:
    return int(_STATUS.read_text().partition(f"{field}:")[2].split()[0]) / 1024


@contextmanager
def peak_memory(row: Data) -> Iterator[None]:
    """Records how far the resident memory rose, compilation included, and a device's peak."""
    before = None
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        before = _megabytes("VmRSS")
    yield
    row["peak_mb"] = None if before is None else _megabytes("VmHWM") - before
    if device := jax.devices()[0].memory_stats():
        row["device_peak_mb"] = device["peak_bytes_in_use"] / 2**20
