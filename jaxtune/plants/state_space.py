"""Plants in state space, whose entries may depend on the parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtune.base.arrays import Data, namespace
from jaxtune.base.fields import matrices, vector
from jaxtune.base.leaves import of_fields
from jaxtune.errors import InputError
from jaxtune.linalg.small import vecmat
from jaxtune.plants.discretisation import zero_order_hold
from jaxtune.plants.interface import Linear, PlantFamily, PlantInstance, PlantSignals, Trim
from jaxtune.plants.parameters import Values
from jaxtune.plants.parametric_arrays import ParametricArray
from jaxtune.plants.records import Plant


def checked_state_space(
    A: Any, B: Any, C: Any, Bd: Any, x_trim: Any, u_trim: Any, d_trim: Any
) -> tuple[Linear, Trim]:
    """From a user's arrays, which may be tracers."""

    def matrix(key: str, value: Any, rows: int | None, columns: int | None) -> np.ndarray:
        if len(found := matrices(key, value, rows, columns)) > 1:
            raise InputError(f"{key} has several matrices. Give one, and use jax.vmap for many.")
        return found[0]

    states = len(A := matrix("A", A, None, None))
    if A.shape != (states, states):
        raise InputError(f"A has shape {A.shape}. Give a square matrix.")
    B = matrix("B", B, states, None)
    C = np.eye(states) if C is None else matrix("C", C, None, states)
    Bd = np.zeros((states, 0)) if Bd is None else matrix("Bd", Bd, states, None)
    x, u = vector("x_trim", x_trim, states), vector("u_trim", u_trim, B.shape[1])
    trim = Trim(x, u, vector("d_trim", d_trim, Bd.shape[1]), C @ x)
    return Linear(A, B, Bd, C, np.zeros((len(C), Bd.shape[1]))), trim


class LinearPlant(PlantInstance):
    """`x+ = x_trim + A (x - x_trim) + B (u - u_trim) + Bd (d - d_trim)` and `y = C x`.

    It is in discrete time. With no `C`, the outputs are the states. Any array may be a tracer.
    """

    transition: Float[Data, "n+m+d n"]
    outputs: Float[Data, "n p"]
    trim: Trim

    def __init__(
        self,
        A: Float[ArrayLike, "n n"],
        B: Float[ArrayLike, "n m"],
        C: Float[ArrayLike, "p n"] | None = None,
        *,
        Bd: Float[ArrayLike, "n d"] | None = None,
        x_trim: Any = 0.0,
        u_trim: Any = 0.0,
        d_trim: Any = 0.0,
    ) -> None:
        linear, self.trim = checked_state_space(A, B, C, Bd, x_trim, u_trim, d_trim)
        self.transition, self.outputs = namespace(linear).hstack(linear[:3]).T, linear.C.T

    def init(self, x0: Array, disturbances: Array) -> Array:
        return x0 - self.trim.x

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        return PlantSignals(
            self.trim.x + state, vecmat(self.trim.x + state, jnp.asarray(self.outputs))
        )

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        deviations = jnp.concatenate([state, u - self.trim.u, d - self.trim.d])
        return vecmat(deviations, jnp.asarray(self.transition))


class StateSpaceFamily(PlantFamily):
    A: ParametricArray
    B: ParametricArray
    Bd: ParametricArray
    C: ParametricArray
    relative: Float[Data, ""]
    spread: Plant
    dt: Float[Data, ""] | None  # None if the matrices are already discrete
    trim: Trim

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        A, B = self.A(values), self.B(values)
        if errors is not None:
            A, B = (
                mean + self.relative * mean * error[0] + spread * error[1]
                for mean, spread, error in zip((A, B), self.spread, errors, strict=True)
            )
        held = Plant(A, jnp.hstack([B, self.Bd(values)]))
        held = held if self.dt is None else zero_order_hold(held.A, held.B, self.dt)
        transition, outputs = jnp.hstack(held).T, self.C(values).T
        return of_fields(LinearPlant, transition=transition, outputs=outputs, trim=self.trim)
