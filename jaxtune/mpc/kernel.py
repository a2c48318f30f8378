"""What the compiled functions see of an MPC problem, whatever its form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.step_qp import Constraints
from jaxtune.linalg.small import pick_each, put_each
from jaxtune.metrics.specifications import Requirements, Trace
from jaxtune.plants.sampling import PlantSampler
from jaxtune.problem import BuiltInSampler, Kernel, Listing, Outcome, scalar_cost
from jaxtune.scenarios.schedule import ModeSchedule
from jaxtune.simulation.closed_loop import Loop
from jaxtune.simulation.differentiable import run as run_loop
from jaxtune.simulation.reuse.driver import ActiveSetCache, CacheMode, run_with_reuse
from jaxtune.simulation.trajectory import Trajectory


class Memory(NamedTuple):
    cache: ActiveSetCache | None
    last_run: Trajectory


class MPCKernel(Kernel):
    constraints: Constraints
    schedule: ModeSchedule
    requirements: Requirements
    nominal_plants: PyTree  # stacked; the nominal cost is their mean
    trajectory_cost: Callable[[Trajectory], Array] | None

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of a trajectory's states, inputs and outputs."""
        raise NotImplementedError

    def full_plant(self, plant: Any) -> PyTree:
        raise NotImplementedError

    def parametric(self, prepared: PyTree) -> ParametricQP:
        return prepared

    def loop(self, plant: PyTree, prepared: PyTree) -> Loop:
        raise NotImplementedError

    def trajectory(self, loop: Any, signals: Any, u: Array, kind: Array) -> Trajectory:
        raise NotImplementedError

    def traces(self, run: Trajectory) -> dict[str, Trace]:
        raise NotImplementedError

    def tracking_cost(self, run: Trajectory) -> Float[Array, ""]:
        raise NotImplementedError

    def sample_controller(self, key: PRNGKeyArray) -> Any:
        return self.full_weights(self.draw_controller(key))

    def sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return self.full_plant(self.draw_plant(key))

    @property
    def has_user_code(self) -> bool:
        parts = jax.tree.leaves(self)
        samplers = self.draw_plant, self.draw_controller
        ours = all(isinstance(each, BuiltInSampler) for each in samplers)
        return not ours or any(map(callable, parts))

    @property
    def listing(self) -> Listing | None:
        return self.draw_plant.listing if isinstance(self.draw_plant, PlantSampler) else None

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        assert isinstance(self.draw_plant, PlantSampler)
        return self.draw_plant.listed_unit(key)

    def simulate(self, plant: PyTree, weights: Any) -> Trajectory:
        return self._run(self.full_plant(plant), self.prepared(weights))

    def outcome(self, plant: PyTree, controller: Any) -> Outcome:
        return self._outcome(self.simulate(plant, controller))

    def nominal_outcome(self, controller: Any) -> Outcome:
        prepared = self.prepared(controller)
        return _mean(
            lax.map(lambda plant: self._outcome(self._run(plant, prepared)), self.nominal_plants)
        )

    def blank_memory(self, prepared: PyTree, guided: bool) -> Memory:
        steps = len(self.schedule.modes)
        guided = (
            guided and self.constraints.layout.rows > 0 and self.constraints.solver == "active-set"
        )
        entries = self.parametric(prepared).unconstrained_response.shape[1]
        cache = ActiveSetCache.empty(self.constraints, steps, entries) if guided else None
        states, inputs, outputs = self.widths
        signals = [jnp.zeros((steps, width)) for width in (states, inputs, outputs, outputs)]
        return Memory(cache, Trajectory._make(signals + [jnp.zeros(steps, bool)] * 3))

    def simulate_sample(
        self, plant: PyTree, prepared: PyTree, wanted: Any, memory: Memory, changed: Any
    ) -> tuple[Outcome, Outcome, Memory]:
        """One compiled copy of the loop serves all the plants. The first nominal one guides."""
        plants = jax.tree.map(
            lambda fixed, drawn: jnp.concatenate([fixed, drawn[None]]),
            self.nominal_plants,
            self.full_plant(plant),
        )
        count = 1 + len(next(iter(jax.tree.leaves(self.nominal_plants)), [0]))

        def fill(index: Array, carry: tuple[Outcome, Memory]) -> tuple[Outcome, Memory]:
            outcomes, (cache, _) = carry
            loop = self.loop(pick_each(plants, index), prepared)
            if cache is None:
                found = run_loop(loop)
            else:
                cache_mode = CacheMode(index == 0, (index > 0) & (wanted[0] | wanted[2]), wanted[3])
                found, cache = run_with_reuse(loop, cache, cache_mode)
            run = self.trajectory(loop, *found)
            return put_each(outcomes, index, self._outcome(run)), Memory(cache, run)

        measures = len(self.requirements.limits) + len(self.requirements.watched)
        flags = jnp.zeros(count, jnp.int32)
        blank = Outcome(jnp.zeros(count), flags, flags, jnp.zeros((count, measures)))
        nominal = wanted[0] if memory.cache is None else wanted[0] | (wanted[2] & changed)
        first, stop = jnp.where(nominal, 0, count - 1), count - 1 + wanted[1]
        outcomes, memory = lax.fori_loop(first, stop, fill, (blank, memory))
        nominal = jax.tree.map(lambda a: jnp.where(wanted[0], a[:-1], 0), outcomes)
        return _mean(nominal), Outcome(*(a[-1] for a in outcomes)), memory

    @staticmethod
    def switch(wanted: tuple[bool, ...]) -> Bool[np.ndarray, " 4"]:
        return np.array(wanted)

    def cost_of_fake_run(self, x: Array, u: Array, y: Array) -> Any:
        """Enough to trace the user's cost, without the solver."""
        flags = [jnp.zeros(len(self.schedule.modes), bool)] * 3
        signals = [jnp.tile(a, (len(self.schedule.modes), 1)) for a in (x, u, y, y)]
        return self.trajectory_cost and self.trajectory_cost(Trajectory._make(signals + flags))

    def _run(self, plant: PyTree, prepared: PyTree) -> Trajectory:
        loop = self.loop(plant, prepared)
        return self.trajectory(loop, *run_loop(loop))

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


def _mean(outcomes: Outcome) -> Outcome:
    return Outcome(jnp.mean(outcomes.cost), *(jnp.max(a, axis=0) for a in outcomes[1:]))


simulate = eqx.filter_jit(MPCKernel.simulate)
outcome = eqx.filter_jit(MPCKernel.outcome)
nominal_outcome = eqx.filter_jit(MPCKernel.nominal_outcome)
sample_controller = eqx.filter_jit(MPCKernel.sample_controller)
sample_plant = eqx.filter_jit(MPCKernel.sample_plant)
