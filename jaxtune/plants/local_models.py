"""A plant with a local model for each mode, or with a step function of the user's."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import unpacked
from jaxtune.linalg.small import matvec, pick
from jaxtune.plants.flat_zones import through_flat_zones
from jaxtune.plants.interface import OperatingPoint, PlantInstance, PlantSignals
from jaxtune.plants.open_loop import StateSpace

PlantStep = Callable[[PyTree, Array, Array, Array], Array]


class _StateIsOutput(PlantInstance):
    def init(self, x0: Array, disturbances: Array) -> Array:
        return jnp.asarray(x0)

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        return PlantSignals(state, None)


class LocalModelPlant(_StateIsOutput):
    """`x+ = x_trim + A (x - x_trim) + B (u - u_trim)`, with the matrices and trims of the mode."""

    A: Float[Data, "1_or_modes n n"]
    B: Float[Data, "1_or_modes n m"]
    x_trim: Float[Data, "modes n"]
    u_trim: Float[Data, "modes m"]

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        x_trim, u_trim = pick(self.x_trim, mode), pick(self.u_trim, mode)
        forced = matvec(pick(self.B, mode), u - u_trim)
        return x_trim + (matvec(pick(self.A, mode), state - x_trim) + forced)

    def open_loop(self, point: OperatingPoint) -> StateSpace:
        mode = jnp.asarray(point.mode)
        return StateSpace(pick(self.A, mode), pick(self.B, mode), jnp.eye(self.A.shape[1]))


class UserStepPlant(_StateIsOutput):
    """`x+ = plant_step(plant, x, u, mode)`."""

    plant: PyTree
    plant_step: PlantStep = eqx.field(static=True)

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        return jnp.asarray(self.plant_step(unpacked(self.plant), state, u, mode), state.dtype)

    def open_loop(self, point: OperatingPoint) -> StateSpace:
        A, B, _, C, _ = self.linearise(point)
        fixed, states = UserStepPlant(_constant(self.plant), self.plant_step), len(A)

        def changes_and_states(both: Array) -> Array:
            x, u = jnp.split(both, [states])
            following = fixed.step(x, u, x[:0], jnp.int32(0), jnp.asarray(point.mode))
            return jnp.concatenate([following - x, x])

        tangent = jnp.block([[A - C, B], [C, 0 * B]])
        both = jnp.concatenate([point.state, point.u])
        change = through_flat_zones(changes_and_states, both, tangent, states) - tangent
        return StateSpace(A + change[:states, :states], B + change[:states, states:], C)


def _constant(plant: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, plant)
