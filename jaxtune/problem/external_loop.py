"""The closed loop on a plant outside JAX. Python steps it, and calls the compiled controller."""

import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.base import isolation
from jaxtune.compilation.frozen import frozen, thawed
from jaxtune.errors import InputError, JaxtuneWarning
from jaxtune.metrics.outcome import Outcome
from jaxtune.plants.external.interface import ExternalPlant, FirstValues
from jaxtune.plants.interface import PlantSignals
from jaxtune.plants.records import Unit
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.fleets import units_of
from jaxtune.problem.kernel import PlantError
from jaxtune.simulation.closed_loop import ClosedLoop, Run
from jaxtune.simulation.trajectory import Trajectory

_OFF_TRIM = 1e-3
_warned: weakref.WeakSet = weakref.WeakSet()
_one_at_a_time = threading.Lock()  # an object holds one simulation's state


class _Compiled(NamedTuple):
    begin: Any
    control: Any
    score: Any


def _compiled(kernel: ClosedLoopKernel) -> _Compiled:
    parameters = units_of(kernel.fleet).parameters

    def signals_of(loop: ClosedLoop, reading: Array, d: Array) -> PlantSignals:
        """Where the states are read, the model's equations give the outputs."""
        if kernel.sensors.of_outputs is not None:
            return PlantSignals(reading[:0], reading)
        return loop.plant.output(loop.plant.init(reading, d[None]), d, jnp.int32(0))

    def begin(plant: Unit, weights: PyTree, index: Array) -> tuple[ClosedLoop, dict[str, Array]]:
        loop = kernel.loop(plant, kernel.prepare(weights), index)
        return loop, parameters.completed(plant.parameters)

    def control(
        loop: ClosedLoop, carry: tuple | None, reading: Array, step: Array
    ) -> tuple[tuple, Run, Array]:
        """With the input that is to reach the plant."""
        now, u0 = loop.scenario.at(step), jnp.asarray(loop.scenario.u0)
        signals = signals_of(loop, reading, now.disturbance)
        if carry is None:  # only the state is wanted, so the solver is not compiled twice
            hardware, start = loop.at_rest(signals)
            first = hardware, loop.controller.init(loop.prepared, start), u0
            return first, Run(signals, u0, jnp.int32(0)), u0
        hardware, state, last_u = carry
        seen = loop.told(hardware, signals, now, last_u)
        state, move = loop.controller.step(loop.prepared, state, seen)
        hardware, applied = loop.through_hardware(hardware, signals, move.u, step)
        return (hardware, state, move.u), loop.record(signals, state, move), applied

    def score(plant: Unit, loop: ClosedLoop, run: Run, index: Array, overshoot: Array) -> tuple:
        trajectory = kernel.trajectory(plant, loop.scenario, run)
        outcome = kernel.scored(trajectory, run, loop, index, overshoot)
        diverged = ~jnp.all(jnp.isfinite(trajectory.y))
        return outcome._replace(cost=jnp.where(diverged, jnp.inf, outcome.cost)), trajectory

    def on_frozen(function: Callable) -> Callable:
        """Python takes a loop apart at each call, so it crosses as one frozen argument."""
        return jax.jit(lambda loop, *others: function(thawed(loop), *others))

    return _Compiled(jax.jit(begin), on_frozen(control), jax.jit(score))


