"""The regulator as the compiled functions see it."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.regulator.condensing import ToeplitzLayout, condense
from jaxtune.controllers.weights import Weights
from jaxtune.errors import InputError
from jaxtune.leaves import packed, unpacked
from jaxtune.linalg import Data
from jaxtune.linalg.riccati import stabilising_solution, symmetric
from jaxtune.linalg.small import inverse_cholesky, matmul, matvec, pick
from jaxtune.metrics.specifications import Trace
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.plants.records import ParametricPlant, Plant
from jaxtune.simulation.closed_loop import Loop
from jaxtune.simulation.trajectory import Trajectory, trajectory

PlantStep = Callable[[PyTree, Array, Array, Array], Array]

# Refinement may stretch or shrink each axis of a weight's factor by at most e to this power.
_MOST_STRETCH = 4.0
_LEAST_SHARE = 1e-4
_LEAST_LARGE_OUTPUT = 32**2  # entries of C, from which its product is not written out


class RegulatorLoop(Loop):
    x_trim: Float[Data, "modes n"]
    x0: Float[Data, " n"]
    plant: PyTree
    plant_step: PlantStep | None = eqx.field(static=True)

    def start(self) -> Data:
        return self.x0

    def sensed(self, state: Array, last: Array, step: Array, mode: Array) -> tuple[Array, Array]:
        return jnp.concatenate([state - pick(self.x_trim, mode), last]), state

    def advanced(self, state: Array, z: Array, u: Array, step: Array, mode: Array) -> Array:
        if self.plant_step is not None:
            return jnp.asarray(self.plant_step(unpacked(self.plant), state, u, mode), state.dtype)
        A, B = (a[0] if len(a) == 1 else pick(a, mode) for a in self.plant[:2])
        push = matvec(B, u - pick(self.constraints.u_trim, mode))
        return pick(self.x_trim, mode) + (matvec(A, z[: len(state)]) + push)


class RegulatorKernel(MPCKernel):
    model: Plant
    C: Float[Data, "1_or_modes p n"]
    M: Float[Data, "modes r n"]
    bounded: Float[Data, "modes signals n+2m"]
    x_trim: Float[Data, "modes n"]
    x0: Float[Data, " n"]
    u0: Float[Data, " m"]
    plant_step: PlantStep | None

    @property
    def widths(self) -> tuple[int, int, int]:
        return len(self.x0), len(self.u0), self.C.shape[1]

    def trace_user_code(self, key: PRNGKeyArray) -> PyTree:
        plant, x, u = self.sample_plant(key), jnp.asarray(self.x0), jnp.asarray(self.u0)
        if self.plant_step is not None:
            x = self.plant_step(unpacked(plant), x, u, self.schedule.modes[0])
        cost = self.cost_of_fake_run(x, u, jnp.sum(self.C[0] * x, axis=1))
        return self.sample_controller(key), plant, x, cost

    def effect_of_plant(self, plant: PyTree) -> PyTree:
        if self.plant_step is None:
            return plant[:3]  # its matrices, without the parameters that they came from
        x, u = jnp.asarray(self.x0), jnp.asarray(self.u0)
        return self.plant_step(unpacked(plant), x, u, jnp.asarray(self.schedule.modes)[0])

    def full_weights(self, weights: Any) -> Weights:
        models, states, inputs = self.model.B.shape
        shapes = (models, states, states), (models, inputs, inputs)
        return Weights(*_for_each_model("weights", Weights, weights, shapes))

    def full_plant(self, plant: Any) -> PyTree:
        parametric = isinstance(self.nominal_plants, ParametricPlant)
        if isinstance(plant, ParametricPlant) and not parametric:
            plant = plant[:2]
        if self.plant_step is not None or isinstance(plant, ParametricPlant):
            return jax.tree.map(jnp.asarray, packed(plant))
        A, B = _for_each_model("plant", Plant, plant, [a.shape for a in self.model])
        if not parametric:
            return Plant(A, B)
        return jax.tree.map(lambda a: jnp.asarray(a[0]), self.nominal_plants)._replace(A=A, B=B)

    def prepared(self, controller: Weights) -> ParametricQP:
        return self.factored(controller)[0]

    def factored(self, controller: Weights) -> tuple[ParametricQP, Float[Array, "models n n"]]:
        """The law of each mode, and the terminal cost of each model."""
        weights, shape = self.full_weights(controller), self.constraints.layout
        assert isinstance(shape, ToeplitzLayout)
        terminal = lax.map(lambda each: stabilising_solution(*each), (*self.model, *weights))
        local = (*self.model, symmetric(jnp.asarray(weights.R)), terminal)
        by_mode = [jnp.broadcast_to(a, (len(self.x_trim), *a.shape[1:])) for a in local]
        tables = (*by_mode, self.bounded, self.constraints.limits)
        return lax.map(lambda each: condense(shape, *each), tables), terminal

    def loop(self, plant: PyTree, prepared: ParametricQP) -> RegulatorLoop:
        shared = self.constraints, prepared, self.schedule, self.u0
        return RegulatorLoop(*shared, self.x_trim, self.x0, plant, self.plant_step)

    def trajectory(self, loop: Any, signals: Array, u: Array, kind: Array) -> Trajectory:
        x, plant = signals, loop.plant
        trims = jnp.sum(self.C * self.x_trim[:, None], axis=2)
        y = self._times(plant.C if isinstance(plant, ParametricPlant) else self.C, x)
        return trajectory(x, u, y, trims[self.schedule.modes], kind)

    def traces(self, run: Trajectory) -> dict[str, Trace]:
        modes = self.schedule.modes
        return {
            "output": Trace(run.y, run.reference, run.y[0]),
            "input": Trace(run.u, jnp.asarray(self.constraints.u_trim)[modes], self.u0),
            "state": Trace(run.x, jnp.asarray(self.x_trim)[modes], self.x0),
            "combination": Trace(self._times(self.M, run.x), None, None),
        }

    def tracking_cost(self, run: Trajectory) -> Float[Array, ""]:
        return jnp.sum((run.y - run.reference) ** 2)

    def parametrisation(self, controller: Weights) -> tuple[Weights, Callable[[Weights], Weights]]:
        """Each weight is `L T T' L'`, with `L` its Cholesky factor at the start. `T` is triangular
        with a positive diagonal, so every point of the parametrisation is positive definite."""
        start = self.full_weights(controller)

        def moved(weight: Float[Array, "k k"], change: Float[Array, "k k"]) -> Float[Array, "k k"]:
            # A semi-definite start, such as C'C, has no factor until every state has some weight.
            floor = _LEAST_SHARE * jnp.where(
                jnp.diagonal(weight) > 0, jnp.diagonal(weight), jnp.max(weight)
            )
            weight += (
                jnp.diag(floor) * jnp.isnan(inverse_cholesky(weight - jnp.diag(floor) * 1e-9)).any()
            )
            factor = matmul(weight, inverse_cholesky(weight).T)
            stretch = jnp.exp(_MOST_STRETCH * jnp.tanh(jnp.diagonal(change) / _MOST_STRETCH))
            factor = matmul(factor, (jnp.eye(len(weight)) + jnp.tril(change, -1)) * stretch)
            return matmul(factor, factor.T)

        origin = jax.tree.map(jnp.zeros_like, start)
        return origin, lambda change: jax.tree.map(jax.vmap(moved), start, change)

    def _times(self, matrices: Float[Data, "1_or_modes k n"], x: Array) -> Float[Array, "steps k"]:
        if len(matrices) == 1 and matrices.size >= _LEAST_LARGE_OUTPUT:
            return matmul(x, jnp.asarray(matrices)[0].T)
        rows = matrices if len(matrices) == 1 else jnp.asarray(matrices)[self.schedule.modes]
        # Written out, as XLA would hand a sum of this size to a library and so split the kernel.
        return reduce(jnp.add, [x[:, i, None] * rows[:, :, i] for i in range(x.shape[1])])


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
