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
from jaxtune.fields import check_limits, flag, index_of, positive_vector, refuse_where, vector
from jaxtune.keys import label
from jaxtune.plants.definition import NamedModel
from jaxtune.plants.interface import Linear, Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.problem_arguments import ProblemArguments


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
    steps: int  # with `u0`, of the first scenario

    @property
    def z_layout(self) -> ZLayout:
        references = len(self.tracked_outputs) * (self.horizon if self.preview else 1)
        disturbances = len(self.measured_disturbances)
        return ZLayout(len(self.augmented_model.A), disturbances, references, len(self.u0))

    def sizes(self, length: str) -> str:
        counts = {kind: len(self.labels[kind]) for kind in ("input", "output", "disturbance")}
        places = ", ".join(self.labels[kind][index] for kind, index in self.integrators)
        kinds = "/".join(dict.fromkeys(kind for kind, _ in self.integrators))
        offset = f"{kinds} integrators on {places}" if places else "no integrators"
        sizes = fields.counted(state=len(self.linear.A), **counts) + f", {length}"
        return f"{sizes}; {offset}"


def define(
    given: ProblemArguments, named: NamedModel, parameters: Parameters
) -> TrackingDefinition:
    model, dt, labels, symbols = named
    trim = model.trim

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
    steps, u0 = define_start(given, trim, parameters)
    return TrackingDefinition(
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
        steps=steps,
        u0=u0,
        **_vectors(given, parameters, trim),
    )


def _vectors(given: ProblemArguments, parameters: Parameters, trim: Trim) -> dict[str, Any]:
    defaults = {"u_min": -np.inf, "y_min": -np.inf}
    found = {}
    for key in ("u_min", "u_max", "slew", "y_min", "y_max", "u_scale", "y_scale"):
        value = defaults.get(key, np.inf) if given.value_of(key) is None else given.value_of(key)
        value, size = nominal(key, value, parameters), len(trim.y if key[0] == "y" else trim.u)
        if key.endswith("scale"):
            found[key] = positive_vector(key, value, size)
        else:
            found[key] = vector(key, value, size, infinite=True)
    check_limits(found["slew"], **{x: (found[f"{x}_min"], found[f"{x}_max"]) for x in "yu"})
    return found


def define_start(
    given: ProblemArguments, trim: Trim, parameters: Parameters
) -> tuple[int, Float[np.ndarray, " m"]]:
    """A scenario's steps, and the input before the first."""
    if given.steps is None:
        raise InputError("scenario.steps is missing. Say how many steps the test lasts.")
    u0 = trim.u if given.u0 is None else nominal("u0", given.u0, parameters)
    u0, bounds = vector("u0", u0, len(trim.u)), _vectors(given, parameters, trim)
    refuse_where(
        (u0 + bounds["slew"] < bounds["u_min"]) | (u0 - bounds["slew"] > bounds["u_max"]),
        "scenario.u0, which defaults to model.u_trim, is more than mpc.slew outside the input "
        "bounds at {}, so no first input exists. Bounds are in absolute units.",
    )
    return whole_number("scenario.steps", given.steps, 1, fields.MOST_STEPS), u0
