"""One chunk of work, in a form that threads, processes and clusters can all run."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxtune.base.streams import Stream
from jaxtune.engine.samples import Chunk
from jaxtune.errors import InputError
from jaxtune.problem.kernel import SampleRequest

_PLANTS_WORTH_REUSE = 16
_PLANTS_WORTH_REGIONS = 64


class LoopRequest(NamedTuple):
    """What to find of each sample's linear loop, if the problem has one."""

    stability: bool = False
    margins: float = 0  # and the overshoot, of this many samples from the first
    poles: bool = False  # and the multiloop disk margin of every sample, and not of the first few
    without_costs: bool = False  # then a linear plant need not be simulated


class Task(NamedTuple):
    """What to simulate: a stream's samples, its plants with given controllers, or given pairs."""

    seed: int = 0
    stream: Stream = Stream.SEARCH
    fixed: tuple[Any, ...] = ()  # the given controllers
    pairs: tuple[PyTree, PyTree] | None = None  # stacked plants and controllers
    # For each sample, its controller and its plant. By default the first, and the plants in order.
    picks: Int[np.ndarray, "samples 2"] | None = None
    only_nominal: bool = False
    cost_gradients: bool = False  # whether to give each cost's gradient in place of its measures
    loop: LoopRequest = LoopRequest()
    for_search: bool = False  # see `SampleRequest`

    @property
    def with_nominal(self) -> bool:
        return self.only_nominal or (not self.fixed and self.pairs is None)

    @property
    def request(self) -> SampleRequest:
        plants = math.inf if self.picks is None else len(self.picks)
        each = plants / len(self.fixed) if self.fixed else 0
        return SampleRequest(
            nominal=self.with_nominal,
            actual=not self.only_nominal,
            for_search=self.for_search,
            reuse_active_sets=each >= _PLANTS_WORTH_REUSE,
            critical_regions=each >= _PLANTS_WORTH_REGIONS,
        )

    def picked(self, samples: Any) -> tuple[Any, Any]:
        if self.picks is None:
            return np.zeros_like(samples), samples
        return self.picks[samples, 0], self.picks[samples, 1]


@dataclass(frozen=True, eq=False)
class Simulator:
    chunk: int

    def draw(self, task: Task, part: int, index: int) -> Any:
        """The controller or the plant of one sample."""
        raise NotImplementedError

    def draws(self, task: Task, part: int, start: int, count: int) -> list[Any]:
        return [self.draw(task, part, index) for index in range(start, start + count)]

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        raise NotImplementedError

    def for_worker(self) -> "Simulator":
        """The form to run in a process that the user does not control."""
        return self


@dataclass(frozen=True, eq=False)
class Job:
    simulator: Simulator
    task: Task

    def __call__(self, turn: int, start: int, count: int) -> Chunk:
        return self.simulator.run(self.task, turn, start, count)

    def __reduce__(self) -> tuple:
        return _received, (self._packed,)

    @cached_property
    def _packed(self) -> bytes:
        # Plain pickle refuses the lambdas and closures that problems are often made of.
        try:
            return cloudpickle.dumps((self.simulator.for_worker(), self.task))
        except Exception as error:
            raise InputError(
                f"The problem cannot be sent to another process: {error}. "
                "Open files and connections inside its functions, not outside them."
            ) from error


@lru_cache(maxsize=8)
def _received(packed: bytes) -> Job:
    """A worker keeps the job that the driver sent, so that its functions compile only once."""
    with jax.enable_x64():
        return Job(*cloudpickle.loads(packed))
