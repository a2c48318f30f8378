"""A fleet that is a list of python-control or SciPy systems.

Each system is a row in a table of units, so it is drawn, counted and saved as they are. Its number
is the parameter `system`, where 0 is the controller's own model.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.plants.systems import check_linear, is_system, sample_time
from jaxtune.base.arrays import Data
from jaxtune.errors import InputError
from jaxtune.linalg.small import pick_each, vecmat
from jaxtune.linalg.stability import grows
from jaxtune.plants.discretisation import discretised
from jaxtune.plants.interface import Linear, Model, PlantFamily, PlantInstance, PlantSignals, Trim
from jaxtune.plants.parameters import UNITS, Parameters, Values, define_parameters
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.plants.records import Plant
from jaxtune.plants.transfer.realisation import companion_form, polynomials_of, realised

NUMBER = "system"
KEYS = ("fleet", "nominal_plant", "nominal_plants")


class _ListedPlant(PlantInstance):
    """`Linear`'s equations. The state is shown from `x_trim`."""

    transition: Float[Data, "*systems n+m+d n"]
    outputs: Float[Data, "*systems n+d p"]
    y_trim: Float[Data, "*systems p"]
    trim: Trim
    has_model_states: bool = eqx.field(static=True)  # or else it always starts at rest

    def init(self, x0: Array, disturbances: Array) -> Array:
        return x0 - self.trim.x if self.has_model_states else jnp.zeros_like(self.trim.x)

    def output(self, state: Array, d: Array, step: Array) -> PlantSignals:
        y = vecmat(jnp.concatenate([state, d - self.trim.d]), jnp.asarray(self.outputs))
        return PlantSignals(state + self.trim.x, y + self.y_trim)

    def step(self, state: Array, u: Array, d: Array, step: Array, mode: Array) -> Array:
        signals = jnp.concatenate([state, u - self.trim.u, d - self.trim.d])
        return vecmat(signals, jnp.asarray(self.transition))


class _ListedSystems(PlantFamily):
    stacked: _ListedPlant

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        each, number = self.stacked, jnp.asarray(values[NUMBER]).astype(jnp.int32)
        stacked = (each.transition, each.outputs, each.y_trim)
        transition, outputs, y_trim = pick_each(stacked, number)
        return _ListedPlant(transition, outputs, y_trim, each.trim, each.has_model_states)


class SystemFleet(NamedTuple):
    family: PlantFamily
    parameters: Parameters
    nominal: list[int]  # the numbers of the systems behind the nominal cost
    has_model_states: bool
    data: dict[str, Any]  # the arguments, as a saved run can hold them


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list) else [given]


def has_systems(given: ProblemArguments) -> bool:
    plants = (plant for key in KEYS for plant in _listed(given.value_of(key)))
    return any(isinstance(plant, Mapping) or is_system(plant) for plant in plants)


def system_fleet(
    given: ProblemArguments, parameters: Parameters, model: Model, dt: float
) -> SystemFleet:
    """Each system has the model's outputs and inputs, and may have its disturbances after those."""
    if given.fleet is None or NUMBER in parameters.known:
        raise InputError(
            f"Systems as plants need a fleet of them, and no parameter named '{NUMBER}'."
        )
    trim, own = model.trim, model.linear(list(range(len(model.trim.d))))
    data: dict[str, list[dict[str, Any]]] = {}
    for key in (key for key in KEYS if given.value_of(key) is not None):
        data[key] = []
        for index, system in enumerate(_listed(given.value_of(key))):
            try:
                data[key].append(_matrices(system, given, parameters, own, dt))
            except InputError as error:
                raise InputError(f"{key}[{index}]: {error}") from None
    members = [each for key in data for each in data[key]]
    same_states = all(each["has_model_states"] for each in members)

    systems = [
        own,
        *(Linear(*(np.asarray(each[name]) for name in Linear._fields)) for each in members),
    ]
    order = max(len(system.A) for system in systems)
    systems = [_padded(system, order) for system in systems]
    stacked = _ListedPlant(
        transition=np.array([np.hstack([s.A, s.B, s.Bd]).T for s in systems]),
        outputs=np.array([np.hstack([s.C, s.Dd]).T for s in systems]),
        y_trim=np.array([s.C @ trim.x if same_states else trim.y for s in systems]),
        trim=trim if same_states else trim._replace(x=np.zeros(order)),
        has_model_states=same_states,
    )
    units, fixed = len(data["fleet"]), parameters.completed(parameters.nominal(), np)
    table = {UNITS: {NUMBER: np.arange(1.0, units + 1)}, NUMBER: 0}
    numbered = define_parameters({name: float(value) for name, value in fixed.items()} | table)
    return SystemFleet(
        _ListedSystems(order, stacked),
        replace(numbered, structural=tuple(fixed)),
        list(range(units + 1, len(systems))) or [0],
        same_states,
        data,
    )


