"""What the tracking MPC and PID share in their assembly: starts, tables, and bounded signals."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from jaxtune.assembly.keys import KEYS, ProblemArguments
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.assembly.unit_scenarios import UnitScenarios
from jaxtune.base import fields
from jaxtune.base.fields import (
    refuse_where,
    vector,
)
from jaxtune.controllers.definition import Keywords, SetPointDefinition
from jaxtune.controllers.tracking.definition import STEADY
from jaxtune.errors import InputError, whole_number
from jaxtune.metrics.specifications import Signals
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.scenarios.definition import ScenarioDefinition


def steps_of(given: ProblemArguments) -> int:
    if given.steps is None:
        raise InputError("scenario.steps is missing. Say how many steps the test lasts.")
    return whole_number("scenario.steps", given.steps, 1, fields.MOST_STEPS)


def first_input(
    given: ProblemArguments, plant: NamedModel, parameters: Parameters
) -> Float[np.ndarray, " m"]:
    trim = plant.model.trim.u
    return vector(
        "u0", trim if given.u0 is None else nominal("u0", given.u0, parameters), len(trim)
    )


def table_defaults(
    d: SetPointDefinition, scenarios: list[NamedScenario], always: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """For each target, price or bound that some scenario has a table of."""
    keys = {*always, *(key for each in scenarios for key in each.tables)}
    return {key: d.without_table(key) for key in sorted(keys - {"reference", "disturbance"})}


def check_tables_of_bounds(d: SetPointDefinition, scenarios: UnitScenarios) -> None:
    for named, scenario in zip(scenarios.named, scenarios.definitions, strict=True):
        with named.blamed():
            for letter in "yu":
                lower, upper = bounds_over_time(d, scenario, letter)
                crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
                for step, entry in np.argwhere(crossed)[:1]:
                    raise InputError(
                        f"scenario.{letter}_min and scenario.{letter}_max are crossed at time "
                        f"{step * d.dt:g}, in entry {entry}. Put the lower one first."
                    )
            refuse_stranded_input(np.asarray(scenario.u0), lower[0], upper[0], d)


def bounded_signals(
    d: SetPointDefinition, plant: NamedModel, scenarios: UnitScenarios
) -> dict[str, Signals]:
    """A bound that moves is given by its tightest level."""
    found = {}
    for kind, letter, targeted in (("output", "y", d.tracked_outputs), ("input", "u", [])):
        pairs = [bounds_over_time(d, each, letter) for each in scenarios.definitions]
        lower, upper = (np.concatenate(side) for side in zip(*pairs, strict=True))
        found[kind] = lower.max(axis=0), upper.min(axis=0), targeted
    free = np.full(len(plant.model.trim.x), np.inf)
    found["state"] = -free, free, []
    return {
        kind: Signals(plant.labels[kind], plant.symbols[kind], lower[None], upper[None], targeted)
        for kind, (lower, upper, targeted) in found.items()
    }


def bounds_over_time(
    d: SetPointDefinition, scenario: ScenarioDefinition, letter: str
) -> tuple[Float[np.ndarray, "1_or_steps k"], Float[np.ndarray, "1_or_steps k"]]:
    lower, upper = (
        d.without_table(f"{letter}_{side}")[None] if moving is None else np.asarray(moving)
        for side, moving in zip(("min", "max"), scenario.moving_bounds(letter), strict=True)
    )
    return lower, upper


def refuse_stranded_input(
    u0: Float[np.ndarray, " m"], lower: np.ndarray, upper: np.ndarray, d: SetPointDefinition
) -> None:
    refuse_where(
        (u0 + d.slew_max < lower) | (u0 + d.slew_min > upper),
        "scenario.u0, which defaults to model.u_trim, is more than mpc.slew outside the input "
        "bounds at {}, so no first input exists. Bounds are in absolute units.",
    )


def keywords_in_numbers(given: ProblemArguments, parameters: Parameters) -> Keywords:
    """For a controller, which knows only the nominal parameters."""
    found = dict(vars(given))
    for name, key in KEYS.items():
        is_word = isinstance(found[name], str) and (name, found[name]) == ("u_target", STEADY)
        if key.table in ("mpc", "search") and key.shape and not is_word:
            found[name] = nominal(name, found[name], parameters)
    return found
