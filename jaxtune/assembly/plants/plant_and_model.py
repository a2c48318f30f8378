"""The plant that is simulated, and the model that its controller is designed on.

They are one, unless the problem has a `[plant]`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.assembly.keys import DYNAMICS_KEYS, ProblemArguments
from jaxtune.assembly.plants.definition import define_model, overlaid
from jaxtune.assembly.plants.system_fleet import has_systems
from jaxtune.assembly.plants.systems import is_system
from jaxtune.assembly.refusals import refuse_unknown_key
from jaxtune.base.fields import counted
from jaxtune.errors import InputError, renamed
from jaxtune.plants.external.interface import is_external
from jaxtune.plants.interface import Linear
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.parameters import Parameters

_OF_THE_PLANT = ("relative", "A_std", "B_std", "x0")
_OF_DISTURBANCES = ("d_trim", "disturbance_names")


class PlantAndModel(NamedTuple):
    plant: NamedModel
    model: NamedModel
    # Picks the model's states out of the plant's. None if they are not among them.
    model_states: Float[np.ndarray, "n plant_n"] | None

    def model_states_for(self, what: str) -> Float[np.ndarray, "n plant_n"]:
        if not len(self.model.model.trim.x):
            raise InputError(
                f"{what} needs states, and transfer functions have none. Give the model as A and "
                "B, or as dxdt."
            )
        if self.model_states is None:
            raise InputError(
                f"{what} needs a plant that has the model's states, and transfer functions have "
                "none. Give [plant] as many states, or more and name them as the model does."
            )
        return self.model_states


def has_own_dynamics(given: ProblemArguments) -> bool:
    """Within JAX, the model stands in for a plant that runs outside it."""
    return given.plant is not None and not is_external(given.plant)


def define_plant_and_model(given: ProblemArguments, parameters: Parameters) -> PlantAndModel:
    if given.plant is not None and has_systems(given):
        raise InputError("plant and a fleet of systems are alternatives. Give one of them.")
    if not has_own_dynamics(given):
        model = define_model(given, parameters)
        return PlantAndModel(model, model, np.eye(len(model.model.trim.x)))
    own, of_model = _table(given), as_model(given)
    model = define_model(of_model, parameters)
    plant = _plant(given, own, model, parameters)
    if given.G is not None and "y_trim" not in given.set_keys:
        model = define_model(replace(of_model, y_trim=plant.model.trim.y), parameters)
    return PlantAndModel(plant, with_disturbances_of(plant, model), _model_states(plant, model))


def with_disturbances_of(other: NamedModel, named: NamedModel) -> NamedModel:
    """A model that has no disturbances gets the `other`'s, with no effect."""
    model = named.model
    if len(model.trim.d):
        return named

    def linear(kept: list[int]) -> Linear:
        A, B, _, C, _ = model.linear([])
        return Linear(A, B, np.zeros((len(A), len(kept))), C, np.zeros((len(C), len(kept))))

    return named._replace(
        model=model._replace(linear=linear, trim=model.trim._replace(d=other.model.trim.d)),
        labels=named.labels | {"disturbance": other.labels["disturbance"]},
        symbols=named.symbols | {"disturbance": other.symbols["disturbance"]},
    )


def as_model(given: ProblemArguments) -> ProblemArguments:
    """Without what only the plant has, which may include every disturbance."""
    has_disturbances = any(given.value_of(key) is not None for key in ("Bd", "Gd", "disturbances"))
    return given.without(_OF_THE_PLANT if has_disturbances else _OF_THE_PLANT + _OF_DISTURBANCES)


def other_dynamics_as_data(given: ProblemArguments) -> dict[str, Any]:
    """[plant] and the operating points as a saved run can hold them, without their functions."""

    def plain(own: Mapping[str, Any]) -> dict[str, Any]:
        if any(map(is_system, own.values())) or "G" in own:
            arguments = overlaid(given, {key: own[key] for key in DYNAMICS_KEYS if key in own})
            own = {**own, **{key: arguments.value_of(key) for key in DYNAMICS_KEYS}}
        return {key: value for key, value in own.items() if not callable(value)}

    found: dict[str, Any] = {"plant": plain(_table(given))} if has_own_dynamics(given) else {}
    if given.operating_point is not None:
        found["operating_point"] = [plain(each) for each in given.operating_point]
    return found


