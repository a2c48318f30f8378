"""An MPC problem as the compiled functions see it."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxtune.errors import InputError
from jaxtune.leaves import packed, unpacked
from jaxtune.linalg import Data
from jaxtune.linalg.small import inverse_cholesky, matmul, pick, put
from jaxtune.mpc import closed_loop
from jaxtune.mpc.closed_loop import Loop, PlantStep, Scenario
from jaxtune.mpc.condensing import Law
from jaxtune.mpc.control import FREE, SOFTENED, UNSOLVED, Design
from jaxtune.mpc.types import Plant, Trajectory, Weights
from jaxtune.problem import Kernel, Outcome, scalar_cost

# Refinement may stretch or shrink each axis of a weight's factor by at most e to this power.
_MOST_STRETCH = 4.0


def tracking_cost(run: Trajectory) -> Float[Array, ""]:
    return jnp.sum((run.y - run.reference) ** 2)


class MPCKernel(Kernel):
    design: Design
    scenario: Scenario
    C: Float[Data, "1_or_modes p n"]
    nominal_plants: PyTree  # stacked; the nominal cost is their mean
    trajectory_cost: Callable[[Trajectory], Array]
    plant_step: PlantStep | None

    def sample_controller(self, key: PRNGKeyArray) -> Weights:
        return self.full_weights(self.draw_controller(key))

    def sample_plant(self, key: PRNGKeyArray) -> PyTree:
        return self.full_plant(self.draw_plant(key))

    @property
    def has_user_code(self) -> bool:
        hooks = self.trajectory_cost is not tracking_cost or self.plant_step is not None
        return hooks or not _is_ours(self.draw_plant, self.draw_controller)

    def exercise(self, key: PRNGKeyArray) -> PyTree:
        plant, (steps,) = self.sample_plant(key), self.scenario.modes.shape
        x, u = jnp.asarray(self.scenario.x0), jnp.asarray(self.scenario.u0)
        flags = jnp.zeros(steps, bool)
        if self.plant_step is not None:
            x = self.plant_step(unpacked(plant), x, u, self.scenario.modes[0])
        signals = (x, u, *[jnp.sum(self.C[0] * x, axis=1)] * 2)
        run = Trajectory._make([*(jnp.tile(a, (steps, 1)) for a in signals), flags, flags, flags])
        return self.sample_controller(key), plant, x, self.trajectory_cost(run)

    def full_weights(self, weights: Any) -> Weights:
        models, states, inputs = self.design.model.B.shape
        shapes = (models, states, states), (models, inputs, inputs)
        return Weights(*_for_each_model("weights", Weights, weights, shapes))

    def full_plant(self, plant: Any) -> PyTree:
        if self.plant_step is not None:
            return jax.tree.map(jnp.asarray, packed(plant))
        return Plant(*_for_each_model("plant", Plant, plant, [a.shape for a in self.design.model]))

    def simulate(self, plant: PyTree, weights: Weights) -> Trajectory:
        return self._simulate(self.full_plant(plant), self._law(weights))

    def outcome(self, plant: PyTree, controller: Weights) -> Outcome:
        return self._outcome(self.full_plant(plant), self._law(controller))

    def nominal_outcome(self, controller: Weights) -> Outcome:
        law = self._law(controller)
        return _mean(lax.map(lambda plant: self._outcome(plant, law), self.nominal_plants))

    def both_outcomes(
        self, plant: PyTree, controller: Weights, with_nominal: Bool[Array, ""]
    ) -> tuple[Outcome, Outcome]:
        """One factoring, and one compiled copy of the loop, serve all the plants."""
        plants = jax.tree.map(
            lambda fixed, drawn: jnp.concatenate([fixed, drawn[None]]),
            self.nominal_plants,
            self.full_plant(plant),
        )
        law, count = self._law(controller), len(jax.tree.leaves(plants)[0])

        def fill(index: Array, outcomes: Outcome) -> Outcome:
            outcome = self._outcome(jax.tree.map(lambda a: pick(a, index), plants), law)
            return jax.tree.map(lambda a, new: put(a, index, new), outcomes, outcome)

        blank = Outcome(jnp.zeros(count), *jnp.zeros((2, count), jnp.int32))
        outcomes = lax.fori_loop(jnp.where(with_nominal, 0, count - 1), count, fill, blank)
        return _mean(Outcome(*(a[:-1] for a in outcomes))), Outcome(*(a[-1] for a in outcomes))

    def switch(self, with_nominal: bool) -> Bool[np.ndarray, ""]:
        return np.array(with_nominal)

    def chart(self, controller: Weights) -> tuple[Weights, Callable[[Weights], Weights]]:
        """Each weight is `L T T' L'`, with `L` its Cholesky factor at the start. `T` is triangular
        with a positive diagonal, so every point of the chart is positive definite."""
        start = self.full_weights(controller)

        def moved(weight: Float[Array, "k k"], change: Float[Array, "k k"]) -> Float[Array, "k k"]:
            factor = matmul(weight, inverse_cholesky(weight).T)
            stretch = jnp.exp(_MOST_STRETCH * jnp.tanh(jnp.diagonal(change) / _MOST_STRETCH))
            factor = matmul(factor, (jnp.eye(len(weight)) + jnp.tril(change, -1)) * stretch)
            return matmul(factor, factor.T)

        origin = jax.tree.map(jnp.zeros_like, start)
        return origin, lambda change: jax.tree.map(jax.vmap(moved), start, change)

    def _law(self, weights: Weights) -> Law:
        return self.design.law(self.full_weights(weights))

    def _simulate(self, plant: PyTree, law: Law) -> Trajectory:
        x, u, kind = closed_loop.run(self.plant_step, Loop(self.design, law, self.scenario, plant))
        modes = self.scenario.modes
        trims = jnp.sum(self.C * self.design.x_trim[:, None], axis=2)
        C = self.C if len(self.C) == 1 else self.C[modes]
        # Written out, as XLA would hand a sum of this size to a library and so split the kernel.
        y = reduce(jnp.add, [x[:, i, None] * C[:, :, i] for i in range(x.shape[1])])
        # NaN from a finite state is a solver's failure, such as the Riccati equation's.
        unsolved = (kind == UNSOLVED) | (jnp.isnan(u[:, 0]) & jnp.all(jnp.isfinite(x), axis=1))
        return Trajectory(x, u, y, trims[modes], kind != FREE, kind == SOFTENED, unsolved)

    def _outcome(self, plant: PyTree, law: Law) -> Outcome:
        run = self._simulate(plant, law)
        cost = scalar_cost("trajectory_cost", self.trajectory_cost(run))
        unsolved = jnp.any(run.unsolved)
        failed = unsolved | jnp.isnan(cost) | ~jnp.all(jnp.isfinite(run.x[-1]))
        return Outcome(
            jnp.where(failed, jnp.inf, cost),
            jnp.sum(run.softened, dtype=jnp.int32),
            unsolved.astype(jnp.int32),
        )


def _is_ours(*samplers: Any) -> bool:
    return all(type(each).__module__.startswith("jaxtune.mpc") for each in samplers)


def _mean(outcomes: Outcome) -> Outcome:
    return Outcome(jnp.mean(outcomes.cost), jnp.max(outcomes.softened), jnp.max(outcomes.unsolved))


def _for_each_model(name: str, kind: Any, given: Any, shapes: Any) -> list[Array]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(
            f"{name} must be a jaxtune.mpc.{kind.__name__}, not {type(given).__name__}."
        )
    arrays = [jnp.asarray(matrix, float) for matrix in given]
    for field, array, shape in zip(kind._fields, arrays, shapes, strict=True):
        if array.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise InputError(
                f"{name}.{field} has shape {array.shape}. It must be {shape}, with one matrix for "
                f"each local model, or {shape[1:]}."
            )
    return [jnp.broadcast_to(array, shape) for array, shape in zip(arrays, shapes, strict=True)]


simulate = eqx.filter_jit(MPCKernel.simulate)
outcome = eqx.filter_jit(MPCKernel.outcome)
nominal_outcome = eqx.filter_jit(MPCKernel.nominal_outcome)
sample_controller = eqx.filter_jit(MPCKernel.sample_controller)
sample_plant = eqx.filter_jit(MPCKernel.sample_plant)
