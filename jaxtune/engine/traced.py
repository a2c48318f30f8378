"""Simulating a problem that JAX can trace: its devices and its precision."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.engine import compiled
from jaxtune.engine.samples import CONTROLLER, PLANT, Chunk, Samples, failures_as_infinite
from jaxtune.engine.simulator import Simulator, Task
from jaxtune.engine.xla_flags import jax_has_started
from jaxtune.errors import InputError
from jaxtune.problem import kernel_of

_forked_from_running_jax = False


def _note_fork() -> None:
    global _forked_from_running_jax
    _forked_from_running_jax = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def in_precision(tree: PyTree, precision: str) -> PyTree:
    def converted(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(precision, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(converted, tree)


def repeated(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


class TracedSimulator(Simulator):
    def draw(self, task: Task, part: int, index: int) -> Any:
        with self.on_device():
            drawn = self.drawn(task, part, index, 1, self.chunk)
        return jax.tree.map(lambda a: np.asarray(a)[0].copy(), drawn)

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        kernel = kernel_of(self.problem)
        with self.on_device(turn):
            # Draws are float64 in either precision, so that both simulate the same samples.
            plants, controllers = in_precision(self._pairs(task, start, count), self.precision)
            with jax.enable_x64(self.precision == "float64"):
                flags = self.lockstep, kernel.switch(task.with_nominal)
                outcomes = compiled.simulate(
                    kernel, plants, controllers, np.array(count, np.int32), *flags
                )
        costs, softened, unsolved = np.array(jax.device_get(outcomes)).swapaxes(0, 1)[..., :count]
        nominal, actual = failures_as_infinite(costs)
        return Chunk(Samples(nominal, actual, softened.any(0), unsolved.any(0)))

    def drawn(self, task: Task, part: int, start: int, count: int, size: int) -> PyTree:
        """`count` draws, padded to `size`."""
        words = compiled.stream_words(task.seed, task.stream)
        indices = np.arange(start, start + size, dtype=np.uint32)
        kernel = kernel_of(self.problem)
        return compiled.draw(kernel, part, words, indices, np.array(count), self.lockstep)

    @contextmanager
    def on_device(self, turn: int = 0) -> Iterator[None]:
        if _forked_from_running_jax:
            raise InputError(
                "executor forks its workers, and JAX hangs after a fork. Build it with "
                "mp_context=multiprocessing.get_context('spawn'), or use Dask."
            )
        devices = jax.local_devices()
        # JAX's scoped settings belong to one thread.
        with (
            jax.default_device(devices[turn % len(devices) if self.lockstep else 0]),
            jax.enable_x64(),
            jax.threefry_partitionable(True),
        ):
            try:
                yield
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    f"JAX cannot trace the problem's functions: {str(error).splitlines()[0]} "
                    "Write them with jax.numpy, or use jaxtune.PythonProblem."
                ) from error

    def _pairs(self, task: Task, start: int, count: int) -> tuple[PyTree, PyTree]:
        if task.pairs is not None:
            # The padding repeats a real pair, which lock step simulates too.
            rows = start + np.minimum(np.arange(self.chunk), count - 1)
            return jax.tree.map(lambda a: a[rows], task.pairs)
        plants = self.drawn(task, PLANT, start, count, self.chunk)
        if task.fixed:
            return plants, repeated(task.fixed[0], self.chunk)
        return plants, self.drawn(task, CONTROLLER, start, count, self.chunk)
