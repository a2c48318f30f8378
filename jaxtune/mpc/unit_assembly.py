"""A controller of either form, put with a fleet of `Unit`s and their scenario."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxtune.controllers.interface import Controller
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.errors import InputError
from jaxtune.metrics.specifications import (
    Requirements,
    Signals,
    Specification,
    define_requirements,
    refuse_idle_overshoot,
)
from jaxtune.mpc.form import Form, as_data, listing_note, stacked
from jaxtune.mpc.scenario_arguments import (
    ScenarioLayout,
    refuse_late_tables,
    unit_sampler,
    with_tables_read,
)
from jaxtune.mpc.unit_kernel import UnitKernel
from jaxtune.plants.interface import PlantFamily
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import Plant, Unit
from jaxtune.plants.sampling import FleetSampler, UnitSampler
from jaxtune.plants.sensors import Sensors
from jaxtune.plants.system_fleet import SystemFleet, has_systems, system_fleet
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem import BuiltInSampler, Space
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.scenarios.profiles import step_profile
from jaxtune.scenarios.schedule import schedule_of

_NOT_DATA = ("name", "threshold", "risk", "fleet", "nominal_plant", "nominal_plants")


class ControllerDesign(NamedTuple):
    """What a form of MPC brings. See `Form` and `UnitKernel` for the fields that they share."""

    definition: RegulatorDefinition | TrackingDefinition
    controller: Controller
    sensors: Sensors
    tuned: Callable[[UnitKernel, Any], Any]  # from the weights to the MPC that users call
    model: Plant
    baseline: Any
    draw_weights: BuiltInSampler
    space: Space
    signals: dict[str, Signals]
    watched: tuple[str, ...]  # the kinds of signal whose bounds a plant can break
    u0: Float[np.ndarray, " m"]
    y_scale: Float[np.ndarray, " p"]
    numbers: int
    M: Float[np.ndarray, "1 r n"] | None = None


class _Fleet(NamedTuple):
    family: PlantFamily
    parameters: Parameters
    sampler: UnitSampler
    listed: FleetSampler | None  # of units that the user gave
    nominal: Unit  # stacked
    systems: SystemFleet | None


def unit_form(
    given: ProblemArguments,
    set_keys: set[str],
    parameters: Parameters,
    layout: ScenarioLayout,
    design: ControllerDesign,
) -> Form:
    model, dt, steps = layout.named.model, layout.named.dt, layout.steps
    tables, notes = with_tables_read(given, layout)
    given = replace(given, **tables)
    requirements, measures = define_requirements(
        given.spec, design.signals, design.watched, steps, dt
    )
    fleet = _fleet(given, replace(parameters, structural=model.structural), layout, requirements)
    parameters, set_points = fleet.parameters, model.trim.y[layout.tracked_outputs]
    stages = steps + layout.preview_stages
    kernel = UnitKernel(
        draw_controller=given.sample_controller or design.draw_weights,
        draw_plant=given.sample_plant or fleet.listed or fleet.sampler,
        numbers=design.numbers,
        schedule=schedule_of(np.zeros(steps, np.int32)),
        requirements=requirements,
        nominal_plants=fleet.nominal,
        trajectory_cost=given.trajectory_cost,
        controller=design.controller,
        sensors=design.sensors,
        family=fleet.family,
        parameters=parameters,
        reference=step_profile("reference", given.reference, parameters, set_points, dt, stages),
        disturbance=step_profile(
            "disturbance", given.disturbance, parameters, model.trim.d, dt, steps
        ),
        trim=model.trim,
        u0=design.u0,
        y_scale=design.y_scale,
        tracked=tuple(layout.tracked_outputs),
        preview_stages=layout.preview_stages,
        M=design.M,
    )
    if given.sample_controller or given.sample_plant:
        # To refuse a wrong shape now.
        jax.eval_shape(lambda: kernel.trace_user_code(jax.random.key(0)))
    x0 = getattr(model.family, "x0", None)
    at_rest = x0 is None or np.array_equal(x0.nominal, model.trim.x)
    profiles = {"reference": kernel.reference, "disturbance": kernel.disturbance}
    refuse_late_tables(profiles, set(tables), layout, at_rest)
    refuse_idle_overshoot(requirements, partial(_is_idle, kernel, at_rest))

    warnings = list(model.warnings)
    if kernel.draw_plant is fleet.sampler:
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
        signals=design.signals,
        measures=measures,
        plant=fleet.sampler.quiet,
        controller=partial(design.tuned, kernel),
        data=_saved_data(given, set_keys, fleet),
        warnings=warnings,
        tables=listing_note(kernel.listing, parameters if is_table else None) + notes,
    )


def _fleet(
    given: ProblemArguments,
    parameters: Parameters,
    layout: ScenarioLayout,
    requirements: Requirements,
) -> _Fleet:
    model, systems = layout.named.model, None
    if has_systems(given):
        systems = system_fleet(given, parameters, model, layout.named.dt)
        on_states = any(spec.kind == "state" for spec in requirements.specifications)
        if not systems.has_model_states and (on_states or given.form == "regulator"):
            what = "A spec on a state" if on_states else "A regulator"
            raise InputError(f"{what} needs a fleet of systems with the model's own states.")
        parameters = systems.parameters
        model = model._replace(family=systems.family, error_shapes=None)
    sampler = unit_sampler(given, parameters, layout, model.error_shapes)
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


def _saved_data(given: ProblemArguments, set_keys: set[str], fleet: _Fleet) -> dict[str, Any]:
    values = {key: given.value_of(key) for key in sorted(set_keys - {*_NOT_DATA})}
    data = {key: as_data(value) for key, value in values.items() if not callable(value)}
    data |= {"fleet": fleet.listed.plants} if fleet.listed else {}
    if fleet.systems is not None:
        data |= fleet.systems.data
    elif set_keys & {"nominal_plant", "nominal_plants"}:
        data["nominal_plants"] = fleet.nominal
    return data


def _is_idle(kernel: UnitKernel, starts_at_rest: bool, spec: Specification) -> bool:
    """Whether the nominal plant rests until the window, whose set-point then stays at the trim."""
    tables = kernel.reference, kernel.disturbance
    if any(table.table.function or table.table.expressions for table in tables):
        return False  # other plants may have a step to make
    moved, upset = (table.nominal != table.trim for table in tables)
    own_change = (
        spec.kind == "output" and moved[: spec.stop, kernel.tracked.index(spec.signal)].any()
    )
    seen_ahead = kernel.preview_stages * (spec.first > 0)
    stirred = moved[: spec.first + seen_ahead].any() or upset[: spec.first].any()
    return starts_at_rest and not (own_change or stirred)
