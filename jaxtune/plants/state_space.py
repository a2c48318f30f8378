"""Plants in state space, whose entries may depend on the parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.errors import InputError, whole_number
from jaxtune.fields import MOST_STATES, flag, matrices, vector
from jaxtune.keys import label
from jaxtune.linalg import Data
from jaxtune.linalg.small import vecmat
from jaxtune.plants.discretisation import discretised, zero_order_hold
from jaxtune.plants.interface import Linear, Model, PlantFamily, PlantInstance, PlantSignals, Trim
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.parametric_arrays import ParametricArray, nominal, parametric_array
from jaxtune.plants.records import Plant
from jaxtune.plants.sampling import entry_spreads
from jaxtune.problem_arguments import ProblemArguments


class _StateSpacePlant(PlantInstance):
    transition: Float[Array, "n+m+d n"]
    outputs: Float[Array, "n p"]
    trim: Trim

    def init(self, x0: Array, disturbances: Array) -> Array:
        return x0 - self.trim.x

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        return PlantSignals(self.trim.x + state, vecmat(self.trim.x + state, self.outputs))

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        return vecmat(jnp.concatenate([state, u - self.trim.u, d - self.trim.d]), self.transition)


class _StateSpace(PlantFamily):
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
        return _StateSpacePlant(jnp.hstack(held).T, self.C(values).T, self.trim)


def state_space(given: ProblemArguments, parameters: Parameters, dt: float) -> Model:
    def matrix(key: str, default: Any, rows: int | None, columns: int | None) -> ParametricArray:
        if given.value_of(key) is None and default is None:
            raise InputError(f"{label(key)} is missing. State space needs both A and B.")
        found = parametric_array(
            key, default if given.value_of(key) is None else given.value_of(key), parameters
        )
        if given.value_of(key) is None:
            return found
        if len(checked := matrices(key, found.nominal, rows, columns)) > 1:
            raise InputError(
                f"{label(key)} has several matrices. Give one: gain scheduling does not go with "
                "the tracking form, disturbances or noise."
            )
        return found.shaped(checked[0])

    A = matrix("A", None, None, None)
    states = whole_number("The number of states in model.A", len(A.nominal), 1, MOST_STATES)
    if A.nominal.shape != (states, states):
        raise InputError(f"model.A has shape {A.nominal.shape}. Give a square matrix.")
    B, Bd = matrix("B", None, states, None), matrix("Bd", np.zeros((states, 0)), states, None)
    C = matrix("C", np.eye(states), None, states)
    sizes = {"x_trim": states, "u_trim": B.nominal.shape[1], "d_trim": Bd.nominal.shape[1]}
    x, u, d = (
        vector(key, nominal(key, given.value_of(key), parameters), n) for key, n in sizes.items()
    )
    trim = Trim(x, u, d, C.nominal @ x)

    held = A.nominal[None], np.hstack([B.nominal, Bd.nominal])[None]
    continuous = flag("continuous", given.continuous)
    (Ad,), (both,) = discretised(*held, dt) if continuous else held
    linear = Linear(
        Ad, both[:, : len(u)], both[:, len(u) :], C.nominal, np.zeros((len(trim.y), len(d)))
    )
    spreads = entry_spreads(given, A.nominal[None], B.nominal[None])
    family = _StateSpace(
        states=states,
        A=A,
        B=B,
        Bd=Bd,
        C=C,
        relative=np.array(spreads["relative"]),
        spread=Plant(spreads["A_std"][0], spreads["B_std"][0]),
        dt=np.array(dt) if continuous else None,
        trim=trim,
    )
    shapes = (2, *A.nominal.shape), (2, *B.nominal.shape)
    vary = any(np.any(spread) for spread in spreads.values())
    return Model(family, linear.with_disturbances, trim, {}, shapes if vary else None)
