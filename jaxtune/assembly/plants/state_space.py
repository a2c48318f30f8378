"""A model that is written as matrices."""

from typing import Any

import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.base.arrays import Data
from jaxtune.base.fields import MOST_STATES, flag, label, matrices, numbers, vector
from jaxtune.errors import InputError, whole_number
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.interface import Linear, Model, Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import ParametricArray, nominal, parametric_array
from jaxtune.plants.records import Plant
from jaxtune.plants.state_space import StateSpaceFamily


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
    family = StateSpaceFamily(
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


def entry_spreads(given: ProblemArguments, A: Data, B: Data) -> dict[str, Any]:
    data: dict[str, Any] = {"relative": float(vector("relative", given.relative, 1)[0])}
    for key, model in (("A_std", A), ("B_std", B)):
        spread = numbers(key, given.value_of(key))
        if spread.ndim:
            one_column = spread.ndim == 1 and model.shape[2] == 1
            spread = matrices(key, spread[:, None] if one_column else spread, *model.shape[1:])
            if len(spread) not in (1, len(model)):
                raise InputError(
                    f"{label(key)} has {len(spread)} matrices. Give one, or one for each of the "
                    f"{len(model)} local models."
                )
        data[key] = np.broadcast_to(spread, model.shape).copy()
    for key, value in data.items():
        if np.any(value < 0):
            raise InputError(f"{label(key)} is a standard deviation, so it must not be negative.")
    return data