@dataclass(frozen=True, eq=False)
class ExternalLoop:
    """See `ExternalSimulation`."""

    kernel: ClosedLoopKernel
    plant: ExternalPlant
    trim_readings: Float[np.ndarray, " readings"]
    sets_first_state: tuple[bool, ...]  # in each scenario
    time_limit: float | None
    on_error: str

    @property
    def is_isolated(self) -> bool:
        return self.plant.is_native or self.time_limit is not None

    def blank_outcome(self) -> Outcome:
        measures, none = np.zeros(self.kernel.requirements.count), np.zeros((), np.int32)
        ends = np.zeros((1, self.kernel.numbers_of_end))
        return Outcome(np.zeros(()), none, none, measures, np.array(-np.inf), ends, none)

    def simulate(
        self, plant: Unit, controller: PyTree, scenario: int, overshoot: bool
    ) -> tuple[Outcome, Trajectory]:
        arguments = jax.device_get((plant, controller, np.int32(scenario), np.bool_(overshoot)))
        try:
            if not self.is_isolated:
                with _one_at_a_time:
                    return self.run(self.plant, *arguments)
            # An object goes with the loop, once. An FMU must first be unpacked.
            source = self.plant.ready() if self.plant.is_native else None
            call = _Sent(self._packed), source, *arguments
            found = isolation.call(_in_child, call, self.time_limit, (PlantError, InputError))
            if source is not None and not self.sets_first_state[scenario]:
                self._warn_if_off_trim(found[1])
            return found
        except (PlantError, isolation.LostError) as error:
            if self.on_error == "fail":
                return self._failure()
            values = ", ".join(f"{name} = {value:.6g}" for name, value in plant.parameters.items())
            described = PlantError(f"{error}{f', with {values}' * bool(values)}")
            raise described from error.__cause__

    def run(
        self, source: ExternalPlant, plant: Unit, controller: PyTree, index: Any, overshoot: Any
    ) -> tuple[Outcome, Trajectory]:
        """In this process."""
        begin, control, score = self._functions
        with jax.core.eval_context(), jax.enable_x64():
            loop, values = begin(plant, controller, index)
            x0, u, d = jax.device_get(
                (loop.scenario.x0, loop.scenario.u0, loop.scenario.disturbances)
            )
            parts = frozen(loop)
            values = {name: float(value) for name, value in values.items()}
            first = FirstValues(values, x0 if self.sets_first_state[index] else None, u, d[0])
            records, step = [], 0
            with _blamed(lambda: step), source.running(first) as (reading, advance):
                reading = self._checked(self.trim_readings if reading is None else reading)
                carry = control(parts, None, reading, np.int32(0))[0]
                for step in range(self.kernel.scenarios[index].steps):
                    if step and np.isfinite(u).all() and np.isfinite(reading).all():
                        reading = self._checked(advance(u.copy(), d[min(step, len(d)) - 1].copy()))
                    elif step:
                        reading = np.nan * reading
                    carry, record, applied = control(parts, carry, reading, np.int32(step))
                    records.append(jax.tree.map(np.asarray, record))
                    u = np.asarray(applied)
            records += records[-1:] * (self.kernel.steps - len(records))
            run = jax.tree.map(lambda *each: np.stack(each), *records)
            return jax.device_get(score(plant, loop, run, index, overshoot))

    def _warn_if_off_trim(self, run: Trajectory) -> None:
        """With no `x0` a test starts at the trim. But an FMU may work out a start of its own."""
        first, trim = run.y[0], np.asarray(self.kernel.fleet.trims.y[0])
        is_off = np.abs(first - trim) > _OFF_TRIM * (np.abs(trim) + self.kernel.y_scale)
        if is_off.any() and self not in _warned:
            _warned.add(self)
            warnings.warn(
                f"The FMU starts with output {is_off.argmax()} at {first[is_off][0]:g}, and not at "
                f"the trim, {trim[is_off][0]:g}. So its test is not the model's. Export it with "
                "that start, or map the model's states in plant.variables.",
                JaxtuneWarning,
                stacklevel=2,
            )

    def _checked(self, reading: Any) -> Float[np.ndarray, " readings"]:
        found, size = np.asarray(reading), len(self.trim_readings)
        if found.size != size or found.dtype.kind not in "iuf":
            what = "state" if self.kernel.sensors.of_outputs is None else "output"
            raise InputError(
                f"plant.reset and plant.step must return a number for each {what} of the model, "
                f"which has {size}, but one returned {reading!r}."
            )
        return found.astype(float).ravel()

    def _failure(self) -> tuple[Outcome, Trajectory]:
        blank, steps = self.blank_outcome(), self.kernel.steps
        states, inputs, outputs = self.kernel.widths
        states *= self.kernel.sensors.of_outputs is None
        signals = [np.full((steps, width), np.nan) for width in (states, inputs, outputs, outputs)]
        flags = [np.zeros(steps, bool), np.zeros(steps, bool), np.ones(steps, bool)]
        infinite = {
            name: np.full_like(getattr(blank, name), np.inf)
            for name in ("cost", "measures", "overshoot")
        }
        return blank._replace(unsolved=blank.unsolved + 1, **infinite), Trajectory._make(
            signals + flags
        )

    @cached_property
    def _functions(self) -> _Compiled:
        return _compiled(self.kernel)

    @cached_property
    def _packed(self) -> bytes:
        try:
            return cloudpickle.dumps(self)
        except Exception as error:
            raise InputError(
                f"The plant cannot be sent to another process, as time_limit needs: {error}. Open "
                "files and connections in its reset, not before."
            ) from error

    def __reduce__(self) -> tuple:
        return ExternalLoop, tuple(getattr(self, each.name) for each in fields(self))


@contextmanager
def _blamed(step: Callable[[], int]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        when = f"in step {step() - 1}" if step() else "at its start"
        reason = f"{type(error).__name__}: {error}".rstrip(".")
        raise PlantError(f"failed {when} with {reason}") from error


class _Resting(ExternalPlant):
    """Stays at the trim."""

    def __init__(self, readings: np.ndarray) -> None:
        self._readings = readings

    def running(self, first: FirstValues) -> Any:
        return nullcontext((self._readings, lambda u, d: self._readings))


class _Sent(NamedTuple):
    """A child unpacks and compiles the loop while it loads the call, which no time limit counts."""

    packed: bytes

    def __reduce__(self) -> tuple:
        return _received, (self.packed,)


@lru_cache(maxsize=4)
def _received(packed: bytes) -> ExternalLoop:
    with jax.enable_x64():
        loop = cloudpickle.loads(packed)
        plant = jax.tree.map(lambda each: each[0], loop.kernel.nominal_plants)
        weights = jax.eval_shape(loop.kernel.sample_controller, jax.random.key(0))
    weights = jax.tree.map(lambda like: np.ones(like.shape), weights)
    loop.run(_Resting(loop.trim_readings), plant, weights, np.int32(0), np.False_)
    return loop


def _in_child(loop: ExternalLoop, source: ExternalPlant | None, *arguments: Any) -> Any:
    return loop.run(source or loop.plant, *arguments)
