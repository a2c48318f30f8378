"""From the arguments to a `Model`, whichever way the plant is written."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any

from jaxtune.assembly.keys import DYNAMICS_KEYS, ProblemArguments
from jaxtune.assembly.plants.equations import equations
from jaxtune.assembly.plants.state_space import state_space
from jaxtune.assembly.plants.systems import is_system, tracking_arguments
from jaxtune.assembly.plants.transfer import transfer
from jaxtune.assembly.refusals import choice
from jaxtune.base import fields
from jaxtune.base.fields import check_signals, label
from jaxtune.errors import InputError, positive_number, whole_number
from jaxtune.files.clock import TIME_UNITS
from jaxtune.plants.named_model import LETTERS, NamedModel
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import nominal

# Each way of writing the plant, by its first key, and the keys that only some ways have.
_WAYS = {
    "A": (state_space, "B C Bd x_trim x0 continuous relative A_std B_std state_names"),
    "G": (transfer, "Gd y_trim continuous"),
    "dxdt": (
        equations,
        "states inputs disturbances intermediates outputs max_step x_trim x0 continuous "
        "state_names",
    ),
}


def overlaid(given: ProblemArguments, own: Mapping[str, Any]) -> ProblemArguments:
    """With other dynamics. If they are written in the same way, a key that is left out stays."""
    ways = [key for key in _WAYS if own.get(key) is not None]
    is_same_way = all(given.value_of(way) is not None for way in ways)
    if not is_same_way or any(is_system(own[way]) for way in ways):
        given = given.without(DYNAMICS_KEYS)
    elif "states" in own and own["states"] != given.states:
        given = given.without(["x_trim", "state_names"])
    elif isinstance(rows := own.get("A"), Sized) and len(rows) != len(given.state_names or rows):
        given = given.without(["state_names"])
    given = replace(given, **own)
    return replace(given, **tracking_arguments(given))


def define_model(given: ProblemArguments, parameters: Parameters) -> NamedModel:
    set_keys = given.set_keys
    if len(ways := [key for key in _WAYS if key in set_keys]) != 1:
        found = f"has {' and '.join(ways)}" if ways else "is missing"
        raise InputError(f"The model {found}. Give one of model.A, model.G and model.dxdt.")
    build, allowed = _WAYS[ways[0]]
    for key in sorted(set_keys & {k for _, keys in _WAYS.values() for k in keys.split()}):
        if key not in allowed.split():
            raise InputError(f"{label(key)} does not go with model.{ways[0]}. Leave it out.")
    if given.dt is None:
        raise InputError("model.dt is missing. Give the sample time.")
    dt = positive_number("model.dt, the sample time,", nominal("dt", given.dt, parameters))
    if given.time_unit is not None:
        choice("time_unit", given.time_unit, TIME_UNITS)
    model = build(given, parameters, dt)
    trim = model.trim
    whole_number("The number of inputs", len(trim.u), 1, fields.MOST_INPUTS)
    check_signals(outputs=len(trim.y), disturbances=len(trim.d))

    symbols = {kind: model.symbols.get(f"{kind}s", []) for kind in LETTERS}
    labels = {
        kind: fields.names(
            f"{kind}_names",
            given.value_of(f"{kind}_names") or symbols[kind] or None,
            letter,
            len(at),
        )
        for (kind, letter), at in zip(LETTERS.items(), trim, strict=True)
    }
    if ways == ["A"] and given.C is None and given.state_names and not given.output_names:
        labels["output"], symbols["output"] = labels["state"], labels["output"]
    return NamedModel(model, dt, labels, symbols, given.time_unit)
