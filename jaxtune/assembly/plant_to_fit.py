"""The plant that a problem states, and the parameters of it that are to be fitted."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtune.assembly.by_name import ordered_arguments
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, arguments_of, fit_table_of
from jaxtune.assembly.fit_table import FitTable
from jaxtune.assembly.keys import KEYS, ProblemArguments
from jaxtune.assembly.plants.plant_and_model import define_plant_and_model
from jaxtune.assembly.plants.systems import tracking_arguments
from jaxtune.assembly.problem_file import arguments_to_fit
from jaxtune.base.fields import one_or_more_names
from jaxtune.controllers.definition import chosen_signals
from jaxtune.errors import InputError, nearest
from jaxtune.plants.distributions import spread_of
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.parameters import Parameters, define_parameters
from jaxtune.plants.unused import unused_parameters

_KEPT = ("parameters", "plant")  # beside the keys of [model]


class Unknown(NamedTuple):
    start: float
    low: float = -np.inf
    high: float = np.inf


class PlantToFit(NamedTuple):
    named: NamedModel
    parameters: Parameters
    unknowns: dict[str, Unknown]  # of all logs together
    by_default: list[str]  # those that vary
    measured_outputs: list[int]
    measured_disturbances: list[int]

    def names_of(self, kind: str) -> list[list[str]]:
        labels = self.named.labels[kind]
        return [list(pair) for pair in zip(labels, self.named.symbols[kind] or labels, strict=True)]


def stated_by(problem: Any) -> tuple[ProblemArguments, FitTable]:
    """A problem, or the path of its file."""
    if isinstance(problem, str | PathLike):
        return arguments_to_fit(Path(problem))
    if not isinstance(problem, ClosedLoopProblem):
        raise InputError(
            "problem must be an MPCProblem, a PIDProblem or the path of a problem file, as no "
            "other states a plant to fit."
        )
    return arguments_of(problem), fit_table_of(problem)


def plant_to_fit(
    given: ProblemArguments, starts: Mapping[str, Any], asked: list[Any]
) -> PlantToFit:
    """`asked` has each log's `parameters`, or None. `starts` are as in `FitTable`."""
    given = given.without(k for k, key in KEYS.items() if key.table != "model" and k not in _KEPT)
    given = replace(given, **tracking_arguments(given))
    # As for nonlinear MPC, the trim need not be an equilibrium: each log has its own.
    given = replace(given, form="nonlinear", **ordered_arguments(given))
    stated = define_parameters(given.parameters)
    entries, nominal = {**(given.parameters or {}), **starts}, stated.nominal()
    varying = [name for name in stated.names if name in stated.uncertain or name in starts]
    named = [name for each in asked if each is not None for name in names_in(each, stated)]
    wanted = dict.fromkeys([*named, *(varying if None in asked else [])])
    unknowns = {name: _unknown(name, entries.get(name), float(nominal[name])) for name in wanted}
    near_starts = {name: _near(each) for name, each in unknowns.items()}
    derived = {name: entries[name] for name, _ in stated.derived}
    parameters = define_parameters(nominal | near_starts | derived)
    plant = define_plant_and_model(given, parameters).plant
    family, trim = plant.model.family, plant.model.trim
    idle = unused_parameters(parameters, lambda v: family.effect_of(parameters.completed(v), trim))
    for name in (name for name in named if name in idle):
        raise InputError(f"fit.parameters: the plant does not depend on '{name}'. Leave it out.")
    by_default = [name for name in varying if name not in idle]
    if None in asked and not by_default:
        raise InputError(
            "No parameter of the plant varies, so there is nothing to fit. Name some under [fit], "
            'as in parameters = ["gain"], and give each its first guess under [parameters].'
        )
    return PlantToFit(
        plant,
        parameters,
        {name: each for name, each in unknowns.items() if name not in idle},
        by_default,
        chosen_signals("measured_outputs", "output", vars(given), plant, [*range(len(trim.y))]),
        chosen_signals("measured_disturbances", "disturbance", vars(given), plant, []),
    )


def names_in(asked: Any, parameters: Parameters) -> list[str]:
    names = one_or_more_names(
        asked, 'fit.parameters must list names, as in parameters = ["gain", "lag"].'
    )
    for name in (name for name in names if name not in parameters.names):
        if name in parameters.known:
            raise InputError(f"fit.parameters: '{name}' follows from others. Fit those.")
        hint = nearest(name, parameters.names) if parameters.names else ""
        raise InputError(
            f"fit.parameters: '{name}' has no first guess under [parameters]. Give it one. {hint}"
        )
    return list(dict.fromkeys(names))


def _unknown(name: str, entry: Any, nominal: float) -> Unknown:
    if not isinstance(entry, Mapping):
        return Unknown(nominal)
    start = spread_of(f"parameters.{name}", entry).value
    low, high = (float(entry.get(key, none)) for key, none in (("min", -np.inf), ("max", np.inf)))
    if low == high:
        raise InputError(f"parameters.{name} has its min at its max, so it cannot be fitted.")
    return Unknown(start, low, high)


def _near(unknown: Unknown) -> dict[str, float]:
    """So that the model is built as one in which it varies, with no factor cancelled by chance."""
    start, room = unknown.start, 1e-3 * (abs(unknown.start) or 1)
    low = max(start - room * bool(start), unknown.low)
    high = min(start + room, unknown.high)
    return {"value": start, "min": low if low < high else start - room, "max": high}
