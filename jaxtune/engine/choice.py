"""Giving work to the CPU or to an accelerator, whichever has been timed as faster.

The CPU starts, as it is quick on small batches and the accelerator must first compile. That is
tried only once the work is so long that a wasted trial would add little.
"""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass

from jaxtune.engine.samples import Chunk

SECONDS_WORTH_A_TRIAL = 60.0

Way = Callable[[int, int], Generator[Chunk]]  # the chunks from a first sample up to a last


@dataclass
class Pace:
    """Of one kind of task on one problem."""

    samples: int = 0  # on the CPU, and how long they were waited for
    seconds: float = 0.0
    compiled: bool = False
    round_seconds: float | None = None  # on the accelerators, which take as long if not full

    def on_cpu(self, samples: int) -> float:
        return samples * self.seconds / max(self.samples, 1)


def fastest(
    cpu: Way, accelerator: Way, lanes: int, pace: Pace, start: int, stop: int, certain: bool
) -> Generator[Chunk]:
    """A round fills all `lanes` of the accelerators. Unless `certain`, the work may end early."""

    def accelerator_is_next() -> bool:
        left = stop - start
        if pace.round_seconds is not None:
            return math.ceil(left / lanes) * pace.round_seconds < pace.on_cpu(left)
        foreseen = pace.seconds + certain * pace.on_cpu(left)
        return left >= 2 * lanes and foreseen > SECONDS_WORTH_A_TRIAL

    while start < stop:
        if not accelerator_is_next():
            with closing(cpu(start, stop)) as chunks:
                while start < stop and not accelerator_is_next():
                    began, chunk = time.perf_counter(), next(chunks)
                    pace.seconds += pace.compiled * (time.perf_counter() - began)
                    pace.samples += pace.compiled * chunk.samples.size
                    pace.compiled, start = True, start + chunk.samples.size
                    yield chunk
        elif pace.round_seconds is None:
            yield from accelerator(start, start + lanes)  # which compiles
            began, timed = time.perf_counter(), list(accelerator(start + lanes, start + 2 * lanes))
            pace.round_seconds, start = time.perf_counter() - began, start + 2 * lanes
            yield from timed
        else:
            yield from accelerator(start, stop)
            return
