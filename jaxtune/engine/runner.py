"""The Runner: what an algorithm asks for costs, and which alone knows where they are computed."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree
from tqdm import tqdm

from jaxtune.base.choices import BATCHINGS, PRECISIONS
from jaxtune.base.digests import digest
from jaxtune.base.leaves import item, packed
from jaxtune.base.streams import CONTROLLER, PLANT, Stream, stream_words
from jaxtune.compilation.frozen import for_each_kernel
from jaxtune.compilation.overlap import quiet_thread
from jaxtune.compilation.user_code import current_code, used_leaves
from jaxtune.compilation.xla_flags import warn_if_too_late
from jaxtune.engine import choice, compiled, placement
from jaxtune.engine.dispatch import Dispatcher, is_in_this_process
from jaxtune.engine.external_simulator import ExternalSimulator
from jaxtune.engine.jax_simulator import JaxSimulator
from jaxtune.engine.progress import progress_bar
from jaxtune.engine.python_simulator import PythonSimulator
from jaxtune.engine.samples import Chunk, Samples, joined
from jaxtune.engine.simulator import Job, LoopRequest, Simulator, Task
from jaxtune.errors import InputError, one_of, whole_number
from jaxtune.problem.base import (
    Problem,
    PythonProblem,
    checked_problem,
    external_of,
    kernel_of,
    linear_loop_of,
)

_PLANTS_COMPARED = 200
_NO_LOOP = LoopRequest()
_PLANTS_A_CALL = 2**11
_pace = for_each_kernel(lambda *kind: choice.Pace())


class _Route(NamedTuple):
    simulator: Simulator
    dispatcher: Dispatcher


class Runner:
    """Each public call builds one from its keywords, and passes that on."""

    def __init__(
        self,
        problem: Problem | PythonProblem,
        chunk: int | None = None,
        batching: str = "auto",
        precision: str = "float64",
        workers: int | None = None,
        executor: Any = None,
        progress: bool | None = False,
    ) -> None:
        self.problem = checked_problem(problem)
        self.precision = one_of("precision", precision, PRECISIONS)
        self._batching, self._progress = one_of("batching", batching, BATCHINGS), progress
        self._chunk = (
            chunk if chunk is None else whole_number("chunk", chunk, 1, placement.MOST_CHUNK)
        )
        self._executor = placement.checked_executor(executor)
        self._workers = workers if workers is None else whole_number("workers", workers, 1, 100_000)

    @cached_property
    def _routes(self) -> list[_Route]:
        """The usual one, and then the accelerator's if there is a choice."""
        if isinstance(self.problem, PythonProblem):
            limited = self.problem.time_limit is not None
            plain = PythonSimulator(self._chunk or placement.PYTHON_CHUNK, self.problem, limited)
            return [self._route(plain, 1)]  # the user's code may not be safe in threads
        code, here = current_code(kernel_of(self.problem)), is_in_this_process(self._executor)
        if (external := external_of(self.problem)) is not None:
            if self.precision != "float64":
                raise InputError("precision must be float64 for a plant that runs outside JAX.")
            chunk = self._chunk or placement.PYTHON_CHUNK
            outside = ExternalSimulator(chunk, code, False, self.precision, external)
            return [self._route(outside, placement.usable_cores() if external.is_isolated else 1)]
        ask = placement.this_device
        device, routes = ask() if here else self._executor.submit(ask).result(), []
        for lockstep in placement.ways(self._batching, device):
            numbers = code.kernel.numbers + 3 * code.drawn_numbers
            chunk = self._chunk or placement.fitting_chunk(
                numbers, self.precision, lockstep, device
            )
            slots = jax.local_device_count() if lockstep else placement.usable_cores()
            routes.append(self._route(JaxSimulator(chunk, code, lockstep, self.precision), slots))
            if self._executor is None and not lockstep:
                warn_if_too_late()
        return routes

    def _route(self, simulator: Simulator, own_slots: int) -> _Route:
        slots = own_slots if self._executor is None else placement.slots(self._executor)
        return _Route(simulator, Dispatcher(self._executor, self._workers or slots))

    @property
    def _simulator(self) -> Simulator:
        return self._routes[0].simulator

    def _chunks(self, task: Task, start: int, stop: int, certain: bool) -> Generator[Chunk]:
        """Unless it is `certain` that all will be needed, the CPU takes few at a time."""

        def along(route: _Route, start: int, stop: int) -> Generator[Chunk]:
            size, workers = route.simulator.chunk, route.dispatcher.workers
            if certain:
                # NumPy's work on a few small loops holds Python's lock, so threads only slow it.
                if (
                    task.loop.without_costs
                    and not self._simulates_for_loops
                    and stop - start <= placement.FEW_LOOPS
                ):
                    workers = 1
                todo = placement.even_spans(start, stop, size, workers)
            else:
                small = self._chunk is None and size <= placement.LARGEST_CPU_CHUNK
                most = placement.LARGEST_CPU_SPAN_OF_SEARCH if small else size
                todo = placement.spans(start, stop, min(size, most))
            return route.dispatcher.in_order(Job(route.simulator, task), todo)

        if len(self._routes) == 1:
            return along(self._routes[0], start, stop)
        (cpu, other), code = self._routes, self._traced.code
        lanes = other.simulator.chunk * other.dispatcher.workers
        kind = (
            code.version,
            self.precision,
            task.request,
            task.cost_gradients,
            task.loop.stability,
            lanes,
            cpu.dispatcher.workers,
        )
        ways = partial(along, cpu), partial(along, other)
        return choice.fastest(*ways, lanes, _pace(code.kernel, *kind), start, stop, certain)

    @cached_property
    def _simulates_for_loops(self) -> bool:
        loop = linear_loop_of(self.problem)
        return loop is not None and loop.needs_ends

    @property
    def _traced(self) -> JaxSimulator:
        assert isinstance(self._simulator, JaxSimulator)
        return self._simulator

    def local(self) -> "Runner":
        """The same, but in this process and in float64."""
        workers = None if self._executor else self._workers
        options = self._chunk, self._batching, "float64", workers, None, self._progress
        return Runner(self.problem, *options)

    def bar(self, title: str | None, total: float | None, **options: Any) -> tqdm:
        return progress_bar(self._progress if title else False, title, total, **options)

    def controller(self, seed: int, index: int, stream: Stream = Stream.SEARCH) -> Any:
        """The controller of one sample of the search."""
        return self._simulator.draw(Task(seed, stream), CONTROLLER, index)

    def controllers(self, seed: int, start: int, count: int) -> list[Any]:
        return self._simulator.draws(Task(seed), CONTROLLER, start, count)

    def plants_are_one(self, seed: int, stream: Stream, count: int) -> bool:
        """Whether the first plants of a stream are the same in all that reaches the simulation."""
        indices = range(min(max(count, 8), _PLANTS_COMPARED))
        plants = (self._simulator.draw(Task(seed, stream), PLANT, index) for index in indices)
        first = next(plants)
        if isinstance(self.problem, Problem) and external_of(self.problem) is None:
            with self._traced.on_device():
                used = used_leaves(self._traced.code.kernel.effect_of_plant, packed(first))
            first = eqx.filter(packed(first), used)
            plants = (eqx.filter(packed(plant), used) for plant in plants)
        same = digest(first)
        return same is not None and all(digest(plant) == same for plant in plants)

    def listed_units(
        self, seed: int, stream: Stream, start: int, count: int
    ) -> Int[np.ndarray, " count"]:
        """Which unit of the problem's list each of these plants is."""
        return self._of_each_plant(compiled.listed_units, seed, stream, start, count)

    def parameters(
        self, seed: int, stream: Stream, start: int, count: int
    ) -> dict[str, np.ndarray]:
        """Of each of these plants, if the problem has any."""
        if not isinstance(self.problem, Problem) or not self._traced.code.kernel.has_parameters:
            return {}
        return self._of_each_plant(compiled.parameters, seed, stream, start, count)

    def _of_each_plant(
        self, function: Callable, seed: int, stream: Stream, start: int, count: int
    ) -> Any:
        words, block = stream_words(seed, stream), np.arange(_PLANTS_A_CALL, dtype=np.uint32)
        firsts = range(start, start + max(count, 1), _PLANTS_A_CALL)
        found = [self.apply(function, words, block + first, with_room=True) for first in firsts]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

    def sample(self, seed: int, index: int) -> Chunk:
        """One sample of the search, simulated in this process."""
        return self._simulator.run(Task(seed), 0, index, 1)

    def search(self, seed: int, start: int, stop: int) -> Generator[Chunk]:
        """The search's samples, in order. Close the generator to cancel what is queued."""
        return self._chunks(Task(seed), start, stop, certain=False)

    def pilot(self, seed: int, count: int) -> tuple[Samples, float]:
        """Samples that the search does not use, and the seconds they took without compilation."""
        task = Task(seed, Stream.PILOT)
        if isinstance(self.problem, Problem):
            self._collect(task, self._routes[0].dispatcher.workers)
        started = time.perf_counter()
        return self._collect(task, count, "Pilot"), time.perf_counter() - started

    def test(
        self,
        controller: Any,
        seed: int,
        stream: Stream,
        count: int,
        title: str | None = None,
        loop: LoopRequest = _NO_LOOP,
        **resuming: Any,
    ) -> Samples:
        """One controller on the first plants of a stream.

        To resume, give the finished `parts`. More are added, with a call of `after_each`.
        """
        return self._collect(Task(seed, stream, (controller,), loop=loop), count, title, **resuming)

    def evaluate(self, plants: PyTree, controllers: PyTree) -> Samples:
        pairs = plants, controllers
        pairs = jax.tree.map(
            np.asarray, packed(pairs) if isinstance(self.problem, Problem) else pairs
        )
        lengths = [sorted({leaf.shape[:1] for leaf in jax.tree.leaves(side)}) for side in pairs]
        if len(found := {*lengths[0], *lengths[1]}) != 1 or () in found:
            raise InputError(
                "plants and controllers must be stacked along leading axes of one length, but "
                f"those of plants are {lengths[0]} and those of controllers {lengths[1]}."
            )
        return self._collect(Task(pairs=pairs), found.pop()[0], "Evaluating")

    def apply(self, function: Callable[..., Any], *arguments: Any, with_room: bool = False) -> Any:
        """`function(kernel, *arguments)`, compiled, in float64. See `Kernel.with_room`."""
        with self._traced.on_device():
            return jax.device_get(
                compiled.applied(self._traced.kernel(with_room=with_room), function, *arguments)
            )

    def plants(self, seed: int, stream: Stream, start: int, count: int) -> PyTree:
        """Stacked and packed plants of a traceable problem."""
        return self.plants_at(seed, stream, start + np.arange(count))

    def plants_at(self, seed: int, stream: Stream, indices: Int[np.ndarray, " n"]) -> PyTree:
        size, task, chunks = self._traced.chunk, Task(seed, stream), []
        with self._traced.on_device():
            for first, count in placement.spans(0, len(indices), size):
                padded = np.resize(indices[first : first + count], size)
                chunks.append(jax.device_get(self._traced.drawn(task, PLANT, padded, count)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(indices)], *chunks)

    def trials(
        self,
        controllers: Sequence[Any],
        picks: Int[np.ndarray, "samples 2"],
        seed: int,
        stream: Stream,
        only_nominal: bool = False,
        cost_gradients: bool = False,
        loop: LoopRequest = _NO_LOOP,
        for_search: bool = False,
        **resuming: Any,
    ) -> Samples:
        """Each row of `picks` names a controller, and a plant of the stream.

        With `cost_gradients`, the measures are the gradient in the controller's numbers, flattened.
        """
        task = Task(
            seed,
            stream,
            tuple(controllers),
            None,
            picks,
            only_nominal,
            cost_gradients,
            loop,
            for_search,
        )
        return self._collect(task, len(picks), **resuming)

    def trajectory(
        self, controller: Any, seed: int, stream: Stream, plant: int | None, scenario: int = 0
    ) -> Any:
        """Of one plant of a stream, or of the nominal one, by the code that gives its cost."""
        return item(next(self.trajectories(controller, seed, stream, [plant], scenario)), 0)

    def trajectories(
        self, controller: Any, seed: int, stream: Stream, plants: Any, scenario: int
    ) -> Iterator[Any]:
        """Likewise, of several plants in their order, a stack at a time."""
        for is_nominal, some in groupby(plants, lambda plant: plant is None):
            picks = np.array([[0, plant or 0] for plant in some])
            # The same trajectory must not depend on how many are asked for with it.
            task = Task(seed, stream, (controller,) * len(picks), None, picks, is_nominal)
            yield from self._traced.trajectories(task, scenario)

    def sensitivities(self, controller: Any, seed: int, stream: Stream, plants: Any) -> Any:
        """Of one controller on these plants of a stream. None if there is no linear loop."""
        if (loop := linear_loop_of(self.problem)) is None:
            return None
        tasks = (Task(seed, stream, (controller,), None, np.array([[0, i]])) for i in plants)
        pairs = [self._traced.linear_pair(task, loop) for task in tasks]
        linear_plants, controllers = jax.tree.map(lambda *a: np.concatenate(a), *pairs)
        own = np.arange(len(plants)) * loop.controller_needs_ends
        return loop.sensitivities((linear_plants, controllers, own))

    def is_differentiable(self, controller: Any) -> bool:
        if not isinstance(self.problem, Problem) or external_of(self.problem) is not None:
            return False
        kernel = self._traced.code.kernel
        if not (kernel.has_user_code and kernel.has_useful_gradients):
            return kernel.has_useful_gradients
        try:
            with self._traced.on_device():
                plant = kernel.sample_plant(jax.random.key(0))
                slope = eqx.filter_grad(lambda each: kernel.outcome(plant, each).cost)
                jax.eval_shape(slope, packed(controller))
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def prepare_slopes(self, controller: Any) -> None:
        """Start to compile gradients, on a core that compiling costs leaves idle."""
        task = Task(fixed=(controller,), cost_gradients=True)
        if is_in_this_process(self._executor) and not self._traced.lockstep:
            quiet_thread(lambda: self._simulator.run(task, 0, 0, 0)).start()

    def prepare_linear_loop(self) -> None:
        """Compile what a certificate needs beyond the simulations."""
        if is_in_this_process(self._executor):
            self._traced.compile_linear_loop(Task())

    def _collect(
        self,
        task: Task,
        total: int,
        title: str | None = None,
        parts: list[Samples] | None = None,
        after_each: Callable[[], None] = lambda: None,
    ) -> Samples:
        parts = [] if parts is None else parts
        done = sum(part.size for part in parts)
        with (
            closing(self._chunks(task, done, total, certain=True)) as chunks,
            self.bar(title, total, initial=done) as bar,
        ):
            for samples, crash in chunks:
                parts.append(samples)
                if crash is not None:
                    raise crash.error()
                bar.update(samples.size)
                after_each()
        return joined(parts)
