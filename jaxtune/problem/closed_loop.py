"""What the compiled functions see of a closed-loop problem, whatever its controller."""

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

from jaxtune.base.arrays import Data
from jaxtune.base.samplers import BuiltInSampler, Listing
from jaxtune.controllers.back_off import BackedOffMPC, BackOff
from jaxtune.controllers.interface import Controller, LinearisedAtEnds
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.own import has_user_code
from jaxtune.linalg.small import pick, pick_each, put_each, zeros_for
from jaxtune.margins.measures import LoopGains, margins_of, multiloop_margin_of
from jaxtune.metrics.interface import Trace
from jaxtune.metrics.outcome import Outcome
from jaxtune.metrics.requirements import Requirements
from jaxtune.metrics.specification_table import KINDS, Row, Signal
from jaxtune.plants.equations.integration import SEARCH_TOLERANCE
from jaxtune.plants.equations.model import Equations
from jaxtune.plants.fleet_hardware import FleetHardware
from jaxtune.plants.hardware import Hardware
from jaxtune.plants.interface import PlantSignals
from jaxtune.plants.next_unit import NextUnit
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.sampling import PlantSampler
from jaxtune.plants.sensors import Sensors
from jaxtune.problem.fleets import Fleet, times
from jaxtune.problem.kernel import Kernel, SampleRequest, scalar_cost
from jaxtune.problem.linear_loop import LoopPoints, ProblemLinearLoop
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.sampled import SampledScenario
from jaxtune.simulation.closed_loop import ClosedLoop, Run
from jaxtune.simulation.fast import together
from jaxtune.simulation.fast.mpc_loop import MPCLoop
from jaxtune.simulation.fast.reuse.driver import ActiveSetCache, CacheMode, run_with_reuse
from jaxtune.simulation.simulate import run_loop
from jaxtune.simulation.trajectory import Trajectory, set_points, trajectory

_MOST_NUMBERS_TOGETHER = 2**19  # in one trajectory


class Memory(NamedTuple):
    cache: ActiveSetCache | None
    last_run: Trajectory


