"""Simulating a problem that JAX can trace: its devices and its precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxtune.engine import compiled, placement
from jaxtune.engine.constants import keep_constants_in_their_precision
from jaxtune.engine.samples import CONTROLLER, PLANT, Chunk, Samples, failures_as_infinite
from jaxtune.engine.simulator import Simulator, Task
from jaxtune.engine.tracing import Code, explained, version_of_code
from jaxtune.leaves import in_precision, repeated, unpacked


@dataclass(frozen=True, eq=False)
class TracedSimulator(Simulator):
    code: Code
    batching: str
    precision: str

    @property
    def lockstep(self) -> bool:
        """For the process that asks, as a cluster's workers may have other devices."""
        return placement.uses_lockstep(self.batching, placement.this_device())

    def draw(self, task: Task, part: int, index: int) -> Any:
        with self.on_device():
            drawn = self.drawn(task, part, index, 1, self.chunk)
        return unpacked(jax.tree.map(lambda a: np.asarray(a)[0].copy(), drawn))

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        kernel = self.code.kernel
        with self.on_device(turn):
            # Draws are float64 in either precision, so that both simulate the same samples.
            plants, controllers = in_precision(self._pairs(task, start, count), self.precision)
            with jax.enable_x64(self.precision == "float64"):
                flags = self.lockstep, kernel.switch(task.with_nominal), self._changes(controllers)
                outcomes = compiled.simulate(
                    kernel, plants, controllers, np.array(count, np.int32), *flags
                )
        nominal, actual = jax.tree.map(lambda a: a[:count], jax.device_get(outcomes))
        samples = Samples(
            failures_as_infinite(nominal.cost),
            failures_as_infinite(actual.cost),
            nominal.softened + actual.softened > 0,
            nominal.unsolved + actual.unsolved > 0,
            # The search reads only costs.
            actual.measures[:, : 0 if task.with_nominal else None].astype(float),
        )
        return Chunk(samples)

    def drawn(self, task: Task, part: int, start: int, count: int, size: int) -> PyTree:
        """`count` draws, padded to `size`."""
        words = compiled.stream_words(task.seed, task.stream)
        indices = np.arange(start, start + size, dtype=np.uint32)
        arguments = self.code.kernel, part, words, indices, np.array(count)
        if placement.this_device().platform != "tpu":
            return compiled.draw(*arguments, self.lockstep)
        with jax.default_device(jax.devices("cpu")[0]):  # TPUs have no 64-bit random numbers
            return compiled.draw(*arguments, False)

    @contextmanager
    def on_device(self, turn: int = 0) -> Iterator[None]:
        keep_constants_in_their_precision()
        lockstep, devices = self.lockstep, jax.local_devices()
        # JAX's scoped settings belong to one thread.
        with (
            jax.default_device(devices[turn % len(devices) if lockstep else 0]),
            jax.enable_x64(),
            jax.threefry_partitionable(True),
            version_of_code(self.code.version),
        ):
            try:
                yield
            except TypeError as error:
                if (plainer := explained(error)) is error:
                    raise
                raise plainer from error

    def _changes(self, controllers: PyTree) -> Bool[np.ndarray, " chunk"]:
        """Where the controller is not that of the sample before."""
        changes = np.arange(self.chunk) == 0
        for leaf in jax.tree.leaves(controllers):
            changes[1:] |= np.any(leaf[1:] != leaf[:-1], axis=tuple(range(1, leaf.ndim)))
        return changes

    def _pairs(self, task: Task, start: int, count: int) -> tuple[PyTree, PyTree]:
        if task.pairs is not None:
            # The padding repeats a real pair, which lock step simulates too.
            rows = start + np.minimum(np.arange(self.chunk), count - 1)
            return jax.tree.map(lambda a: a[rows], task.pairs)
        plants = self.drawn(task, PLANT, start, count, self.chunk)
        if task.fixed:
            return plants, repeated(task.fixed[0], self.chunk)
        return plants, self.drawn(task, CONTROLLER, start, count, self.chunk)
