"""What the compiled functions see of an MPC problem, whatever its form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtune.controllers.interface import Controller
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.linalg import Data
from jaxtune.linalg.small import pick_each, put_each
from jaxtune.metrics.measures import Trace
from jaxtune.metrics.specifications import Requirements
from jaxtune.plants.interface import PlantInstance
from jaxtune.plants.sampling import PlantSampler
from jaxtune.plants.sensors import Sensors
from jaxtune.problem import BuiltInSampler, Kernel, Listing, Outcome, SampleRequest, scalar_cost
from jaxtune.scenarios.scenario import Scenario
from jaxtune.scenarios.schedule import ModeSchedule
from jaxtune.simulation import differentiable, reference
from jaxtune.simulation.closed_loop import ClosedLoop, Run
from jaxtune.simulation.mpc_loop import MPCLoop
from jaxtune.simulation.reuse.driver import ActiveSetCache, CacheMode, run_with_reuse
from jaxtune.simulation.trajectory import Trajectory


class Memory(NamedTuple):
    cache: ActiveSetCache | None
    last_run: Trajectory


class MPCKernel(Kernel):
    """A controller and its requirements. A subclass says what a plant and its scenario are."""

    controller: Controller
    sensors: Sensors
    schedule: ModeSchedule
    u0: Float[Data, " m"]
    requirements: Requirements
    nominal_plants: PyTree  # stacked; the nominal cost is their mean
    trajectory_cost: Callable[[Trajectory], Array] | None

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of a trajectory's states, inputs and outputs."""
        raise NotImplementedError

    def full_plant(self, plant: Any) -> PyTree:
        raise NotImplementedError

    def instantiate(self, plant: PyTree) -> tuple[PlantInstance, Scenario]:
        """From a plant as plain data, which includes its draws of noise."""
        raise NotImplementedError

    def trajectory(self, plant: PyTree, scenario: Scenario, run: Run) -> Trajectory:
        raise NotImplementedError

    def trace_plant_code(self, key: PRNGKeyArray) -> PyTree:
        """Results that depend on all of the user's code outside the controller."""
        raise NotImplementedError

    def traces(self, run: Trajectory) -> dict[str, Trace]:
        raise NotImplementedError

    def tracking_cost(self, run: Trajectory) -> Float[Array, ""]:
        raise NotImplementedError

    @property
    def steps(self) -> int:
        return len(self.schedule.modes)

    def full_weights(self, weights: Any) -> PyTree:
        return self.controller.complete(weights)

    def prepare(self, controller: PyTree) -> PyTree:
        return self.controller.prepare(controller)

    def parametrisation(self, controller: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        return self.controller.parametrisation(controller)

    def loop(self, plant: PyTree, prepared: PyTree) -> ClosedLoop:
        instance, scenario = self.instantiate(plant)
        if isinstance(self.controller, MPC):
            return MPCLoop(instance, self.sensors, scenario, self.controller, prepared)
        return ClosedLoop(instance, self.sensors, scenario, self.controller, prepared)

    def trace_user_code(self, key: PRNGKeyArray) -> PyTree:
        # Tracing the solver takes seconds, and it holds no code of the user's.
        return (
            self.trace_plant_code(key) if self._has_own_controller else super().trace_user_code(key)
        )

    @property
    def _has_own_controller(self) -> bool:
        return type(self.controller) in (Regulator, TrackingController)

    def sample_controller(self, key: PRNGKeyArray) -> Any:
        return self.full_weights(self.draw_controller(key))

    def sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return self.full_plant(self.draw_plant(key))

    @property
    def has_user_code(self) -> bool:
        parts = jax.tree.leaves(self)
        samplers = self.draw_plant, self.draw_controller
        ours = all(isinstance(each, BuiltInSampler) for each in samplers)
        return not (ours and self._has_own_controller) or any(map(callable, parts))

    @property
    def listing(self) -> Listing | None:
        return self.draw_plant.listing if isinstance(self.draw_plant, PlantSampler) else None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        assert isinstance(self.draw_plant, PlantSampler)
        return self.draw_plant.listed_unit(key)

    def simulate(self, plant: PyTree, weights: Any) -> Trajectory:
        return self._run(self.full_plant(plant), self.prepare(weights))

    def outcome(self, plant: PyTree, controller: Any) -> Outcome:
        return self._outcome(self.simulate(plant, controller))

    def nominal_outcome(self, controller: Any) -> Outcome:
        prepared = self.prepare(controller)
        return _mean(
            lax.map(lambda plant: self._outcome(self._run(plant, prepared)), self.nominal_plants)
        )

    def blank_memory(self, prepared: PyTree, reuse: bool) -> Memory:
        controller, cache = self.controller, None
        if reuse and isinstance(controller, MPC) and controller.constraints.uses_active_sets:
            entries = controller.estimator.layout.size
            cache = ActiveSetCache.empty(controller.constraints, self.steps, entries)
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
            loop = self.loop(plant, prepared)
            if cache is not None and isinstance(loop, MPCLoop):
                replays = (index > 0) & (request.nominal | request.reuse_active_sets)
                cache_mode = CacheMode(index == 0, replays, request.critical_regions)
                found, cache = run_with_reuse(loop, cache, cache_mode)
            else:
                found = _run_loop(loop)
            run = self.trajectory(plant, loop.scenario, found)
            return put_each(outcomes, index, self._outcome(run)), Memory(cache, run)

        measures = len(self.requirements.limits) + len(self.requirements.watched)
        flags = jnp.zeros(count, jnp.int32)
        blank = Outcome(jnp.zeros(count), flags, flags, jnp.zeros((count, measures)))
        runs_nominal = request.nominal
        if memory.cache is not None:
            runs_nominal |= request.reuse_active_sets & changed
        first, stop = jnp.where(runs_nominal, 0, count - 1), count - 1 + request.actual
        outcomes, memory = lax.fori_loop(first, stop, simulate_one, (blank, memory))
        nominal = jax.tree.map(lambda a: jnp.where(request.nominal, a[:-1], 0), outcomes)
        return _mean(nominal), Outcome(*(a[-1] for a in outcomes)), memory

    @staticmethod
    def request_argument(request: SampleRequest) -> Bool[np.ndarray, " 4"]:
        """As an array, so that one compilation serves every request."""
        return np.array(request)

    def cost_of_fake_run(self, x: Array, u: Array, y: Array) -> Any:
        """Enough to trace the user's cost, without the solver."""
        flags = [jnp.zeros(len(self.schedule.modes), bool)] * 3
        signals = [jnp.tile(a, (len(self.schedule.modes), 1)) for a in (x, u, y, y)]
        return self.trajectory_cost and self.trajectory_cost(Trajectory._make(signals + flags))

    def _run(self, plant: PyTree, prepared: PyTree) -> Trajectory:
        loop = self.loop(plant, prepared)
        return self.trajectory(plant, loop.scenario, _run_loop(loop))

    def _outcome(self, run: Trajectory) -> Outcome:
        measured = self.requirements.measured(self.traces(run), self.schedule.modes)
        if self.requirements.specifications:
            cost = self.requirements.cost(measured)
        else:
            cost = scalar_cost("trajectory_cost", (self.trajectory_cost or self.tracking_cost)(run))
        unsolved = jnp.any(run.unsolved)
        failed = unsolved | jnp.isnan(cost) | ~jnp.all(jnp.isfinite(run.x[-1]))
        return Outcome(
            jnp.where(failed, jnp.inf, cost),
            jnp.sum(run.softened, dtype=jnp.int32),
            unsolved.astype(jnp.int32),
            jnp.where(failed, jnp.inf, measured),
        )


def _run_loop(loop: ClosedLoop) -> Run:
    return differentiable.run(loop) if isinstance(loop, MPCLoop) else reference.run(loop)


def _mean(outcomes: Outcome) -> Outcome:
    return Outcome(jnp.mean(outcomes.cost), *(jnp.max(a, axis=0) for a in outcomes[1:]))


simulate = eqx.filter_jit(MPCKernel.simulate)
outcome = eqx.filter_jit(MPCKernel.outcome)
nominal_outcome = eqx.filter_jit(MPCKernel.nominal_outcome)
sample_controller = eqx.filter_jit(MPCKernel.sample_controller)
sample_plant = eqx.filter_jit(MPCKernel.sample_plant)
