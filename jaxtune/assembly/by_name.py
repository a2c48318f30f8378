"""Values that are given by signal, as in `u_max = { heater = 2 }`, put in the signals' order."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtune.assembly.keys import AXES, DEFAULTS, KEYS, ProblemArguments
from jaxtune.base.fields import in_order, index_of, is_by_name, label
from jaxtune.errors import InputError
from jaxtune.plants.next_unit import FLEET
from jaxtune.plants.parameters import UNITS, is_table

_SYMBOLS = {
    "state": "states",
    "input": "inputs",
    "disturbance": "disturbances",
    "output": "outputs",
}
_VECTORS = {name: AXES[key.shape] for name, key in KEYS.items() if key.shape in AXES}


def _left_out(key: str) -> float | None:
    """The value for a signal that is not named. None is the trim."""
    if key.endswith("_min"):
        return -math.inf
    return math.inf if key.endswith(("_max", "slew")) else DEFAULTS[key]


def names_of(given: Mapping[str, Any], kind: str) -> tuple[list[str], list[str]]:
    """The labels and the symbols of one kind of signal, as far as the arguments give them."""

    def texts(value: Any) -> list[str]:
        value = [value] if isinstance(value, str) else value
        return [str(each) for each in value] if isinstance(value, list | tuple) else []

    labels, symbols = texts(given.get(f"{kind}_names")), texts(given.get(_SYMBOLS[kind]))
    outputs_are_states = all(given.get(key) is None for key in ("C", "G", "outputs"))
    if kind == "output" and outputs_are_states:
        of_states = names_of(given, "state")
        return labels or of_states[0], of_states[1]
    return labels or symbols, symbols


def measures_states(given: Mapping[str, Any]) -> bool:
    return given.get("form", "regulator") == "regulator" or given.get("estimator") == "state"


def owner_of(key: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The table whose signals a key's entries stand for. The first state is the plant's."""
    plant = given.get("plant")
    if key != "x0" or not isinstance(plant, Mapping):
        return given
    has_own_states = bool(plant.keys() & {"states", "state_names"})
    return {"x_trim": 0.0, **plant} if has_own_states else {**given, **plant}


def ordered_arguments(given: ProblemArguments) -> dict[str, Any]:
    """Those that were given by name, as lists; and a table of units without its labels."""
    found: dict[str, Any] = {}
    for key, kind in _VECTORS.items():
        if not is_by_name(given.value_of(key)):
            continue
        default = _left_out(key)
        kind = "state" if key == "noise" and measures_states(vars(given)) else kind
        owner = owner_of(key, vars(given) | found)
        labels, symbols = names_of(owner, kind)
        if not labels:
            raise InputError(
                f"{label(key)} goes by name, but the {kind}s have none. Set model.{kind}_names, or "
                f"give a list in the order of the {kind}s."
            )
        if key == "noise" and (measured := given.measured_outputs) is not None:
            field, listed = label("measured_outputs"), np.ravel(np.array(measured, object))
            places = [index_of(field, each, labels, symbols) for each in listed]
            labels, symbols = ([names[i] for i in places if names] for names in (labels, symbols))
        defaults = np.array(owner[f"{key[0]}_trim"] if default is None else default, object)
        if default is None and len(given.value_of(key)) == len(labels):
            defaults = np.zeros(())
        elif defaults.shape not in ((), (len(labels),)):
            raise InputError(
                f"{label(key)} leaves out a {kind}. With several trims, name each one."
            )
        values = in_order(
            label(key),
            given.value_of(key),
            labels,
            symbols,
            np.broadcast_to(defaults, len(labels)).tolist(),
        )
        found[key] = _by_mode(key, values)
    parameters = given.parameters
    if isinstance(parameters, Mapping) and is_table(parameters.get(UNITS)):
        table = parameters[UNITS]
        columns = {name: np.asarray(table[name], np.object_) for name in list(table)}
        columns = {
            name: column.tolist() for name, column in columns.items() if not _holds_labels(column)
        }
        columns |= {k: table[k] for k in (FLEET, "file") if isinstance(table.get(k), str)}
        found["parameters"] = {**parameters, UNITS: columns}
    return found


def _by_mode(key: str, values: list) -> list:
    """A signal's value may be a list, with an entry for each mode."""
    try:
        columns = np.broadcast_arrays(*(np.array(value, object) for value in values))
    except ValueError:
        raise InputError(f"{label(key)} has lists of different lengths. Make them equal.") from None
    return np.stack(columns, axis=-1).tolist()


def _holds_labels(column: np.ndarray) -> bool:
    return column.size > 0 and not any(
        isinstance(each, int | float | np.number) for each in column.flat
    )
