"""The checked data of a tracking problem, apart from its scenario and its weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune import fields
from jaxtune.controllers.mpc.solving import SOLVERS
from jaxtune.errors import InputError, one_of, positive_number, whole_number
from jaxtune.estimators.integrators import OFFSET_MODELS, Integrator, augmented, choose_integrators
from jaxtune.estimators.interface import ZLayout
from jaxtune.fields import (
    check_limits,
    check_signals,
    flag,
    index_of,
    label,
    positive_vector,
    refuse_where,
    vector,
)
from jaxtune.plants.equations.model import equations
from jaxtune.plants.interface import Linear, Model, Trim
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


@dataclass(frozen=True, eq=False)
class TrackingDefinition:
    dt: float
    trim: Trim
    linear: Linear  # with the measured disturbances alone
    augmented_model: Linear  # and with the integrators
    integrators: list[Integrator]
    labels: dict[str, list[str]]
    symbols: dict[str, list[str]]
    measured_outputs: list[int]
    measured_disturbances: list[int]
    tracked_outputs: list[int]
    horizon: int
    control_horizon: int
    preview: bool
    slack_weight: float
    solver: str
    u_min: Float[np.ndarray, " m"]
    u_max: Float[np.ndarray, " m"]
    slew: Float[np.ndarray, " m"]
    y_min: Float[np.ndarray, " p"]
    y_max: Float[np.ndarray, " p"]
    u_scale: Float[np.ndarray, " m"]
    y_scale: Float[np.ndarray, " p"]
    u0: Float[np.ndarray, " m"]
    steps: int

    @property
    def z_layout(self) -> ZLayout:
        references = len(self.tracked_outputs) * (self.horizon if self.preview else 1)
        disturbances = len(self.measured_disturbances)
        return ZLayout(len(self.augmented_model.A), disturbances, references, len(self.u0))

    def sizes(self) -> str:
        counts = {kind: len(self.labels[kind]) for kind in ("input", "output", "disturbance")}
        places = ", ".join(self.labels[kind][index] for kind, index in self.integrators)
        kinds = "/".join(dict.fromkeys(kind for kind, _ in self.integrators))
        offset = f"{kinds} integrators on {places}" if places else "no integrators"
        sizes = fields.counted(state=len(self.linear.A), **counts, step=self.steps)
        return f"{sizes}; {offset}"


def define(
    given: ProblemArguments, set_keys: set[str], parameters: Parameters
) -> tuple[TrackingDefinition, Model]:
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

    def chosen(key: str, kind: str, everything: bool) -> list[int]:
        if (value := given.value_of(key)) is None:
            return list(range(len(labels[kind]))) if everything else []
        items = value if isinstance(value, list | tuple | np.ndarray) else [value]
        found = [index_of(label(key), item, labels[kind], symbols[kind]) for item in items]
        if len(set(found)) < len(found) or (everything and not found):
            raise InputError(f"{label(key)} is empty or repeats a signal. List each once.")
        return found

    measured = chosen("measured_outputs", "output", True)
    known = chosen("measured_disturbances", "disturbance", False)
    linear, asked = model.linear(known), given.offset_model
    asked = asked if asked is None else one_of("mpc.offset_model", asked, OFFSET_MODELS)
    integrators = choose_integrators(linear, measured, asked)
    horizon = whole_number("mpc.horizon", given.horizon, 1, fields.MOST_HORIZON)
    moves = horizon if given.control_horizon is None else given.control_horizon
    if given.steps is None:
        raise InputError("scenario.steps is missing. Say how many steps the test lasts.")
    definition = TrackingDefinition(
        dt=dt,
        trim=trim,
        linear=linear,
        augmented_model=augmented(linear, integrators),
        integrators=integrators,
        labels=labels,
        symbols=symbols,
        measured_outputs=measured,
        measured_disturbances=known,
        tracked_outputs=chosen("tracked_outputs", "output", True),
        horizon=horizon,
        control_horizon=whole_number("mpc.control_horizon", moves, 1, horizon),
        preview=flag("preview", given.preview),
        slack_weight=positive_number("mpc.slack_weight", given.slack_weight),
        solver=one_of("mpc.solver", given.solver, SOLVERS),
        steps=whole_number("scenario.steps", given.steps, 1, fields.MOST_STEPS),
        **_vectors(given, parameters, trim),
    )
    _check_bounds(definition)
    return definition, model


def _vectors(given: ProblemArguments, parameters: Parameters, trim: Trim) -> dict[str, Any]:
    defaults = {"u_min": -np.inf, "y_min": -np.inf, "u0": trim.u}
    found = {}
    for key in ("u_min", "u_max", "slew", "y_min", "y_max", "u0", "u_scale", "y_scale"):
        value = defaults.get(key, np.inf) if given.value_of(key) is None else given.value_of(key)
        value, size = nominal(key, value, parameters), len(trim.y if key[0] == "y" else trim.u)
        if key.endswith("scale"):
            found[key] = positive_vector(key, value, size)
        else:
            found[key] = vector(key, value, size, infinite=key != "u0")
    return found


def _check_bounds(d: TrackingDefinition) -> None:
    check_limits(d.slew, y=(d.y_min, d.y_max), u=(d.u_min, d.u_max))
    refuse_where(
        (d.u0 + d.slew < d.u_min) | (d.u0 - d.slew > d.u_max),
        "scenario.u0, which defaults to model.u_trim, is more than mpc.slew outside the input "
        "bounds at {}, so no first input exists. Bounds are in absolute units.",
    )
