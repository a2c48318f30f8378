"""Gain scheduling: the controller's model at each `[[operating_point]]`, and how one is chosen."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.assembly.by_name import names_of, ordered_arguments
from jaxtune.assembly.keys import DYNAMICS_KEYS, ProblemArguments
from jaxtune.assembly.plants.definition import define_model, overlaid
from jaxtune.assembly.plants.plant_and_model import (
    PlantAndModel,
    as_model,
    define_plant_and_model,
    has_own_dynamics,
    with_disturbances_of,
)
from jaxtune.assembly.refusals import refuse_unknown_key
from jaxtune.base.fields import (
    MOST_OPERATING_POINTS,
    index_of,
    measurement,
    one_or_more_names,
    vector,
)
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.errors import InputError, blamed_on, finite_number, nearest
from jaxtune.estimators.filter_bank import Scheduler
from jaxtune.plants.interface import Model, Trim
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import nominal

_TRIMS = ("x_trim", "u_trim", "d_trim", "y_trim")
_OF_MODEL = {*DYNAMICS_KEYS, *_TRIMS}
_WAYS = {"A", "G", "dxdt"}


class OperatingPoints(NamedTuple):
    """A problem that is not scheduled has one."""

    both: PlantAndModel  # whose model names the signals
    models: list[Model]
    plant_trims: list[Trim]  # where the plant rests at each
    at: Float[np.ndarray, "points signals"] | None


class _Point(NamedTuple):
    at: Float[np.ndarray, " signals"] | None
    keys: dict[str, Any]  # of [model]
    parameters: Parameters


def define_points(given: ProblemArguments, parameters: Parameters) -> OperatingPoints:
    if given.operating_point is None:
        if wrong := sorted(given.set_keys & {"schedule_on", "hysteresis", "shared_weights"}):
            raise InputError(f"{wrong[0]} needs operating points. Add each as [[operating_point]].")
        both = define_plant_and_model(given, parameters)
        return OperatingPoints(both, [both.model.model], [both.plant.model.trim], None)
    tables = given.operating_point
    is_list = isinstance(tables, list | tuple) and all(isinstance(t, Mapping) for t in tables)
    if not is_list or not 2 <= len(tables) <= MOST_OPERATING_POINTS:
        raise InputError(
            f"operating_point must be a list of 2 to {MOST_OPERATING_POINTS} tables. Start each "
            "with the line [[operating_point]]."
        )
    points = []
    for index, table in enumerate(tables):
        with blamed_on(f"operating_point[{index}]"):
            points.append(_point(table, given, parameters))
    base = _at_first_point(given, points[0], parameters)
    both = define_plant_and_model(base, parameters)
    models, plant_trims = [], []
    for index, point in enumerate(points):
        with blamed_on(f"operating_point[{index}]"):
            models.append(_local_model(base, point, both.model))
            plant_trims.append(_plant_trim(base, models[-1].trim, both, parameters))
    at = None if given.schedule_on is None else np.array([each.at for each in points])
    if at is not None and len(np.unique(at, axis=0)) < len(at):
        raise InputError("Two operating points have the same `at`, so one is never in charge.")
    return OperatingPoints(both, models, plant_trims, at)


def _scheduling_names(given: ProblemArguments) -> list[str]:
    return one_or_more_names(
        given.schedule_on, "mpc.schedule_on must name one or more measured outputs or disturbances."
    )


def _point(table: Mapping[str, Any], given: ProblemArguments, parameters: Parameters) -> _Point:
    """A parameter's value may stand among the keys, or in a table `parameters`."""
    own = dict(table)
    at, values = own.pop("at", None), own.pop("parameters", {})
    if not isinstance(values, Mapping):
        raise InputError("parameters must be a table of values, as in { speed = 20 }.")
    values = {**values, **{k: own.pop(k) for k in parameters.names if k in own.keys() - _OF_MODEL}}
    for key in own.keys() - _OF_MODEL:
        refuse_unknown_key(key, key, ["at", *sorted(_OF_MODEL), *parameters.names], "tracking")
    if given.schedule_on is None:
        at = None
    elif at is None:
        raise InputError("at is missing. Give the value of each signal in mpc.schedule_on.")
    else:
        at = measurement("at", nominal("at", at, parameters), len(_scheduling_names(given)))
    changed = np.array(list(replace(parameters, structural=()).nominal(**values).values()))
    return _Point(at, own, replace(parameters, value=changed))


