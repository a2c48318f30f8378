"""Simulating a problem that JAX can trace: its devices and its precision."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxtune.compilation.constants import keep_constants_in_their_precision
from jaxtune.compilation.frozen import Frozen, for_each_kernel, frozen
from jaxtune.compilation.overlap import while_compiling
from jaxtune.compilation.user_code import Code, explained, version_of_code
from jaxtune.engine import compiled, placement
from jaxtune.engine.samples import CONTROLLER, PLANT, Chunk, Samples, failures_as_infinite
from jaxtune.engine.simulator import Simulator, Task
from jaxtune.errors import InputError
from jaxtune.leaves import Fixed, in_precision, item, packed, unpacked

_ALIGNMENT = 64  # bytes
_compiling = threading.Lock(), threading.Lock()  # costs, and gradients
_frozen = for_each_kernel(lambda kernel, *place: frozen(kernel))
_ready = for_each_kernel(lambda *code: threading.Event())


@dataclass(frozen=True, eq=False)
class JaxSimulator(Simulator):
    code: Code
    lockstep: bool
    precision: str

    def kernel(self) -> Frozen:
        """For the precision and the device that are current."""
        return _frozen(
            self.code.kernel, jax.dtypes.canonicalize_dtype(float), jax.default_device.value
        )

    def draw(self, task: Task, part: int, index: int) -> Any:
        return self.draws(task, part, index, 1)[0]

    def draws(self, task: Task, part: int, start: int, count: int) -> list[Any]:
        found = []
        for first, size in placement.spans(start, start + count, self.chunk):
            with self.on_device():
                drawn = jax.device_get(self.drawn(task, part, first + np.arange(self.chunk), size))
            found += [unpacked(item(drawn, index)) for index in range(size)]
        return found

    def run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        # Threads that met uncompiled code together would each compile it.
        ready = _ready(
            self.code.kernel, self.code.version, self.chunk, self.precision, task.cost_gradients
        )
        if not ready.is_set() and not self.lockstep:
            with _compiling[task.cost_gradients]:
                if not ready.is_set():
                    self._compile(task, start)
                    ready.set()
        return self._run(task, turn, start, count)

    def trajectory(self, task: Task) -> Any:
        return jax.device_get(self._computed(task, 0, 0, 1)[2])

    def _compile(self, task: Task, start: int) -> None:
        """The simulation at once, from the shapes of the draws, and the draws beside it."""

        def draw() -> None:
            with self.on_device():
                self._pairs(task, start, 0)

        with self.on_device():
            pairs = self._pairs(task, start, 0, compiled.draw.zeros)
        with while_compiling(draw):
            self._computed(task, 0, start, 0, pairs)

    def _computed(self, task: Task, turn: int, start: int, count: int, pairs: Any = None) -> tuple:
        size = np.array(count, np.int32)
        with self.on_device(turn):
            # Draws are float64 in either precision, so that both simulate the same samples.
            pairs = in_precision(pairs or self._pairs(task, start, count), self.precision)
            plants, controllers = jax.tree.map(self._padded, pairs)
            with jax.enable_x64(self.precision == "float64"):
                given = self.kernel(), plants, controllers, size
                if task.cost_gradients:
                    return compiled.gradients(*given, lockstep=self.lockstep)
                flags = (
                    self.code.kernel.request_argument(task.request),
                    _changes(controllers, count, self.chunk),
                )
                return compiled.simulate(*given, *flags, lockstep=self.lockstep)

    def _run(self, task: Task, turn: int, start: int, count: int) -> Chunk:
        found = self._computed(task, turn, start, count)[:2]
        if task.cost_gradients:
            return _with_gradients(jax.tree.map(np.asarray, found), count)
        nominal, actual = jax.tree.map(lambda a: np.asarray(a)[:count], found)
        samples = Samples(
            failures_as_infinite(nominal.cost),
            failures_as_infinite(actual.cost),
            nominal.softened + actual.softened > 0,
            nominal.unsolved + actual.unsolved > 0,
            # The search reads only costs.
            actual.measures[:, : 0 if task.with_nominal else None].astype(float),
        )
        return Chunk(samples)

    def drawn(
        self, task: Task, part: int, indices: np.ndarray, count: int, draw: Callable = compiled.draw
    ) -> PyTree:
        """The draws at the first `count` indices, and padding."""
        words = compiled.stream_words(task.seed, task.stream)
        arguments = Fixed([part]), words, indices.astype(np.uint32), np.array(count)
        if placement.this_device().platform != "tpu":
            return draw(self.kernel(), *arguments, lockstep=self.lockstep)
        with jax.default_device(placement.host_device()):  # TPUs have no 64-bit random numbers
            return draw(self.kernel(), *arguments, lockstep=False)

    @contextmanager
    def on_device(self, turn: int = 0) -> Iterator[None]:
        if not keep_constants_in_their_precision() and self.precision != "float64":
            raise InputError(
                f"precision is {self.precision}, but jax {jax.__version__} would mix it up with "
                "float64, in which samples are drawn. Use float64, or jax 0.10 to 0.12."
            )
        devices = jax.local_devices() if self.lockstep else [placement.host_device()]
        # JAX's scoped settings belong to one thread.
        with (
            jax.default_device(devices[turn % len(devices)]),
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

    def _pairs(
        self, task: Task, start: int, count: int, draw: Callable = compiled.draw
    ) -> tuple[PyTree, PyTree]:
        """Given arrays have `count` rows, or one for none. Drawn ones fill the chunk."""
        if task.pairs is not None:
            return jax.tree.map(lambda a: a[start : start + max(count, 1)], task.pairs)
        # The padding repeats a real pair, which lock step simulates too.
        chosen, rows = task.picked(start + np.minimum(np.arange(self.chunk), count - 1).clip(0))
        plants = self.drawn(task, PLANT, rows, count, draw)
        if not task.fixed:
            return plants, self.drawn(task, CONTROLLER, rows, count, draw)
        needed, places = np.unique(chosen[: max(count, 1)], return_inverse=True)
        controllers = (packed(task.fixed[index]) for index in needed)
        return plants, jax.tree.map(lambda *a: np.stack(a)[places], *controllers)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        """To a whole chunk. Aligned memory is not copied, so unread padding is never touched."""
        if len(rows) == self.chunk:
            return rows
        size = self.chunk * rows[0].nbytes
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        memory = memory[-memory.ctypes.data % _ALIGNMENT :][:size]
        whole = memory.view(rows.dtype).reshape(self.chunk, *rows.shape[1:])
        whole[: len(rows)] = rows
        if self.lockstep:
            whole[len(rows) :] = rows[-1]
        return whole


def _changes(controllers: PyTree, count: int, chunk: int) -> Bool[np.ndarray, " chunk"]:
    """Where the controller is not that of the sample before."""
    changes = np.arange(chunk) == 0
    for leaf in jax.tree.leaves(controllers):
        changes[1:count] |= np.any(
            leaf[1:count] != leaf[:count][:-1], axis=tuple(range(1, leaf.ndim))
        )
    return changes


def _with_gradients(found: tuple[np.ndarray, PyTree], count: int) -> Chunk:
    costs, cost_gradients = found
    flat = np.hstack(
        [leaf.reshape(len(costs), -1)[:count] for leaf in jax.tree.leaves(cost_gradients)]
    )
    flags = np.zeros(count, bool)
    costs = failures_as_infinite(costs[:count])
    return Chunk(Samples(np.zeros(count), costs, flags, flags, flat.astype(float)))
