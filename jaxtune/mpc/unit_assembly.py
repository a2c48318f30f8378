"""A controller of either form, put with a fleet of `Unit`s and their scenarios."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.controllers.interface import Controller
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.errors import InputError
from jaxtune.estimators.filter_bank import Scheduler
from jaxtune.estimators.interface import Observation
from jaxtune.keys import TABLES
from jaxtune.margins.loops import Channels
from jaxtune.metrics.requirements import Requirements
from jaxtune.metrics.specifications import ProblemOutline, Signals, define_requirements
from jaxtune.mpc.external_assembly import external_loop
from jaxtune.mpc.form import Form, as_data, listing_note, stacked
from jaxtune.mpc.linear_loop import LoopPoints, inside
from jaxtune.mpc.scenario_arguments import ScenarioLayout
from jaxtune.mpc.scenario_list import NamedScenario, set_keys_of
from jaxtune.mpc.unit_kernel import UnitKernel
from jaxtune.mpc.unit_scenarios import UnitScenarios
from jaxtune.plants.external.interface import is_external
from jaxtune.plants.interface import OperatingPoint, PlantFamily, Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.plant_and_model import other_dynamics_as_data
from jaxtune.plants.records import Plant, Unit
from jaxtune.plants.sampling import FleetSampler, UnitSampler
from jaxtune.plants.sensors import Sensors
from jaxtune.plants.system_fleet import SystemFleet, has_systems, system_fleet
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem import BuiltInSampler, Space
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.scenarios.schedule import BY_MEASUREMENT

_OF_A_RUN = ("name", "threshold", "risk", "time_limit", "on_error")
_NOT_DATA = (*_OF_A_RUN, "fleet", "nominal_plant", "nominal_plants", "plant", "operating_point")


class ControllerDesign(NamedTuple):
    """What a form of MPC brings. See `Form` and `UnitKernel` for the fields that they share."""

    definition: RegulatorDefinition | SetPointDefinition
    controller: Controller
    sensors: Sensors
    tuned: Callable[[UnitKernel, Any, bool], Any]  # see `ClosedLoopProblem.controller`
    model: Plant | None
    baseline: Any
    draw_weights: BuiltInSampler
    space: Space
    signals: dict[str, Signals]
    watched: tuple[str, ...]  # the kinds of signal whose bounds a plant can break
    channels: Channels
    y_scale: Float[np.ndarray, " p"]
    numbers: int
    trims: list[tuple[Trim, Trim]]  # the plant's and the model's, at each operating point
    M: Float[np.ndarray, "1 r n"] | None = None
    scheduler: Scheduler | None = None
    warnings: Sequence[str] = ()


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
    channels = [("input", index) for index in range(len(model.trim.u))]
    if design.sensors.of_outputs is not None:
        channels += [("output", int(index)) for index in design.sensors.of_outputs.argmax(axis=1)]
    outline = ProblemOutline(
        design.signals, design.watched, scenarios.outlines, channels, layout.named.dt
    )
    requirements, measures = define_requirements(given.spec, outline)
    parameters = replace(parameters, structural=model.structural)
    fleet = _fleet(given, parameters, layout, scenarios, requirements)
    parameters = fleet.parameters
    kernel = UnitKernel(
        draw_controller=given.sample_controller or design.draw_weights,
        draw_plant=given.sample_plant or fleet.listed or fleet.sampler,
        numbers=design.numbers,
        scenarios=scenarios.definitions,
        loop_points=_loop_points(layout, design, scenarios),
        requirements=requirements,
        nominal_plants=fleet.nominal,
        trajectory_cost=given.trajectory_cost,
        controller=design.controller,
        sensors=design.sensors,
        family=fleet.family,
        parameters=parameters,
        trim=model.trim._replace(y=layout.model_trim.y),
        y_scale=design.y_scale,
        tracked=tuple(layout.tracked_outputs),
        M=design.M,
    )
    if given.sample_controller or given.sample_plant:
        # To refuse a wrong shape now.
        jax.eval_shape(lambda: kernel.trace_user_code(jax.random.key(0)))

    warnings = list(dict.fromkeys([*model.warnings, *design.warnings]))
    external = None
    if is_external(given.plant):
        external = external_loop(given, kernel, layout.named, scenarios.named)
    elif kernel.draw_plant is fleet.sampler:
        warnings += unused_warnings(
            parameters, lambda values: kernel.effect_of_plant(Unit(values, None, None, None))
        )
    is_table = fleet.listed is None and fleet.systems is None
    return Form(
        kernel=kernel,
        definition=design.definition,
        model=design.model,
        baseline=design.baseline,
        space=design.space,
        outline=outline,
        measures=measures,
        plant=fleet.sampler.quiet,
        controller=partial(design.tuned, kernel),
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
            reference,
            np.tile(reference, layout.preview_stages) if layout.preview_stages else None,
            d[:0] if sensors.of_disturbances is None else model.d @ sensors.of_disturbances,
            model.u,
            np.int32(mode),
            known,
        ]
        u = inside(u, inputs.lower[0], inputs.upper[0])
        return OperatingPoint(x, u, d, np.int32(0)), Observation._make(observation)

    trims, observations = jax.tree.map(lambda *a: np.stack(a), *map(at_trim, scenarios.modes))
    last_modes = [int(each.schedule.modes[-1]) for each in scenarios.definitions]
    ends = [mode if mode == BY_MEASUREMENT else scenarios.modes.index(mode) for mode in last_modes]
    ends = [] if layout.has_linear_plants else ends
    scheduler = design.scheduler if BY_MEASUREMENT in ends else None
    return LoopPoints(trims, observations, design.channels, tuple(ends), scheduler)


def _fleet(
    given: ProblemArguments,
    parameters: Parameters,
    layout: ScenarioLayout,
    scenarios: UnitScenarios,
    requirements: Requirements,
) -> _Fleet:
    model, systems = layout.named.model, None
    if has_systems(given):
        systems = system_fleet(given, parameters, model, layout.named.dt)
        needs_states = {
            "A spec on a state": any(spec.kind == "state" for spec in requirements.on_responses),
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