class ClosedLoopKernel(Kernel):
    """A controller, a fleet, its scenarios, and what is required of them.

    The index of a scenario is traced, so that one compiled loop serves them all.
    """

    controller: Controller
    hardware: FleetHardware | None
    sensors: Sensors
    scenarios: tuple[ScenarioDefinition, ...]
    loop_points: LoopPoints | None  # None if JAX cannot differentiate the user's code
    requirements: Requirements
    nominal_plants: PyTree  # stacked; the nominal cost is their mean
    trajectory_cost: Callable[[Trajectory], Array] | None
    fleet: Fleet
    tracked: tuple[int, ...] = eqx.field(static=True)  # the outputs in the tracking cost
    y_scale: Float[Data, " p"]
    M: Float[Data, "1_or_modes r n"] | None  # a regulator's bounded combinations of the states
    back_off: BackOff | None = None

    @property
    def policy(self) -> Controller:
        """That which takes the problem's weights."""
        return (
            self.controller
            if self.back_off is None
            else BackedOffMPC(self.controller, self.back_off)
        )

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of a trajectory's states, inputs and outputs."""
        return self.fleet.states, len(self.scenarios[0].u0), len(self.y_scale)

    def full_plant(self, plant: Any) -> PyTree:
        return self.fleet.full_plant(plant, self.nominal_plants)

    def effect_of_plant(self, plant: PyTree) -> PyTree:
        return self.fleet.effect_of(plant, self.scenarios), self.hardware_of(plant)

    def effect_of_blocks(self, drawn: dict[str, Any]) -> PyTree:
        return self.hardware and self.hardware.for_plant(drawn)

    def hardware_of(self, plant: PyTree) -> Hardware:
        drawn = getattr(plant, "parameters", None)
        return self.effect_of_blocks(drawn if isinstance(drawn, dict) else {}) or Hardware()

    @property
    def has_own_blocks(self) -> bool:
        return self.hardware is not None and self.hardware.has_user_code

    @property
    def has_useful_gradients(self) -> bool:
        return self.hardware is None or self.hardware.is_smooth

    def trajectory(self, plant: PyTree, scenario: SampledScenario, run: Run) -> Trajectory:
        modes, y_trim = scenario.schedule.modes, self.fleet.trims.y
        y, targets = self.fleet.outputs(plant, run.signals, modes), _at_steps(y_trim, modes)
        if scenario.tracked:
            references = scenario.references.reshape(-1, scenario.tracked)[: len(y)]
            targets = set_points(references, self.tracked, y_trim[0])
        return trajectory(run.signals.x, run.u, y, targets, run.kind)

    def traces(self, run: Trajectory, scenario: ScenarioDefinition) -> dict[str, Trace]:
        (x_trim, u_trim, _, y_trim), modes = self.fleet.trims, scenario.schedule.modes[: len(run.u)]
        before = None if scenario.reference is None else jnp.asarray(y_trim[0])
        y_bounds, u_bounds = map(scenario.moving_bounds, "yu")
        traces = {
            "output": Trace(run.y, run.reference, run.y[0], before, y_bounds),
            "input": Trace(run.u, _at_steps(u_trim, modes), scenario.u0, bounds=u_bounds),
            "state": Trace(run.x, _at_steps(x_trim, modes), run.x[0]),
        }
        if self.M is not None:
            traces["combination"] = Trace(times(self.M, run.x, modes), None, None)
        return traces

    def tracking_cost(self, run: Trajectory, scenario: ScenarioDefinition) -> Float[Array, ""]:
        if not self.tracked:  # then an error is the distance from an output's zone
            traces, modes = self.traces(run, scenario), scenario.schedule.modes
            zones = self.requirements.bounds_of("output", traces, modes)
            return jnp.sum(((run.y - jnp.clip(run.y, *zones)) / self.y_scale) ** 2)
        errors = (run.y - run.reference) / self.y_scale
        if len(self.tracked) == len(self.y_scale):
            return jnp.sum(errors**2)
        return sum((jnp.sum(errors[:, i] ** 2) for i in self.tracked), jnp.zeros(()))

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

    def with_room(self) -> "ClosedLoopKernel":
        return replace(self, requirements=self.requirements.with_room())

    def without_room(self, outcomes: Outcome) -> Outcome:
        measures = Requirements.without_room(self.requirements, np.asarray(outcomes.measures))
        return outcomes._replace(measures=measures)

    @property
    def linear_loop(self) -> ProblemLinearLoop | None:
        if self.loop_points is None:
            return None
        parts = self.sensors, self.controller, self.requirements, self.nominal_plants
        ends = len(self.scenarios), self.numbers_of_end
        return ProblemLinearLoop(
            self.loop_points, self.fleet.instance, self.hardware_of, *parts, ends
        )

    def full_weights(self, weights: Any) -> PyTree:
        return self.policy.complete(weights)

    def prepare(self, controller: PyTree) -> PyTree:
        return self.policy.prepare(controller)

    def parametrisation(self, controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        return self.policy.parametrisation(controller)

    def without_controller(self, plant: PyTree, index: Any) -> ClosedLoop:
        each = [partial(self.fleet.scenario_for, plant, s) for s in self.scenarios]
        parts = self.fleet.instance(plant), self.hardware_of(plant), self.sensors
        return ClosedLoop(*parts, _one_of(index, each), None, None)  # type: ignore[arg-type]

    def loop(self, plant: PyTree, prepared: PyTree, index: Any = 0) -> ClosedLoop:
        return self._controlled(self.without_controller(plant, index), prepared)

    def _controlled(self, loop: ClosedLoop, prepared: PyTree) -> ClosedLoop:
        kind: Any = MPCLoop if isinstance(self.controller, MPC) else ClosedLoop
        controller = self.policy
        if isinstance(controller, BackedOffMPC):  # so that the fast drivers see a plain MPC
            controller, prepared = controller.tightened(prepared.back_off), prepared.prepared
        return kind(**vars(loop) | {"controller": controller, "prepared": prepared})

    def at_blocks(self, plant: PyTree, run: Trajectory, index: Any) -> tuple[Array, Array]:
        """The inputs that reached the plant in this `run`, and what the controller read."""
        loop = self.without_controller(self.full_plant(plant), index)
        exact = jax.vmap(self.sensors.measured)(PlantSignals(run.x, run.y))
        return loop.hardware.applied(loop.scenario.u0, run.u), loop.hardware.readings(
            exact, loop.scenario.noise
        )

    def trace_user_code(self, key: PRNGKeyArray) -> PyTree:
        if has_user_code(self.controller) or self.has_own_blocks:
            return super().trace_user_code(key)
        # Tracing the solver takes seconds, and it holds no code of the user's. So one step does.
        plant, zero = self.sample_plant(key), jnp.int32(0)
        scenarios = [self.fleet.scenario_for(plant, each) for each in self.scenarios]
        instance, first = self.fleet.instance(plant), scenarios[0]
        u, d, modes = jnp.asarray(first.u0), first.disturbances, jnp.asarray(first.schedule.modes)
        state = instance.step(instance.init(first.x0, d), u, d[0], zero, modes[0])
        held = Run(instance.output(state, d[0], zero), u, zero)
        run = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.steps, *a.shape)), held)
        cost = self.trajectory_cost and self.trajectory_cost(self.trajectory(plant, first, run))
        signals = [(s.x0, s.references, s.disturbances, s.known_tables) for s in scenarios]
        return self.sample_controller(key), plant, held.signals, signals, cost

    def sample_controller(self, key: PRNGKeyArray) -> Any:
        return self.full_weights(self.draw_controller(key))

    def sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return self.full_plant(self.draw_plant(key))

    @property
    def has_user_code(self) -> bool:
        parts = jax.tree.leaves(self)
        samplers = self.draw_plant, self.draw_controller
        ours = all(isinstance(each, BuiltInSampler) for each in samplers)
        return (
            not ours
            or has_user_code(self.controller)
            or self.has_own_blocks
            or any(map(callable, parts))
        )

    @property
    def listing(self) -> Listing | None:
        return self.draw_plant.listing if isinstance(self.draw_plant, PlantSampler) else None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        assert isinstance(self.draw_plant, PlantSampler)
        return self.draw_plant.listed_unit(key)

    @property
    def _parameters(self) -> Parameters | None:
        return getattr(self.fleet, "parameters", getattr(self.draw_plant, "parameters", None))

    @property
    def next_unit(self) -> NextUnit | None:
        is_own = isinstance(self.draw_plant, PlantSampler) and self.listing is None
        return self._parameters.next_unit if is_own and self._parameters else None

    @property
    def has_parameters(self) -> bool:
        drawn = getattr(self.nominal_plants, "parameters", None)
        return isinstance(drawn, dict) and bool(drawn) and self._parameters is not None

    def parameters_of(self, key: PRNGKeyArray) -> dict[str, Array]:
        assert self._parameters is not None
        return self._parameters.completed(self.sample_plant(key).parameters)

    def physical_parameters(self, drawn: dict[str, Any]) -> dict[str, Any]:
        return self._parameters.physical(drawn) if self._parameters is not None and drawn else drawn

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
        return loop.plant_at_points(plant, ends), loop.controller_at_points(controller, ends)

    def loop_gains(self, plant: PyTree, controller: Any, multiloop: bool) -> LoopGains:
        loop = self.linear_loop
        assert loop is not None
        return loop.traced(*self.linearised(plant, controller), multiloop)

    def margins_at_points(self, plant: PyTree, controller: Any, multiloop: bool) -> tuple:
        gains = jax.tree.map(lambda a: a[:, None], self.loop_gains(plant, controller, multiloop))
        return margins_of(gains, self.widths[1]), multiloop_margin_of(gains) if multiloop else None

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
                found = run_loop(loop)
            run = self.trajectory(plant, loop.scenario, found)
            outcome = self.scored(run, found, loop, request.scenario, request.overshoot)
            return put_each(outcomes, index, outcome), Memory(cache, run)

        runs_nominal = request.nominal
        if memory.cache is not None:
            runs_nominal |= request.reuse_active_sets & changed
        first, stop = jnp.where(runs_nominal, 0, count - 1), count - 1 + request.actual
        blank = zeros_for(self.blank_outcome(), count)
        outcomes, memory = lax.fori_loop(first, stop, simulate_one, (blank, memory))
        nominal = jax.tree.map(lambda a: jnp.where(request.nominal, a[:-1], 0), outcomes)
        return nominal, Outcome(*(a[-1] for a in outcomes)), memory

    @property
    def plants_together(self) -> int:
        has_equations = isinstance(getattr(self.fleet, "family", None), Equations)
        is_small = self.steps * sum(self.widths) <= _MOST_NUMBERS_TOGETHER
        return together.PLANTS if has_equations and is_small else 0

    def simulate_together(
        self, plants: PyTree, prepared: PyTree, owners: Array, count: Array, request: SampleRequest
    ) -> tuple[Outcome, Outcome, Trajectory]:
        """One loop runs over the nominal plants and the drawn ones, as in `simulate_sample`."""
        drawn = jax.vmap(self.full_plant, axis_size=(lanes := len(owners)))(plants)
        nominals = len(next(iter(jax.tree.leaves(self.nominal_plants)), [0]))
        tolerance = jnp.where(request.for_search, SEARCH_TOLERANCE, 0)

        def controlled(loop: ClosedLoop, lane: Array) -> ClosedLoop:
            return self._controlled(loop, pick_each(prepared, pick(owners, lane)))

        def simulate_all(index: Array, carry: tuple[Outcome, Trajectory]) -> tuple:
            nominal = pick_each(self.nominal_plants, jnp.minimum(index, nominals - 1))
            own = jax.tree.map(lambda a, b: jnp.where(index < nominals, a, b), nominal, drawn)
            loops = lax.scan(
                lambda _, plant: (None, self.without_controller(plant, request.scenario)),
                None,
                own,
                lanes,
            )[1]
            runs = together.run(loops, controlled, count, tolerance)

            def score_one(lane: Array, carry: tuple[Outcome, Trajectory]) -> tuple:
                plant, loop, found = pick_each((own, loops, runs), lane)
                run = self.trajectory(plant, loop.scenario, found)
                outcome = self.scored(run, found, loop, request.scenario, request.overshoot)
                return put_each(carry[0], index * lanes + lane, outcome), put_each(
                    carry[1], lane, run
                )

            return lax.fori_loop(jnp.int32(0), count, score_one, carry)

        first, stop = jnp.where(request.nominal, 0, nominals), nominals + request.actual
        blank = zeros_for(self.blank_outcome(), (nominals + 1) * lanes)
        runs = zeros_for(self.blank_memory(None, reuse=False).last_run, lanes)
        outcomes, runs = lax.fori_loop(first, stop, simulate_all, (blank, runs))
        by_lane = jax.tree.map(
            lambda a: a.reshape(nominals + 1, lanes, *a.shape[1:]).swapaxes(0, 1), outcomes
        )
        return Outcome(*(a[:, :-1] for a in by_lane)), Outcome(*(a[:, -1] for a in by_lane)), runs

    @staticmethod
    def request_argument(request: SampleRequest) -> SampleRequest:
        """As arrays, so that one compilation serves every request."""
        return SampleRequest(*map(np.bool_, request))._replace(scenario=np.int32(request.scenario))

    def _run(
        self, plant: PyTree, prepared: PyTree, index: Any
    ) -> tuple[Trajectory, Run, ClosedLoop]:
        found = run_loop(loop := self.loop(plant, prepared, index))
        return self.trajectory(plant, loop.scenario, found), found, loop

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
        ends = outcome.ends
        parts = loop.plant_at_points(plant, ends), loop.controller_at_points(controller, ends)
        gains = loop.traced(*parts, self.requirements.has_multiloop)
        return self.requirements.with_loop(outcome, gains, loop.inputs)

    def scored(
        self,
        run: Trajectory,
        found: Run,
        loop: ClosedLoop,
        index: Any,
        with_overshoot: Any = False,
    ) -> Outcome:
        requirements, scenarios = self.requirements, range(len(self.scenarios))

        def signal_of(row: Row) -> Signal:
            def of_kind(index: int) -> Signal:
                kinds = [partial(self._signal, run, index, kind, row.signal) for kind in KINDS]
                return _one_of(row.kind, kinds)

            return _one_of(index, [partial(of_kind, each) for each in scenarios])

        values = requirements.table.measured(
            signal_of, index, with_overshoot, requirements.limits, requirements.dt
        )
        score = partial(self._without_specifications, run, found, loop)
        outcome = _one_of(index, [partial(score, each) for each in scenarios])
        measures = jnp.concatenate([values[:-1], outcome.measures])
        cost = requirements.cost(measures) if len(requirements.limits) else outcome.cost
        failed = jnp.isnan(cost) | jnp.isnan(outcome.cost)
        return outcome._replace(
            cost=jnp.where(failed, jnp.inf, cost),
            measures=jnp.where(failed, jnp.inf, measures),
            overshoot=jnp.where(failed, jnp.inf, values[-1]),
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

    def _without_specifications(
        self, run: Trajectory, found: Run, loop: ClosedLoop, index: int
    ) -> Outcome:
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
        converged = True if found.converged is None else found.converged[: scenario.steps]
        point = jnp.zeros(0) if found.point is None else found.point[scenario.steps - 1]
        return Outcome(
            cost=jnp.where(failed, jnp.nan, cost),
            softened=jnp.sum(run.softened, dtype=jnp.int32),
            unsolved=unsolved.astype(jnp.int32),
            measures=self.requirements.violations(self.traces(run, scenario), modes),
            overshoot=jnp.full((), -jnp.inf, float),
            ends=self._end(run, loop, point)[None],
            unconverged=jnp.sum(jnp.logical_not(converged), dtype=jnp.int32),
        )

    def _end(self, run: Trajectory, loop: ClosedLoop, point: Array) -> Float[Array, " numbers"]:
        """Where the model stands in for a plant that shows no state, the estimate serves."""
        if not self.numbers_of_end:
            return jnp.zeros(0)
        x, trim = run.x[-1], self.fleet.trims.x[0]
        if len(x) != len(trim):
            x = point[: len(trim)] if len(point) >= len(trim) else trim
        u = loop.hardware.applied(loop.scenario.u0, run.u)[-1]
        return jnp.concatenate([x, u, loop.scenario.disturbances[: len(run.u)][-1], point])

    @property
    def numbers_of_end(self) -> int:
        points = self.loop_points
        if points is None or not points.trim_of_end:
            return 0
        own = self.controller.point_size if isinstance(self.controller, LinearisedAtEnds) else 0
        return sum(part.shape[1] for part in points.trims[:3]) + own

    def blank_outcome(self) -> Outcome:
        measures, ends = jnp.zeros(self.requirements.count), jnp.zeros((1, self.numbers_of_end))
        return Outcome.of_cost(jnp.zeros(()))._replace(measures=measures, ends=ends)


def _one_of(index: Any, choices: Sequence[Callable[[], Any]]) -> Any:
    if len(choices) == 1 or isinstance(index, int):
        return choices[index if len(choices) > 1 else 0]()
    return lax.switch(index, choices)


def _at_steps(by_mode: Float[Data, "1_or_modes k"], modes: Data) -> Float[Array, "steps k"]:
    return jnp.asarray(by_mode)[modes] if len(by_mode) > 1 else jnp.tile(by_mode, (len(modes), 1))


simulate = eqx.filter_jit(ClosedLoopKernel.simulate)
outcome = eqx.filter_jit(ClosedLoopKernel.outcome)
nominal_outcome = eqx.filter_jit(ClosedLoopKernel.nominal_outcome)
sample_controller = eqx.filter_jit(ClosedLoopKernel.sample_controller)
sample_plant = eqx.filter_jit(ClosedLoopKernel.sample_plant)
linearised = eqx.filter_jit(ClosedLoopKernel.linearised)
loop_gains = eqx.filter_jit(ClosedLoopKernel.loop_gains)
with_linear_loop = eqx.filter_jit(ClosedLoopKernel.with_linear_loop)
