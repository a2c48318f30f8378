"""A controller of either form, put with a fleet of `Unit`s and their scenarios."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtune.assembly.external_assembly import external_loop
from jaxtune.assembly.form import (
    ControllerDesign,
    FleetDesign,
    Form,
    as_data,
    closed_loop_form,
    listing_note,
    stacked,
)
from jaxtune.assembly.keys import TABLES, ProblemArguments
from jaxtune.assembly.plants.plant_and_model import other_dynamics_as_data
from jaxtune.assembly.plants.system_fleet import SystemFleet, has_systems, system_fleet
from jaxtune.assembly.scenario_arguments import ScenarioLayout
from jaxtune.assembly.scenario_list import NamedScenario, set_keys_of
from jaxtune.assembly.unit_scenarios import UnitScenarios
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation
from jaxtune.plants.external.interface import is_external
from jaxtune.plants.interface import OperatingPoint, PlantFamily
from jaxtune.plants.parameters import Parameters, sign_warnings
from jaxtune.plants.records import Unit
from jaxtune.plants.sampling import FleetSampler, UnitSampler
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem.fleets import Units
from jaxtune.problem.linear_loop import LoopPoints, inside
from jaxtune.scenarios.schedule import BY_MEASUREMENT

_OF_A_RUN = ("name", "threshold", "risk", "time_limit", "on_error")
_NOT_DATA = (*_OF_A_RUN, "fleet", "nominal_plant", "nominal_plants", "plant", "operating_point")


class _Fleet(NamedTuple):
    family: PlantFamily
    parameters: Parameters
    sampler: UnitSampler
    listed: FleetSampler | None  # of units that the user gave
    nominal: Unit  # stacked
    systems: SystemFleet | None


def unit_form(
    given: ProblemArguments,
    scenarios: UnitScenarios,
    parameters: Parameters,
    layout: ScenarioLayout,
    design: ControllerDesign,
) -> Form:
    model = layout.named.model
    fleet = _fleet(given, replace(parameters, structural=model.structural), layout, scenarios)
    parameters = fleet.parameters
    plants = FleetDesign(
        fleet=Units(fleet.family, parameters, model.trim._replace(y=layout.model_trim.y)),
        draw_plant=fleet.listed or fleet.sampler,
        nominal_plants=fleet.nominal,
        plant=fleet.sampler.quiet,
        scenarios=scenarios.definitions,
        outlines=scenarios.outlines,
        loop_points=_loop_points(layout, design, scenarios),
        tracked=layout.tracked_outputs,
    )
    form = closed_loop_form(given, design, plants)
    kernel, lacks_states = form.kernel, fleet.systems and not fleet.systems.has_model_states
    if lacks_states and any(spec.kind == "state" for spec in kernel.requirements.on_responses):
        raise InputError("A spec on a state needs a fleet of systems with the model's own states.")
    if given.sample_controller or given.sample_plant:
        # To refuse a wrong shape now.
        jax.eval_shape(lambda: kernel.trace_user_code(jax.random.key(0)))

    warnings = list(dict.fromkeys([*model.warnings, *design.warnings, *scenarios.warnings]))
    warnings += sign_warnings(parameters) if kernel.draw_plant is fleet.sampler else []
    external = None
    if is_external(given.plant):
        external = external_loop(given, kernel, layout.named, scenarios.named)
    elif kernel.draw_plant is fleet.sampler:
        warnings += unused_warnings(
            parameters, lambda values: kernel.effect_of_plant(Unit(values, None, None, None))
        )
    is_table = fleet.listed is None and fleet.systems is None
    return form._replace(
        data=_saved_data(given, scenarios.named, fleet),
        warnings=warnings,
        tables=listing_note(kernel.listing, parameters if is_table else None) + scenarios.notes,
        external=external,
    )


def _loop_points(
    layout: ScenarioLayout, design: ControllerDesign, scenarios: UnitScenarios
) -> LoopPoints:
    sensors, inputs = design.sensors, design.signals["input"]
    known = tuple(np.zeros(each.size) for each in scenarios.known)

    def at_trim(mode: int) -> tuple[OperatingPoint, Observation]:
        (x, u, d, _), model = design.trims[mode]
        reference = model.y[layout.tracked_outputs]
        observation = [
            model.x if sensors.of_outputs is None else sensors.of_outputs @ model.y,
            model.u,
            reference,
            np.tile(reference, layout.preview_stages) if layout.preview_stages else None,
            d[:0] if sensors.of_disturbances is None else model.d @ sensors.of_disturbances,
            np.int32(mode),
            known,
            None,
        ]
        u = inside(u, inputs.lower[0], inputs.upper[0])
        return OperatingPoint(x, u, d, np.int32(0)), Observation._make(observation)

    trims, observations = jax.tree.map(lambda *a: np.stack(a), *map(at_trim, scenarios.modes))
    last_modes = [int(each.schedule.modes[-1]) for each in scenarios.definitions]
    ends = [mode if mode == BY_MEASUREMENT else scenarios.modes.index(mode) for mode in last_modes]
    ends = [] if layout.has_linear_plants and layout.has_trims else ends
    scheduler = design.scheduler if BY_MEASUREMENT in ends else None
    return LoopPoints(
        trims, observations, design.channels, tuple(ends), scheduler, layout.has_trims
    )


def _fleet(
    given: ProblemArguments,
    parameters: Parameters,
    layout: ScenarioLayout,
    scenarios: UnitScenarios,
) -> _Fleet:
    model, systems = layout.named.model, None
    if has_systems(given):
        systems = system_fleet(given, parameters, model, layout.named.dt)
        needs_states = {
            "A regulator": given.form == "regulator",
            "State feedback": given.estimator == "state",
            "scenario.x0_estimate": scenarios.definitions[0].x0_estimate is not None,
        }
        for what, is_needed in needs_states.items():
            if is_needed and not systems.has_model_states:
                raise InputError(f"{what} needs a fleet of systems with the model's own states.")
        starts = (each.x0.nominal for each in scenarios.definitions)
        if not systems.has_model_states and np.any([x0 != model.trim.x for x0 in starts]):
            raise InputError(
                "scenario.x0 needs a fleet of systems that have the model's own states."
            )
        parameters = systems.parameters
        model = model._replace(family=systems.family, error_shapes=None)
    sampler = UnitSampler(
        parameters, scenarios.noise, scenarios.disturbance_noise, model.error_shapes
    )
    if systems is not None:
        nominal_plants = [sampler.quiet(system=number) for number in systems.nominal]
        given = replace(given, fleet=None, nominal_plants=nominal_plants)

    def units(name: str, value: Any) -> Unit:
        form = jax.tree.map(np.shape, sampler.quiet())
        found = stacked(name, value, partial(jax.tree.map, lambda leaf: np.asarray(leaf, float)))
        if not isinstance(found, Unit) or jax.tree.map(lambda a: a.shape[1:], found) != form:
            raise InputError(f"{name} must be a list of plants from problem.plant(name=value).")
        return found

    one = sampler.quiet() if given.nominal_plant is None else given.nominal_plant
    nominal = units("nominal_plants", given.nominal_plants or [one])
    listed = None if given.fleet is None else FleetSampler(units("fleet", given.fleet))
    return _Fleet(model.family, parameters, sampler, listed, nominal, systems)


def _saved_data(
    given: ProblemArguments, scenarios: list[NamedScenario], fleet: _Fleet
) -> dict[str, Any]:
    def plain(values: dict[str, Any]) -> dict[str, Any]:
        return {key: as_data(value) for key, value in values.items() if not callable(value)}

    def data_of(scenario: NamedScenario, keys: set[str]) -> dict[str, Any]:
        keys = keys - ({"modes"} - scenario.given.set_keys)  # or its default would be a choice
        return plain({key: scenario.given.value_of(key) for key in sorted(keys)} | scenario.tables)

    set_keys = set_keys_of(scenarios) | {"form"}
    if given.scenario is None:
        data = data_of(scenarios[0], set_keys - {*_NOT_DATA})
    else:
        own = set_keys & set(TABLES[given.form]["scenario"])
        data = data_of(scenarios[0]._replace(tables={}), set_keys - {*_NOT_DATA, *own, "scenario"})
        data["scenario"] = [{"name": each.name} | data_of(each, own) for each in scenarios]
    data |= as_data(other_dynamics_as_data(given))
    data |= {"fleet": fleet.listed.plants} if fleet.listed else {}
    if fleet.systems is not None:
        data |= fleet.systems.data
    elif set_keys & {"nominal_plant", "nominal_plants"}:
        data["nominal_plants"] = fleet.nominal
    return data