def _with_disturbances_at(
    given: ProblemArguments, point: _Point, parameters: Parameters
) -> ProblemArguments:
    """A disturbance that is scheduled on has its trim at the point, unless the point has one."""
    given = replace(given, **ordered_arguments(given))
    plant = given.plant if isinstance(given.plant, Mapping) else {}
    labels, symbols = names_of(
        {**plant, **{k: v for k, v in vars(given).items() if v is not None}}, "disturbance"
    )
    if point.at is None or "d_trim" in point.keys or not labels:
        return given
    d_trim = vector("d_trim", nominal("d_trim", given.d_trim, parameters), len(labels))
    for name, level in zip(_scheduling_names(given), point.at, strict=True):
        with suppress(InputError):
            d_trim[index_of("", name, labels, symbols)] = level
    return replace(given, d_trim=d_trim)


def _at_first_point(
    given: ProblemArguments, first: _Point, parameters: Parameters
) -> ProblemArguments:
    """What [model] leaves out, it takes from the first point."""
    if not given.set_keys & _WAYS:
        if given.plant is None:
            raise InputError(
                "The operating points have only the controller's models. Give the one plant that "
                "it runs on, as [model] or [plant]."
            )
        return _with_disturbances_at(overlaid(given, first.keys), first, parameters)
    is_other_model = bool(first.keys.keys() & (_WAYS - given.set_keys))
    shared = ("u_trim", "d_trim") if is_other_model else _TRIMS
    trims = {key: first.keys[key] for key in shared if key in first.keys.keys() - given.set_keys}
    if "d_trim" in given.set_keys:
        first = first._replace(at=None)
    return _with_disturbances_at(replace(given, **trims), first, parameters)


def _local_model(base: ProblemArguments, point: _Point, named: NamedModel) -> Model:
    given = _with_disturbances_at(overlaid(base, point.keys), point, point.parameters)
    found = define_model(as_model(given), point.parameters)
    d_trim = vector(
        "d_trim", nominal("d_trim", given.d_trim, point.parameters), len(named.model.trim.d)
    )
    at_point = named._replace(model=named.model._replace(trim=named.model.trim._replace(d=d_trim)))
    found = with_disturbances_of(at_point, found)
    for kind in ("input", "output", "disturbance"):
        if len(found.labels[kind]) != len(named.labels[kind]):
            raise InputError(
                f"It has {len(found.labels[kind])} {kind}s, but the model has "
                f"{len(named.labels[kind])}. Give every point the same signals."
            )
    return found.model


def _plant_trim(
    base: ProblemArguments, trim: Trim, both: PlantAndModel, parameters: Parameters
) -> Trim:
    """The plant's equilibrium for a point's inputs, sought from the point's own state."""
    plant = both.plant.model
    if plant.family.is_linear:
        return plant.trim
    guess, chosen = plant.trim.x, both.model_states
    if chosen is not None and len(chosen) == len(trim.x):
        guess = guess + chosen.T @ (trim.x - chosen @ guess)
    given = overlaid(base, base.plant) if has_own_dynamics(base) else base
    given = replace(given, x_trim=guess, u_trim=trim.u, d_trim=trim.d)
    return define_model(given, parameters).model.trim


def define_scheduler(
    given: ProblemArguments, points: OperatingPoints, d: TrackingDefinition
) -> Scheduler | None:
    if points.at is None:
        if "hysteresis" in given.set_keys:
            raise InputError(
                "mpc.hysteresis needs mpc.schedule_on. Name the signals, or leave it out."
            )
        return None
    if (hysteresis := finite_number("mpc.hysteresis", given.hysteresis)) < 0:
        raise InputError("mpc.hysteresis is negative. Give a distance in scaled signals, or 0.")
    kind, scale = ("state", d.x_scale) if d.measures_state else ("output", d.y_scale)
    indices = range(len(scale)) if d.measures_state else d.measured_outputs
    signals = [(kind, i) for i in indices] + [("disturbance", i) for i in d.measured_disturbances]
    scales = np.concatenate([scale[list(indices)], d.d_scale[d.measured_disturbances]])
    places = []
    for name in _scheduling_names(given):
        found = [each for each in points.both.model.signals_named(name) if each in signals]
        if len(found) != 1:
            known = [d.labels[kind][index] for kind, index in signals]
            raise InputError(
                f"mpc.schedule_on: '{name}' is not the name of just one measured {kind} or "
                f"measured disturbance. {nearest(name, known)}"
            )
        places.append(signals.index(found[0]))
    chosen = np.eye(len(signals))[places] / scales
    return Scheduler(chosen, points.at / scales[places], np.array(hysteresis))
