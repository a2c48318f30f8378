"""From the arguments to a `Model`, whichever way the plant is written."""

from typing import NamedTuple

from jaxtune import fields
from jaxtune.errors import InputError, positive_number, whole_number
from jaxtune.fields import check_signals, label
from jaxtune.plants.equations.model import equations
from jaxtune.plants.interface import Model
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.plants.state_space import state_space
from jaxtune.plants.transfer.model import transfer
from jaxtune.problem_arguments import ProblemArguments

# Each way of writing the plant, by its first key, and the keys that only some ways have.
_WAYS = {
    "A": (state_space, "B C Bd x_trim x0 continuous relative A_std B_std state_names"),
    "G": (transfer, "Gd y_trim continuous"),
    "dxdt": (equations, "states inputs disturbances outputs x_trim x0 continuous state_names"),
}

_LETTERS = {"state": "x", "input": "u", "disturbance": "d", "output": "y"}


class NamedModel(NamedTuple):
    """`labels` are what users read. `symbols` are the names in the equations, if there are any."""

    model: Model
    dt: float
    labels: dict[str, list[str]]
    symbols: dict[str, list[str]]


def define_model(given: ProblemArguments, set_keys: set[str], parameters: Parameters) -> NamedModel:
    """`set_keys` are those that the user gave."""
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
    model = build(given, parameters, dt)
    trim = model.trim
    whole_number("The number of inputs", len(trim.u), 1, fields.MOST_INPUTS)
    check_signals(outputs=len(trim.y), disturbances=len(trim.d))

    symbols = {kind: model.symbols.get(f"{kind}s", []) for kind in _LETTERS}
    labels = {
        kind: fields.names(
            f"{kind}_names",
            given.value_of(f"{kind}_names") or symbols[kind] or None,
            letter,
            len(at),
        )
        for (kind, letter), at in zip(_LETTERS.items(), trim, strict=True)
    }
    return NamedModel(model, dt, labels, symbols)
