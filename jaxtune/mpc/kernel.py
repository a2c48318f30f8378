"""What the compiled functions see of an MPC problem, whatever its form."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtune.linalg.small import pick, put
from jaxtune.mpc.closed_loop import Schedule
from jaxtune.mpc.control import FREE, SOFTENED, UNSOLVED
from jaxtune.mpc.specifications import Requirements, Trace
from jaxtune.mpc.types import Trajectory
from jaxtune.problem import Kernel, Outcome, scalar_cost


class MPCKernel(Kernel):
    schedule: Schedule
    requirements: Requirements
    nominal_plants: PyTree  # stacked; the nominal cost is their mean
    trajectory_cost: Callable[[Trajectory], Array] | None

    def full_weights(self, weights: Any) -> Any:
        raise NotImplementedError

    def full_plant(self, plant: Any) -> PyTree:
        raise NotImplementedError

    def closed_loop(self, plant: PyTree, prepared: PyTree) -> Trajectory:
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
        ours = all(type(each).__module__.startswith("jaxtune.mpc") for each in samplers)
        return not ours or any(map(callable, parts))

    def simulate(self, plant: PyTree, weights: Any) -> Trajectory:
        return self.closed_loop(self.full_plant(plant), self.prepared(weights))

    def outcome(self, plant: PyTree, controller: Any) -> Outcome:
        return self._outcome(self.full_plant(plant), self.prepared(controller))

    def nominal_outcome(self, controller: Any) -> Outcome:
        prepared = self.prepared(controller)
        return _mean(lax.map(lambda plant: self._outcome(plant, prepared), self.nominal_plants))

    def both_outcomes(
        self, plant: PyTree, prepared: PyTree, with_nominal: Bool[Array, ""]
    ) -> tuple[Outcome, Outcome]:
        """One compiled copy of the loop serves all the plants."""
        plants = jax.tree.map(
            lambda fixed, drawn: jnp.concatenate([fixed, drawn[None]]),
            self.nominal_plants,
            self.full_plant(plant),
        )
        count = 1 + len(next(iter(jax.tree.leaves(self.nominal_plants)), [0]))

        def fill(index: Array, outcomes: Outcome) -> Outcome:
            outcome = self._outcome(jax.tree.map(lambda a: pick(a, index), plants), prepared)
            return jax.tree.map(lambda a, new: put(a, index, new), outcomes, outcome)

        measures = len(self.requirements.limits) + len(self.requirements.watched)
        flags = jnp.zeros(count, jnp.int32)
        blank = Outcome(jnp.zeros(count), flags, flags, jnp.zeros((count, measures)))
        outcomes = lax.fori_loop(jnp.where(with_nominal, 0, count - 1), count, fill, blank)
        return _mean(Outcome(*(a[:-1] for a in outcomes))), Outcome(*(a[-1] for a in outcomes))

    def switch(self, with_nominal: bool) -> Bool[np.ndarray, ""]:
        return np.array(with_nominal)

    def cost_of_fake_run(self, x: Array, u: Array, y: Array) -> Any:
        """Enough to trace the user's cost, without the solver."""
        flags = [jnp.zeros(len(self.schedule.modes), bool)] * 3
        signals = [jnp.tile(a, (len(self.schedule.modes), 1)) for a in (x, u, y, y)]
        return self.trajectory_cost and self.trajectory_cost(Trajectory._make(signals + flags))

    def _outcome(self, plant: PyTree, prepared: PyTree) -> Outcome:
        run = self.closed_loop(plant, prepared)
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


def trajectory(
    x: Array, u: Array, y: Array, reference: Array, kind: Int[Array, " steps"]
) -> Trajectory:
    # NaN from a finite state is a solver's failure, such as the Riccati equation's.
    unsolved = (kind == UNSOLVED) | (jnp.isnan(u[:, 0]) & jnp.all(jnp.isfinite(x), axis=1))
    return Trajectory(x, u, y, reference, kind != FREE, kind == SOFTENED, unsolved)


def _mean(outcomes: Outcome) -> Outcome:
    return Outcome(jnp.mean(outcomes.cost), *(jnp.max(a, axis=0) for a in outcomes[1:]))


simulate = eqx.filter_jit(MPCKernel.simulate)
outcome = eqx.filter_jit(MPCKernel.outcome)
nominal_outcome = eqx.filter_jit(MPCKernel.nominal_outcome)
sample_controller = eqx.filter_jit(MPCKernel.sample_controller)
sample_plant = eqx.filter_jit(MPCKernel.sample_plant)