def _table(given: ProblemArguments) -> Mapping[str, Any]:
    if is_system(given.plant):
        return {"A" if hasattr(given.plant, "A") else "G": given.plant}
    if not isinstance(given.plant, Mapping) or not given.plant:
        raise InputError(
            "plant must be a table with A and B, G, dxdt or fmu; a linear system; or an object "
            "with reset and step."
        )
    for key in given.plant.keys() - set(DYNAMICS_KEYS):
        refuse_unknown_key(f"plant.{key}", key, [*DYNAMICS_KEYS, "fmu"], "tracking")
    return given.plant


def _plant(
    given: ProblemArguments, own: Mapping[str, Any], model: NamedModel, parameters: Parameters
) -> NamedModel:
    trim = model.model.trim
    with renamed("model", "plant", DYNAMICS_KEYS):
        names = ["input_names", "output_names", *(["disturbance_names"] if len(trim.d) else [])]
        arguments = overlaid(given.without(names), own)
        _refuse_other_counts(arguments, model)
        if arguments.G is not None and "y_trim" not in arguments.set_keys:
            arguments = replace(arguments, y_trim=trim.y)
        plant = define_model(arguments, parameters)
    shared = ["input", "output", *(["disturbance"] if len(trim.d) else [])]
    for kind in shared:
        _refuse_other_order(kind, plant, model)
    named = [kind for kind in shared if any(model.given_names(kind))]
    return plant._replace(
        labels=plant.labels | {kind: model.labels[kind] for kind in named},
        symbols=plant.symbols
        | {kind: model.symbols[kind] or plant.symbols[kind] for kind in named},
    )


def _refuse_other_counts(arguments: ProblemArguments, model: NamedModel) -> None:
    """Before anything that the two share, such as a trim, is blamed for its length."""
    for kind, count in _signal_counts(arguments).items():
        expected = len(model.labels[kind])
        if count != expected and (expected or kind != "disturbance"):
            _refuse_count(kind, count, expected)


def _signal_counts(given: ProblemArguments) -> dict[str, int]:
    """Those that the way in which the plant is written shows at a glance."""

    def shape(value: Any) -> tuple[int, ...]:
        return () if callable(value) else np.array(value, object).shape

    counts = {}
    for kind, key, axis in (
        ("input", "G", 1),
        ("output", "G", 0),
        ("input", "B", 1),
        ("output", "C", 0),
    ):
        if len(found := shape(given.value_of(key))) == 2:
            counts[kind] = found[axis]
    for kind in ("input", "output", "disturbance"):
        if len(found := shape(given.value_of(f"{kind}s"))) == 1:
            counts[kind] = found[0]
    return counts


def _refuse_count(kind: str, count: int, expected: int) -> None:
    raise InputError(
        f"The plant has {counted(**{kind: count})}, but the model has {expected}. Give [plant] the "
        "same signals as [model], in the same order."
    )


def _refuse_other_order(kind: str, plant: NamedModel, model: NamedModel) -> None:
    own, expected = plant.given_names(kind), model.given_names(kind)
    if len(own) != len(expected):
        _refuse_count(kind, len(own), len(expected))
    # An output's symbol is an expression, which may well differ.
    both_have_symbols = kind != "output" and plant.symbols[kind] and model.symbols[kind]
    for place, names in enumerate(own):
        places = [index for index, other in enumerate(expected) if set(other) & set(names)]
        if place not in places and (places or both_have_symbols):
            raise InputError(
                f"The plant's {kind}s are {', '.join(plant.labels[kind])}, but the model's are "
                f"{', '.join(model.labels[kind])}. Give [plant] the same signals as [model], in "
                "the same order."
            )


def _model_states(plant: NamedModel, model: NamedModel) -> Float[np.ndarray, "n plant_n"] | None:
    """By name, or else in order if they are as many."""
    own, wanted = plant.given_names("state"), model.given_names("state")
    by_name = np.array([[bool(set(a) & set(b)) for a in own] for b in wanted], float)
    if by_name.size and np.all(by_name.sum(axis=1) == 1):
        return by_name
    return np.eye(len(own)) if len(own) == len(wanted) else None
