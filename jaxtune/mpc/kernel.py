"""What the compiled functions see of an MPC problem, whatever its form."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtune.controllers.interface import Controller
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.pid.controller import PIDController
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.controllers.tracking.scheduled import ScheduledController
from jaxtune.linalg import Data
from jaxtune.linalg.small import pick_each, put_each, zeros_for
from jaxtune.margins.measures import Margins, margins_of
from jaxtune.metrics.interface import Trace
from jaxtune.metrics.requirements import Requirements
from jaxtune.metrics.specification_table import KINDS, Row, Signal
from jaxtune.mpc.linear_loop import LoopPoints, MPCLinearLoop
from jaxtune.plants.interface import PlantInstance
from jaxtune.plants.sampling import PlantSampler
from jaxtune.plants.sensors import Sensors
from jaxtune.problem import BuiltInSampler, Kernel, Listing, Outcome, SampleRequest, scalar_cost
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.scenario import Scenario
from jaxtune.simulation import reference
from jaxtune.simulation.closed_loop import ClosedLoop, Run
from jaxtune.simulation.fast import differentiable
from jaxtune.simulation.fast.mpc_loop import MPCLoop
from jaxtune.simulation.fast.reuse.driver import ActiveSetCache, CacheMode, run_with_reuse
from jaxtune.simulation.trajectory import Trajectory


class Memory(NamedTuple):
    cache: ActiveSetCache | None
    last_run: Trajectory


class MPCKernel(Kernel):
    """A controller and its requirements. A subclass says what a plant is.

    The index of a scenario is traced, so that one compiled loop serves them all.
    """

    controller: Controller
    sensors: Sensors
    scenarios: tuple[ScenarioDefinition, ...]
    loop_points: LoopPoints | None  # None if JAX cannot differentiate the user's code
    requirements: Requirements
    nominal_plants: PyTree  # stacked; the nominal cost is their mean
    trajectory_cost: Callable[[Trajectory], Array] | None

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of a trajectory's states, inputs and outputs."""
        raise NotImplementedError

    def full_plant(self, plant: Any) -> PyTree:
        raise NotImplementedError

    def plant_instance(self, plant: PyTree) -> PlantInstance:
        """From a plant as plain data."""
        raise NotImplementedError

    def scenario_for(self, plant: PyTree, definition: ScenarioDefinition) -> Scenario:
        """With the plant's parameters, and its draws of noise."""
        raise NotImplementedError

    def trajectory(self, plant: PyTree, scenario: Scenario, run: Run) -> Trajectory:
        raise NotImplementedError

    def trace_plant_code(self, key: PRNGKeyArray) -> PyTree:
        """Results that depend on all of the user's code outside the controller."""
        raise NotImplementedError

    def traces(self, run: Trajectory, scenario: ScenarioDefinition) -> dict[str, Trace]:
        raise NotImplementedError

    def tracking_cost(self, run: Trajectory, scenario: ScenarioDefinition) -> Float[Array, ""]:
        raise NotImplementedError

    @property
    def steps(self) -> int:
        """Of the longest scenario."""
        return len(self.scenarios[0].schedule.modes)

    @property
    def scenario_count(self) -> int:
        return len(self.scenarios)

    def over_scenarios(self, outcomes: Outcome) -> Outcome:
        # This and `without_room` run for each chunk. Equinox takes 0.1 ms to bind a method.
        return Requirements.over_scenarios(self.requirements, outcomes)

    def with_room(self) -> "MPCKernel":
        return replace(self, requirements=self.requirements.with_room())

    def without_room(self, outcomes: Outcome) -> Outcome:
        measures = Requirements.without_room(self.requirements, np.asarray(outcomes.measures))
        return outcomes._replace(measures=measures)

    @property
    def linear_loop(self) -> MPCLinearLoop | None:
        if self.loop_points is None:
            return None
        parts = self.sensors, self.controller, self.requirements, self.nominal_plants
        ends = len(self.scenarios), self._numbers_of_end
        return MPCLinearLoop(self.loop_points, self.plant_instance, *parts, ends)

    def full_weights(self, weights: Any) -> PyTree:
        return self.controller.complete(weights)

    def prepare(self, controller: PyTree) -> PyTree:
        return self.controller.prepare(controller)

    def parametrisation(self, controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        return self.controller.parametrisation(controller)

    def loop(self, plant: PyTree, prepared: PyTree, index: Any = 0) -> ClosedLoop:
        instance = self.plant_instance(plant)
        scenario = _one_of(index, [partial(self.scenario_for, plant, s) for s in self.scenarios])
        if isinstance(self.controller, MPC):
            return MPCLoop(instance, self.sensors, scenario, self.controller, prepared)
        return ClosedLoop(instance, self.sensors, scenario, self.controller, prepared)

    def trace_user_code(self, key: PRNGKeyArray) -> PyTree:
        # Tracing the solver takes seconds, and it holds no code of the user's.
        return (
            self.trace_plant_code(key) if self.has_own_controller else super().trace_user_code(key)
        )

    @property
    def has_own_controller(self) -> bool:
        own = Regulator, TrackingController, ScheduledController, PIDController
        return type(self.controller) in own

    def sample_controller(self, key: PRNGKeyArray) -> Any:
        return self.full_weights(self.draw_controller(key))

    def sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return self.full_plant(self.draw_plant(key))

    @property
    def has_user_code(self) -> bool:
        parts = jax.tree.leaves(self)
        samplers = self.draw_plant, self.draw_controller
        ours = all(isinstance(each, BuiltInSampler) for each in samplers)
        return not (ours and self.has_own_controller) or any(map(callable, parts))

    @property
    def listing(self) -> Listing | None:
        return self.draw_plant.listing if isinstance(self.draw_plant, PlantSampler) else None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        assert isinstance(self.draw_plant, PlantSampler)
        return self.draw_plant.listed_unit(key)

    def simulate(self, plant: PyTree, weights: Any, index: Any = 0) -> Trajectory:
        """In one scenario. Past its own steps, the trajectory is padding."""
        return self._run(self.full_plant(plant), self.prepare(weights), index)[0]

    def outcome(self, plant: PyTree, controller: Any) -> Outcome:
        return self._whole_outcome(self.full_plant(plant), controller)

    def nominal_outcome(self, controller: Any) -> Outcome:
        each = lax.map(lambda plant: self._whole_outcome(plant, controller), self.nominal_plants)
        return jax.tree.map(lambda a: jnp.max(a, axis=0), each)._replace(cost=jnp.mean(each.cost))

    def linearised(self, plant: PyTree, controller: Any) -> tuple[PyTree, PyTree]:
        """The plant and the controller at the points of the linear loop."""
        loop, plant = self.linear_loop, self.full_plant(plant)
        assert loop is not None
        ends = self._responses(plant, controller).ends if loop.needs_ends else jnp.zeros((0, 0))
        return loop.plant_at_points(plant, ends), loop.controller_at_points(controller)

    def margins(self, plant: PyTree, controller: Any) -> Margins:
        loop = self.linear_loop
        assert loop is not None
        return margins_of(loop.traced(*self.linearised(plant, controller)), loop.inputs)

    def margins_at_points(self, plant: PyTree, controller: Any) -> Margins:
        loop = self.linear_loop
        assert loop is not None
        gains = loop.traced(*self.linearised(plant, controller))
        return margins_of(jax.tree.map(lambda a: a[:, None], gains), loop.inputs)

    def blank_memory(self, prepared: PyTree, reuse: bool) -> Memory:
        controller, cache = self.controller, None
        if reuse and isinstance(controller, MPC) and controller.constraints.uses_active_sets:
            cache = ActiveSetCache.empty(controller, self.steps)
        states, inputs, outputs = self.widths
        signals = [jnp.zeros((self.steps, width)) for width in (states, inputs, outputs, outputs)]
        return Memory(cache, Trajectory._make(signals + [jnp.zeros(self.steps, bool)] * 3))

    def last_trajectory(self, memory: Memory) -> Trajectory:
        return memory.last_run

    def simulate_sample(
        self, plant: PyTree, prepared: PyTree, request: SampleRequest, memory: Memory, changed: Any
    ) -> tuple[Outcome, Outcome, Memory]:
        """One loop runs over a part of this list, so that one compiled simulation serves it all:

            index 0                       1 to count - 2            count - 1
            the first nominal plant       any other nominal ones    the drawn plant
            records its active sets       replay them               replays them

        The nominal plants run if their cost is requested, or if a new controller needs active sets.
        """
        plants = jax.tree.map(
            lambda fixed, drawn: jnp.concatenate([fixed, drawn[None]]),
            self.nominal_plants,
            self.full_plant(plant),
        )
        count = 1 + len(next(iter(jax.tree.leaves(self.nominal_plants)), [0]))

        def simulate_one(index: Array, carry: tuple[Outcome, Memory]) -> tuple[Outcome, Memory]:
            outcomes, (cache, _) = carry
            plant = pick_each(plants, index)
            loop = self.loop(plant, prepared, request.scenario)
            if cache is not None and isinstance(loop, MPCLoop):
                replays = (index > 0) & (request.nominal | request.reuse_active_sets)
                cache_mode = CacheMode(index == 0, replays, request.critical_regions)
                found, cache = run_with_reuse(loop, cache, cache_mode)
            else:
                found = _run_loop(loop)
            run = self.trajectory(plant, loop.scenario, found)
            outcome = self.scored(run, loop.scenario, request.scenario, request.overshoot)
            return put_each(outcomes, index, outcome), Memory(cache, run)

        runs_nominal = request.nominal
        if memory.cache is not None:
            runs_nominal |= request.reuse_active_sets & changed
        first, stop = jnp.where(runs_nominal, 0, count - 1), count - 1 + request.actual
        blank = zeros_for(self.blank_outcome(), count)
        outcomes, memory = lax.fori_loop(first, stop, simulate_one, (blank, memory))
        nominal = jax.tree.map(lambda a: jnp.where(request.nominal, a[:-1], 0), outcomes)
        return nominal, Outcome(*(a[-1] for a in outcomes)), memory

    @staticmethod
    def request_argument(request: SampleRequest) -> SampleRequest:
        """As arrays, so that one compilation serves every request."""
        return SampleRequest(*map(np.bool_, request))._replace(scenario=np.int32(request.scenario))

    def cost_of_fake_run(self, x: Array, u: Array, y: Array) -> Any:
        """Enough to trace the user's cost, without the solver."""
        flags = [jnp.zeros(self.steps, bool)] * 3
        signals = [jnp.tile(a, (self.steps, 1)) for a in (x, u, y, y)]
        return self.trajectory_cost and self.trajectory_cost(Trajectory._make(signals + flags))

    def _run(self, plant: PyTree, prepared: PyTree, index: Any) -> tuple[Trajectory, Scenario]:
        loop = self.loop(plant, prepared, index)
        return self.trajectory(plant, loop.scenario, _run_loop(loop)), loop.scenario

    def _responses(self, plant: PyTree, controller: Any) -> Outcome:
        """Over all scenarios, without the specifications on the linear loop."""
        prepared = self.prepare(controller)

        def in_scenario(index: Any) -> Outcome:
            return self.scored(*self._run(plant, prepared, index), index)

        if len(self.scenarios) == 1:
            return in_scenario(0)
        indices = jnp.arange(len(self.scenarios), dtype=jnp.int32)
        return self.over_scenarios(lax.map(in_scenario, indices))

    def _whole_outcome(self, plant: PyTree, controller: Any) -> Outcome:
        return self.with_linear_loop(self._responses(plant, controller), plant, controller)

    def with_linear_loop(self, outcome: Outcome, plant: PyTree, controller: Any) -> Outcome:
        """With the specifications on it."""
        if (loop := self.linear_loop) is None or not loop.is_in_cost:
            return outcome
        parts = loop.plant_at_points(plant, outcome.ends), loop.controller_at_points(controller)
        return self.requirements.with_loop(outcome, loop.traced(*parts), loop.inputs)

    def scored(
        self, run: Trajectory, scenario: Scenario, index: Any, with_overshoot: Any = False
    ) -> Outcome:
        requirements, scenarios = self.requirements, range(len(self.scenarios))

        def signal_of(row: Row) -> Signal:
            def of_kind(index: int) -> Signal:
                kinds = [partial(self._signal, run, index, kind, row.signal) for kind in KINDS]
                return _one_of(row.kind, kinds)

            return _one_of(index, [partial(of_kind, each) for each in scenarios])

        found = requirements.table.measured(
            signal_of, index, with_overshoot, requirements.limits, requirements.dt
        )
        score = partial(self._without_specifications, run, scenario.disturbances)
        outcome = _one_of(index, [partial(score, each) for each in scenarios])
        measures = jnp.concatenate([found[:-1], outcome.measures])
        cost = requirements.cost(measures) if len(requirements.limits) else outcome.cost
        failed = jnp.isnan(cost) | jnp.isnan(outcome.cost)
        return outcome._replace(
            cost=jnp.where(failed, jnp.inf, cost),
            measures=jnp.where(failed, jnp.inf, measures),
            overshoot=jnp.where(failed, jnp.inf, found[-1]),
        )

    def _own_steps(self, run: Trajectory, index: int) -> tuple[Trajectory, Int[Data, " steps"]]:
        """Without the padding past the scenario's end, and with the mode of each step."""
        scenario = self.scenarios[index]
        return jax.tree.map(lambda a: a[: scenario.steps], (run, scenario.schedule.modes))

    def _signal(self, run: Trajectory, index: int, kind: str, signal: Data) -> Signal:
        run, modes = self._own_steps(run, index)
        traces = self.traces(run, self.scenarios[index])
        bounds = self.requirements.bounds_of(kind, traces, modes)
        return Signal.of(traces[kind], bounds, signal, self.steps)

    def _without_specifications(self, run: Trajectory, d: Array, index: int) -> Outcome:
        """Its measures are the watched signals' alone. A run that failed costs NaN."""
        scenario, (run, modes) = self.scenarios[index], self._own_steps(run, index)
        if len(self.requirements.limits):
            cost = jnp.zeros(())
        elif self.trajectory_cost is None:
            cost = self.tracking_cost(run, scenario)
        else:
            cost = scalar_cost("trajectory_cost", self.trajectory_cost(run))
        unsolved = jnp.any(run.unsolved)
        failed = unsolved | ~jnp.all(jnp.isfinite(run.x[-1]))
        end = jnp.concatenate([run.x[-1], run.u[-1], d[: scenario.steps][-1]])
        return Outcome(
            cost=jnp.where(failed, jnp.nan, cost),
            softened=jnp.sum(run.softened, dtype=jnp.int32),
            unsolved=unsolved.astype(jnp.int32),
            measures=self.requirements.violations(self.traces(run, scenario), modes),
            overshoot=jnp.full((), -jnp.inf, float),
            ends=end[None, : self._numbers_of_end],
        )

    @property
    def _numbers_of_end(self) -> int:
        points = self.loop_points
        if points is None or not points.trim_of_end:
            return 0
        return sum(part.shape[1] for part in points.trims[:3])

    def blank_outcome(self) -> Outcome:
        measures, ends = jnp.zeros(self.requirements.count), jnp.zeros((1, self._numbers_of_end))
        return Outcome.of_cost(jnp.zeros(()))._replace(measures=measures, ends=ends)


def _one_of(index: Any, choices: Sequence[Callable[[], Any]]) -> Any:
    if len(choices) == 1 or isinstance(index, int):
        return choices[index if len(choices) > 1 else 0]()
    return lax.switch(index, choices)


def _run_loop(loop: ClosedLoop) -> Run:
    return differentiable.run(loop) if isinstance(loop, MPCLoop) else reference.run(loop)


simulate = eqx.filter_jit(MPCKernel.simulate)
outcome = eqx.filter_jit(MPCKernel.outcome)
nominal_outcome = eqx.filter_jit(MPCKernel.nominal_outcome)
sample_controller = eqx.filter_jit(MPCKernel.sample_controller)
sample_plant = eqx.filter_jit(MPCKernel.sample_plant)
linearised = eqx.filter_jit(MPCKernel.linearised)
margins = eqx.filter_jit(MPCKernel.margins)
with_linear_loop = eqx.filter_jit(MPCKernel.with_linear_loop)
