"""From the arguments of a tracking problem to the kernel that is compiled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtune.assembly.form import ControllerDesign, Form
from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.plants.plant_and_model import PlantAndModel
from jaxtune.assembly.scenario_arguments import ScenarioLayout, any_first_state, has_linear_plants
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.assembly.set_point_assembly import (
    bounded_signals,
    check_tables_of_bounds,
    keywords_in_numbers,
    table_defaults,
)
from jaxtune.assembly.tracking.operating_points import define_points, define_scheduler
from jaxtune.assembly.tracking.starts import define_starts
from jaxtune.assembly.tracking.weights import define_weights
from jaxtune.assembly.unit_assembly import unit_form
from jaxtune.assembly.unit_scenarios import UnitScenarios, unit_scenarios
from jaxtune.base.fields import flag
from jaxtune.controllers.interface import Controller
from jaxtune.controllers.tracking.definition import TrackingDefinition, define
from jaxtune.controllers.tracking.scheduled import build_controller
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.estimators.filter_bank import Scheduler
from jaxtune.margins.loops import Channels
from jaxtune.plants.interface import Model
from jaxtune.plants.parameters import Parameters, define_parameters
from jaxtune.plants.records import Plant
from jaxtune.plants.sensors import Sensors
from jaxtune.problem.base import Space
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.tracking import TrackingMPC


class Built(NamedTuple):
    """What the tracking form and the nonlinear one differ in. See `ControllerDesign`."""

    controller: Controller
    running: Callable[[ClosedLoopKernel, TrackingDefinition, TrackingWeights, bool], Any]
    numbers: int  # roughly the memory of its QP


Build = Callable[[TrackingDefinition, TrackingWeights, Scheduler | None, Model, Parameters], Built]


def _linear(
    d: TrackingDefinition, baseline: TrackingWeights, scheduler: Scheduler | None, *_: Any
) -> Built:
    controller = build_controller(d, baseline, scheduler)
    return Built(controller, TrackingMPC, controller.prediction.signals.size)


def assemble(given: ProblemArguments, named: list[NamedScenario], build: Build = _linear) -> Form:
    parameters = define_parameters(given.parameters, given.correlation)
    # A scenario's arguments have no table in place of a bound or a target.
    own = replace(named[0].given, x0=any_first_state(named))
    points = define_points(own, parameters)
    both, count = points.both, len(points.models)
    d = define(keywords_in_numbers(own, parameters), both.model, points.models)
    starts = define_starts(named, d, points, parameters)
    layout = ScenarioLayout(
        named=both.plant,
        model_trim=d.trim,
        tracked_outputs=d.tracked_outputs,
        measurements=len(d.measured_model.C),
        has_linear_plants=has_linear_plants(given, both.plant),
        defaults=table_defaults(
            d, named, ["u_target"] if isinstance(d.u_target, np.ndarray) else []
        ),
        measured_disturbances=tuple(d.measured_disturbances),
        preview=d.preview,
        horizon=d.horizon,
        has_trims=both.plant.model.rests_at_trim and both.model.model.rests_at_trim,
    )
    scenarios = unit_scenarios(named, starts, parameters, layout, count)
    d = replace(d, known=scenarios.known, u0=starts[0].u0, steps=starts[0].steps)
    check_tables_of_bounds(d, scenarios)
    _check_targets(d, scenarios)
    has_own_weights = count > 1 and not flag("shared_weights", given.shared_weights)
    baseline, sampler = define_weights(
        d, given.baseline, given.ranges, count if has_own_weights else None
    )
    scheduler = define_scheduler(own, points, d)
    controller, running, numbers = build(d, baseline, scheduler, both.model.model, parameters)
    signals_of_a_run = max(each.steps for each in starts) * (d.z_layout.states + len(d.trim.y))
    design = ControllerDesign(
        definition=d,
        controller=controller,
        sensors=_sensors(d, both),
        tuned=partial(_tuned, running),
        model=Plant(*(np.array([point.linear[i] for point in d.points]) for i in range(2))),
        baseline=baseline,
        draw_weights=sampler,
        space=Space(bounds=(sampler.least, sampler.most), parts=count if has_own_weights else 1),
        signals=bounded_signals(d, both.plant, scenarios),
        watched=("output",),
        channels=Channels(d.u_scale, d.of_measurements(d.x_scale, d.y_scale), not d.measures_state),
        y_scale=d.y_scale,
        numbers=6 * (numbers + signals_of_a_run),
        trims=[
            (plant, each.trim) for plant, each in zip(points.plant_trims, d.points, strict=True)
        ],
        scheduler=scheduler,
        warnings=[*d.warnings, *(text for model in points.models for text in model.warnings)],
    )
    return unit_form(given, scenarios, parameters, layout, design)


def _tuned(
    running: Callable,
    d: TrackingDefinition,
    kernel: ClosedLoopKernel,
    weights: TrackingWeights,
    strict: bool,
) -> Any:
    return running(kernel, d, weights, strict)


def _check_targets(d: TrackingDefinition, scenarios: UnitScenarios) -> None:
    if d.known_signal("u_target") is None or isinstance(d.u_target, np.ndarray):
        return
    if d.u_target is not None:
        raise InputError('scenario.u_target does not go with mpc.u_target = "steady". Give one.')
    begun = (each.tables["u_target"].row_of_step[0] for each in scenarios.definitions)
    if len(d.points) > 1 and not all(begun):
        raise InputError(
            "scenario.u_target must start at time 0 in every scenario, as the operating points "
            "have no one trim to hold until then. Or give mpc.u_target."
        )


def _sensors(d: TrackingDefinition, both: PlantAndModel) -> Sensors:
    chosen = np.eye(len(d.trim.d))[:, d.measured_disturbances].copy()
    of_disturbances = chosen if chosen.size else None
    if d.measures_state:
        return Sensors.of_states(both.model_states_for('mpc.estimator = "state"'), of_disturbances)
    return Sensors(np.eye(len(d.trim.y))[d.measured_outputs], of_disturbances)