def _matrices(
    system: Any, given: ProblemArguments, parameters: Parameters, model: Linear, dt: float
) -> dict[str, Any]:
    """The fields of a `Linear`, with the model's own disturbances if the system has none."""
    if isinstance(system, Mapping) and set(system) == {*Linear._fields, "has_model_states"}:
        return dict(system)  # from a saved run
    if not is_system(system):
        raise InputError("Give only systems, or only plants from problem.plant(name=value).")
    check_linear("The plant", system)
    if (own_dt := sample_time(0, system, dt)) and not np.isclose(own_dt, dt, rtol=1e-9, atol=0):
        raise InputError(f"Its sample time is {own_dt}, but the model's is {dt}. Resample it.")
    if hasattr(system, "A"):
        A, B, C, D = (np.asarray(getattr(system, name), float) for name in "ABCD")
    else:
        rows = polynomials_of(system)
        A, B, C = realised(rows) if own_dt else companion_form(rows)[:3]
        D = np.zeros((len(C), B.shape[1]))
    (outputs, disturbances), inputs = model.Dd.shape, model.B.shape[1]
    if (
        len(C) != outputs
        or B.shape[1] not in (inputs, inputs + disturbances)
        or D[:, :inputs].any()
    ):
        raise InputError(
            f"It has {len(C)} outputs and {B.shape[1]} inputs. Give it the model's {outputs} and "
            f"{inputs}, with no feed-through, and then any disturbances as further inputs."
        )
    same_states = hasattr(system, "A") and given.A is not None and A.shape == model.A.shape
    lacks_disturbances = B.shape[1] < inputs + disturbances
    if lacks_disturbances and same_states and given.continuous and not own_dt:
        Bd = np.reshape(nominal("Bd", given.Bd, parameters), model.Bd.shape)
        B, D, lacks_disturbances = np.hstack([B, Bd]), np.hstack([D, model.Dd]), False
    if not own_dt:
        (A,), (B,) = discretised(A[None], B[None], dt)
    found = Linear(A, B[:, :inputs], B[:, inputs:], C, D[:, inputs:])
    if lacks_disturbances:
        found = (
            found._replace(Bd=model.Bd, Dd=model.Dd) if same_states else _disturbed(found, model)
        )
    return found._asdict() | {"has_model_states": same_states}


def _disturbed(system: Linear, model: Linear) -> Linear:
    """With the model's response to the disturbances added to its outputs."""
    if grows(model.A):
        raise InputError(
            "The model is unstable, so give the disturbances as inputs of each system."
        )
    return Linear(
        scipy.linalg.block_diag(system.A, model.A),
        np.vstack([system.B, np.zeros_like(model.B)]),
        np.vstack([np.zeros((len(system.A), model.Bd.shape[1])), model.Bd]),
        np.hstack([system.C, model.C]),
        model.Dd,
    )


def _padded(system: Linear, order: int) -> Linear:
    spare, none = (0, order - len(system.A)), (0, 0)
    B, Bd = (np.pad(matrix, (spare, none)) for matrix in (system.B, system.Bd))
    return Linear(np.pad(system.A, spare), B, Bd, np.pad(system.C, (none, spare)), system.Dd)
