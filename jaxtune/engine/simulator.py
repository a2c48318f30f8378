"""One chunk of work, in a form that threads, processes and clusters can all run."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import cloudpickle
import jax
from jaxtyping import PyTree

from jaxtune.engine.samples import Chunk, Stream
from jaxtune.errors import InputError


class Task(NamedTuple):
    """What to simulate: a stream's samples, its plants with one controller, or given pairs."""

    seed: int = 0
    stream: Stream = Stream.SEARCH
    fixed: tuple[Any, ...] = ()  # empty, or the one controller
    pairs: tuple[PyTree, PyTree] | None = None  # stacked plants and controllers

    @property
    def with_nominal(self) -> bool:
        return not self.fixed and self.pairs is None


@dataclass(frozen=True, eq=False)
class Simulator:
    chunk: int

    def draw(self, task: Task, part: int, index: int) -> Any:
        """The controller or the plant of one sample."""
        raise NotImplementedError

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
