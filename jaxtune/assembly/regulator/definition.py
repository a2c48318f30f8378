"""From the keys of a regulator problem to its checked data."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.plants.state_space import entry_spreads
from jaxtune.base.fields import (
    flag,
    label,
    matrices,
    names,
    positive_vector,
    vector,
)
from jaxtune.controllers.regulator.definition import (
    RegulatorDefinition,
    check_stabilisable,
    checked_model,
    checked_settings,
)
from jaxtune.errors import InputError, positive_number
from jaxtune.plants.records import Plant
from jaxtune.scenarios.schedule import modes_of_steps


def define(given: ProblemArguments) -> RegulatorDefinition:
    """Check and complete the arguments of `MPCProblem`."""
    for key in ("A", "B"):
        if given.value_of(key) is None:
            raise InputError(f"{label(key)} is missing. The model needs both A and B.")
    model = checked_model(given.A, given.B)
    data = _signals(given, *model.B.shape[1:]) | entry_spreads(given, *model)
    data |= vars(checked_settings(vars(given), model, C=data["C"]))
    data |= _scenario(given, data) | _search(given, *model.B.shape[1:])
    definition = RegulatorDefinition(**data)
    _check_start(definition)
    check_stabilisable(Plant(*definition.discrete_models()))
    return definition


def with_scenario(d: RegulatorDefinition, given: ProblemArguments) -> RegulatorDefinition:
    """With the modes, the steps and the start of another scenario."""
    changed = replace(d, **_scenario(given, vars(d)))
    _check_start(changed)
    return changed


def _signals(given: ProblemArguments, states: int, inputs: int) -> dict[str, Any]:
    C = matrices("C", np.eye(states) if given.C is None else given.C, None, states)
    if flag("continuous", given.continuous) and given.dt is None:
        raise InputError("model.dt is missing. A continuous model needs a sample time.")
    dt = given.dt
    return {
        "C": C,
        "dt": None if dt is None else positive_number("model.dt, the sample time,", dt),
        "continuous": bool(given.continuous),
        "state_names": (state_names := names("state_names", given.state_names, "x", states)),
        "input_names": names("input_names", given.input_names, "u", inputs),
        "output_names": state_names
        if given.C is None and given.output_names is None
        else names("output_names", given.output_names, "y", C.shape[1]),
    }


def _scenario(given: ProblemArguments, data: dict[str, Any]) -> dict[str, Any]:
    modes, steps = modes_of_steps(given.modes, given.steps, len(data["x_trim"]))
    start = {}
    for key, trim in (("x0", data["x_trim"][modes[0]]), ("u0", data["u_trim"][modes[0]])):
        start[key] = vector(
            key, trim if given.value_of(key) is None else given.value_of(key), len(trim)
        )
    return {"modes": modes, "steps": steps, **start}


def _search(given: ProblemArguments, states: int, inputs: int) -> dict[str, Any]:
    data: dict[str, Any] = {
        k: positive_number(label(k), given.value_of(k)) for k in ("q_mean", "r_mean")
    }
    for key, size in (("x_scale", states), ("u_scale", inputs)):
        data[key] = positive_vector(key, given.value_of(key), size)
    return data


def _check_start(d: RegulatorDefinition) -> None:
    first, (fall, rise) = d.modes[0], d.rates
    stranded = (d.u0 + rise[first] < d.u_min[first]) | (d.u0 + fall[first] > d.u_max[first])
    if stranded.any():
        raise InputError(
            f"scenario.u0 is more than mpc.slew outside the input bounds at entry "
            f"{stranded.argmax()}, so no first input exists. Start inside the bounds."
        )
