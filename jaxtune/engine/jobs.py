"""One chunk of work, in a form that threads, processes and clusters can all run."""

import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.engine import compiled
from jaxtune.engine.compiled import CONTROLLER, PLANT
from jaxtune.engine.execution import Execution
from jaxtune.engine.samples import Chunk, Crash, Samples, Stream, failures_as_infinite
from jaxtune.engine.xla_flags import jax_has_started
from jaxtune.errors import InputError
from jaxtune.problem import Problem, PythonProblem

_forked_from_running_jax = False


def _note_fork() -> None:
    global _forked_from_running_jax
    _forked_from_running_jax = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@dataclass(frozen=True, eq=False)
class Job:
    """Simulates samples of one stream, with drawn controllers or with `fixed=(controller,)`."""

    problem: Any
    seed: int
    stream: Stream
    chunk: int
    lockstep: bool
    precision: str
    fixed: tuple[Any, ...]

    def __call__(self, turn: int, start: int, count: int) -> Chunk:
        raise NotImplementedError

    def draw(self, part: int, index: int) -> Any:
        """The controller or the plant of one sample."""
        raise NotImplementedError

    def evaluate(self, pairs: PyTree, turn: int, start: int, count: int) -> Chunk:
        """Simulates given (plants, controllers) in place of the stream's."""
        raise NotImplementedError

    def __reduce__(self) -> tuple:
        return _received, (self._packed,)

    @cached_property
    def _packed(self) -> bytes:
        # Plain pickle refuses the lambdas and closures that problems are often made of.
        try:
            return cloudpickle.dumps((type(self), [getattr(self, f.name) for f in fields(self)]))
        except Exception as error:
            raise InputError(
                f"The problem cannot be sent to the executor's workers: {error}. "
                "Open files and connections inside its functions, not outside them."
            ) from error


@lru_cache(maxsize=8)
def _received(packed: bytes) -> Job:
    """A worker keeps the job that the driver sent, so that its functions compile only once."""
    with jax.enable_x64():
        kind, values = cloudpickle.loads(packed)
    return kind(*values)


def make_job(
    problem: Problem | PythonProblem, execution: Execution, seed: int, stream: Stream, *fixed: Any
) -> Job:
    kind = PythonJob if isinstance(problem, PythonProblem) else CompiledJob
    return kind(
        problem, seed, stream, execution.chunk, execution.lockstep, execution.precision, fixed
    )


class CompiledJob(Job):
    def __call__(self, turn: int, start: int, count: int) -> Chunk:
        with self._on_device(turn):
            plants = self._draw(PLANT, start, count)
            if self.fixed:
                controllers = jax.tree.map(self._repeated, self.fixed[0])
            else:
                controllers = self._draw(CONTROLLER, start, count)
            return self._simulate(plants, controllers, count, with_nominal=not self.fixed)

    def draw(self, part: int, index: int) -> Any:
        with self._on_device(0):
            return jax.tree.map(lambda a: np.asarray(a)[0].copy(), self._draw(part, index, 1))

    def evaluate(self, pairs: PyTree, turn: int, start: int, count: int) -> Chunk:
        # The padding repeats a real pair, which lock step simulates too.
        rows = start + np.minimum(np.arange(self.chunk), count - 1)
        with self._on_device(turn):
            plants, controllers = jax.tree.map(lambda a: a[rows], pairs)
            return self._simulate(plants, controllers, count, with_nominal=False)

    @contextmanager
    def _on_device(self, turn: int) -> Iterator[None]:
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

    def _repeated(self, leaf: Any) -> np.ndarray:
        return np.broadcast_to(leaf, (self.chunk, *np.shape(leaf)))

    def _draw(self, part: int, start: int, count: int) -> PyTree:
        words = compiled.stream_words(self.seed, self.stream)
        indices = np.arange(start, start + self.chunk, dtype=np.uint32)
        kernel = self.problem._kernel
        return compiled.draw(kernel, part, words, indices, np.array(count), self.lockstep)

    def _simulate(
        self, plants: PyTree, controllers: PyTree, count: int, with_nominal: bool
    ) -> Chunk:
        # Draws are float64 in either precision, so that both simulate the same samples.
        def in_precision(leaf: Any) -> Any:
            leaf = np.asarray(leaf)
            return leaf.astype(self.precision, copy=False) if leaf.dtype.kind == "f" else leaf

        plants, controllers = jax.tree.map(in_precision, (plants, controllers))
        with jax.enable_x64(self.precision == "float64"):
            kernel = self.problem._kernel
            outcomes = compiled.simulate(
                kernel,
                plants,
                controllers,
                np.array(count, np.int32),
                self.lockstep,
                kernel.switch(with_nominal),
            )
        costs, softened, unsolved = np.array(jax.device_get(outcomes)).swapaxes(0, 1)[..., :count]
        nominal, actual = failures_as_infinite(costs)
        return Chunk(Samples(nominal, actual, softened.any(0), unsolved.any(0)))


class PythonJob(Job):
    def __call__(self, turn: int, start: int, count: int) -> Chunk:
        def pair(index: int) -> tuple[Any, Any]:
            controller = self.fixed[0] if self.fixed else self.draw(CONTROLLER, index)
            return self.draw(PLANT, index), controller

        return self._simulate(pair, start, count, with_nominal=not self.fixed)

    def draw(self, part: int, index: int) -> Any:
        sample = self.problem.sample_controller if part == CONTROLLER else self.problem.sample_plant
        seeds = np.random.SeedSequence(self.seed, spawn_key=(int(self.stream), int(index), part))
        return sample(np.random.Generator(np.random.PCG64(seeds)))

    def evaluate(self, pairs: PyTree, turn: int, start: int, count: int) -> Chunk:
        def pair(index: int) -> tuple[Any, Any]:
            return jax.tree.map(lambda a: a[index], pairs)

        return self._simulate(pair, start, count, with_nominal=False)

    def _simulate(self, pair: Callable, start: int, count: int, with_nominal: bool) -> Chunk:
        rows, crash = [], None
        for index in range(start, start + count):
            try:
                plant, controller = pair(index)
                nominal = self._cost("nominal_cost", controller) if with_nominal else 0.0
                rows.append((nominal, self._cost("cost", plant, controller)))
            except Exception as error:
                crash = Crash(index, f"{type(error).__name__}: {error}", traceback.format_exc())
                break
        nominal_costs, costs = failures_as_infinite(np.array(rows, float).reshape(-1, 2).T)
        raised = np.array([None in row for row in rows], bool)
        return Chunk(Samples(nominal_costs, costs, np.zeros_like(raised), raised), crash)

    def _cost(self, name: str, *arguments: Any) -> float | None:
        """None for an exception that is to count as a failure."""
        try:
            value = getattr(self.problem, name)(*arguments)
        except Exception:
            if self.problem.on_error == "raise":
                raise
            return None
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"{name} must return one real number, but returned {value!r}.")
        return float(np.asarray(value).item())
