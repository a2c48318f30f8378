"""Simulating a problem that JAX can trace: its devices and its precision."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.base.leaves import Fixed, in_precision, item, packed, unpacked
from jaxtune.base.streams import CONTROLLER, PLANT, stream_words
from jaxtune.compilation.constants import keep_constants_in_their_precision
from jaxtune.compilation.frozen import Frozen, for_each_kernel, frozen
from jaxtune.compilation.overlap import while_compiling
from jaxtune.compilation.user_code import Code, explained, version_of_code
from jaxtune.engine import compiled, placement
from jaxtune.engine.chunks import changes_in, padded
from jaxtune.engine.linear_loops import LinearLoops
from jaxtune.engine.samples import Chunk, Samples, failures_as_infinite
from jaxtune.engine.simulator import Simulator, Task
from jaxtune.errors import InputError
from jaxtune.metrics.outcome import Outcome
from jaxtune.problem.kernel import LinearLoop, SampleRequest

_compiling = threading.Lock(), threading.Lock()  # costs, and gradients
_compiling_linear_loop = threading.Lock()
_frozen = for_each_kernel(
    lambda kernel, room, *place: frozen(kernel.with_room() if room else kernel)
)
# Equinox takes a module apart each time that one of its methods is looked up.
_linear_loop = for_each_kernel(lambda kernel: kernel.linear_loop)
_over_scenarios = for_each_kernel(lambda kernel: kernel.over_scenarios)
_without_room = for_each_kernel(lambda kernel: kernel.without_room)
_ready = for_each_kernel(lambda *code: threading.Event())


Pairs = tuple[PyTree, PyTree]  # stacked plants and controllers


@dataclass(frozen=True, eq=False)
class JaxSimulator(Simulator):
    code: Code
    lockstep: bool
    precision: str

    def kernel(self, with_room: bool = True) -> Frozen:
        """For the precision and the device that are current. See `Kernel.with_room`."""
        place = jax.dtypes.canonicalize_dtype(float), jax.default_device.value
        return _frozen(self.code.kernel, with_room, *place)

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
        ready = self._is_compiled("gradients" if task.cost_gradients else "costs")
        if not ready.is_set() and not self.lockstep:
            with _compiling[task.cost_gradients]:
                if not ready.is_set():
                    self._compile(task, start)
                    ready.set()
        with self.on_device(turn):
            pairs = self._pairs(task, start, count)
            if task.cost_gradients:
                return _with_gradients(
                    jax.tree.map(np.asarray, self._gradients(pairs, count)), count
                )
            return Chunk(self._samples(task, pairs, start, count))

    def trajectories(self, task: Task, scenario: int) -> Iterator[Any]:
        """Of the task's samples, in stacks of as many as the compiled code returns."""
        assert task.picks is not None
        request = task.request._replace(scenario=scenario)
        for start, count in placement.spans(0, len(task.picks), self._trajectories_a_call):
            with self.on_device():
                runs = self._simulated([request], self._pairs(task, start, count), count)[0][2]
            yield jax.tree.map(lambda each, count=count: np.asarray(each)[:count], runs)

    @property
    def _trajectories_a_call(self) -> int:
        return 1 if self.lockstep else min(self.code.kernel.plants_together, self.chunk) or 1

    def linear_pair(self, task: Task, loop: LinearLoop) -> Pairs:
        """The first sample's plant and controller, linearised."""
        with self.on_device():
            plants, controllers = pairs = self._pairs(task, 0, 1)
            ends, loops = np.zeros((1, *loop.shape_of_ends)), self._linear_loops(loop)
            if loop.needs_ends:
                ends = np.asarray(self._outcomes(task.request, pairs, 1)[1].ends)
            first = np.zeros(1, int)
            return loops.plants(plants, ends, 1), loops.controllers(controllers, first, ends)

    def compile_linear_loop(self, task: Task) -> None:
        """From the shapes of the draws."""
        loop, ready = _linear_loop(self.code.kernel), self._is_compiled("linear loop")
        if ready.is_set() or loop is None or self.lockstep:
            return
        with _compiling_linear_loop, self.on_device():
            if not ready.is_set():
                self._linear_loops(loop).compile(*self._pairs(task, 0, 0, compiled.draw.zeros))
                ready.set()

    def _is_compiled(self, what: str) -> threading.Event:
        return _ready(self.code.kernel, self.code.version, self.chunk, self.precision, what)

    def _compile(self, task: Task, start: int) -> None:
        """The simulation at once, from the shapes of the draws, and the rest beside it."""

        def others() -> None:
            with self.on_device():
                self._pairs(task, start, 0)
            if task.loop.stability:
                self.compile_linear_loop(task)

        with self.on_device():
            pairs = self._pairs(task, start, 0, compiled.draw.zeros)
            with while_compiling(others):
                if task.cost_gradients:
                    self._gradients(pairs, 0)
                else:
                    self._simulated([task.request], pairs, 0)

    def _arguments(self, pairs: Pairs, count: int) -> tuple:
        """Draws are float64 in either precision, so that both simulate the same samples."""
        plants, controllers = padded(in_precision(pairs, self.precision), self.chunk, self.lockstep)
        return plants, controllers, np.array(count, np.int32)

    def _gradients(self, pairs: Pairs, count: int) -> tuple:
        with jax.enable_x64(self.precision == "float64"):
            given = self.kernel(with_room=False), *self._arguments(pairs, count)
            return compiled.gradients(*given, lockstep=self.lockstep)

    def _simulated(self, requests: list[SampleRequest], pairs: Pairs, count: int) -> list[tuple]:
        with jax.enable_x64(self.precision == "float64"):
            plants, controllers, size = self._arguments(pairs, count)
            changes = changes_in(controllers, count, self.chunk)
            if self.lockstep and not (requests[0].nominal or changes[1:].any()):
                controllers = jax.tree.map(lambda each: each[:1], controllers)
            given = self.kernel(), plants, controllers, size
            flags = map(self.code.kernel.request_argument, requests)
            return [compiled.simulate(*given, f, changes, lockstep=self.lockstep) for f in flags]

    def _outcomes(
        self, request: SampleRequest, pairs: Pairs, count: int
    ) -> tuple[Outcome, Outcome]:
        """Over all scenarios: with an axis for the nominal plants, and of the drawn plant."""
        kernel = self.code.kernel
        requests = [request._replace(scenario=index) for index in range(kernel.scenario_count)]
        padded_outcomes = [found[:2] for found in self._simulated(requests, pairs, count)]
        each = jax.tree.map(lambda a: np.asarray(a)[:count], padded_outcomes)
        nominal, actual = each[0]
        if len(each) > 1:
            stacked = jax.tree.map(lambda *a: np.stack(a), *each)
            nominal, actual = map(_over_scenarios(kernel), stacked)
        trimmed = _without_room(kernel)
        return trimmed(nominal), trimmed(actual)

    def _samples(self, task: Task, pairs: Pairs, start: int, count: int) -> Samples:
        loop, asked = _linear_loop(self.code.kernel), task.loop
        has_margins = start + np.arange(count) < asked.margins
        request = task.request._replace(overshoot=has_margins.any())
        if asked.without_costs and not (loop and loop.needs_ends):
            request = request._replace(nominal=False, actual=False, reuse_active_sets=False)
        nominal, actual = self._outcomes(request, pairs, count)
        unstable, figures = np.zeros(count, bool), np.empty((count, 0))
        if loop is not None and (asked.stability or loop.is_in_cost):
            self.compile_linear_loop(task)
            loops = self._linear_loops(loop)
            batch = loops.batch_of(pairs[1], task, start + np.arange(count))
            if task.with_nominal:
                nominal, unstable, figures = loops.of_nominal_plants(batch, nominal)
            if task.request.actual:
                actual, unstable, figures = loops.of_plants(batch, pairs[0], actual)
        return Samples(
            nominal_costs=failures_as_infinite(
                np.where(task.with_nominal, nominal.cost.mean(axis=1), 0)
            ),
            costs=failures_as_infinite(actual.cost),
            softened=np.max(nominal.softened, axis=1) + np.asarray(actual.softened) > 0,
            unsolved=np.max(nominal.unsolved, axis=1) + np.asarray(actual.unsolved) > 0,
            # The paper's search reads only costs.
            measures=np.array(actual.measures[:, : 0 if task.with_nominal else None], float),
            unstable=unstable & asked.stability,
            figures=figures[:, : None if asked.margins else 0],
            unconverged=np.asarray(actual.unconverged, np.int32),
        )

    def _linear_loops(self, loop: LinearLoop) -> LinearLoops:
        return LinearLoops(self.kernel(), loop, self.chunk, self.lockstep)

    def drawn(
        self, task: Task, part: int, indices: np.ndarray, count: int, draw: Callable = compiled.draw
    ) -> PyTree:
        """The draws at the first `count` indices, and padding."""
        words = stream_words(task.seed, task.stream)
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


def _with_gradients(found: tuple[np.ndarray, PyTree], count: int) -> Chunk:
    costs, cost_gradients = found
    flat = np.hstack(
        [leaf.reshape(len(costs), -1)[:count] for leaf in jax.tree.leaves(cost_gradients)]
    )
    costs = failures_as_infinite(costs[:count])
    return Chunk(Samples.of_costs(np.zeros(count), costs, measures=flat.astype(float)))
