"""From the arguments of a tracking problem to the kernel that is compiled."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.mpc.step_qp import Actuators, Constraints
from jaxtune.controllers.tracking.condensing import DenseLayout, Prediction
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.controllers.tracking.definition import TrackingDefinition, define, define_start
from jaxtune.controllers.tracking.prediction import define_prediction
from jaxtune.controllers.tracking.weights import define_weights, sizes_of
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.estimators.kalman import Trims, define_filter
from jaxtune.metrics.loop.loops import Channels
from jaxtune.metrics.specifications import Signals
from jaxtune.mpc.form import Form
from jaxtune.mpc.scenario_arguments import ScenarioLayout, any_first_state, has_linear_plants
from jaxtune.mpc.scenario_list import NamedScenario
from jaxtune.mpc.tracking.tuned import TrackingMPC
from jaxtune.mpc.unit_assembly import ControllerDesign, unit_form
from jaxtune.mpc.unit_kernel import UnitKernel
from jaxtune.mpc.unit_scenarios import Start
from jaxtune.plants.definition import NamedModel
from jaxtune.plants.parameters import define_parameters
from jaxtune.plants.plant_and_model import define_plant_and_model
from jaxtune.plants.records import Plant
from jaxtune.plants.sensors import Sensors
from jaxtune.problem import Space
from jaxtune.problem_arguments import ProblemArguments


def assemble(given: ProblemArguments, scenarios: list[NamedScenario]) -> Form:
    parameters = define_parameters(given.parameters)
    both = define_plant_and_model(replace(given, x0=any_first_state(scenarios)), parameters)
    named = both.model
    starts = []
    for scenario in scenarios:
        with scenario.blamed():
            starts.append(Start(*define_start(scenario.given, named.model.trim, parameters)))
    d = define(scenarios[0].given, named, parameters)
    baseline, draw_weights = define_weights(d, given.baseline, given.ranges)
    qp_layout, prediction, limits = define_prediction(d, baseline)
    signals_of_a_run = max(each.steps for each in starts) * (
        len(d.augmented_model.A) + len(d.trim.y)
    )
    design = ControllerDesign(
        definition=d,
        controller=_controller(d, qp_layout, prediction, limits),
        sensors=_sensors(d, both.plant),
        tuned=partial(_tuned, d),
        model=Plant(d.linear.A[None], d.linear.B[None]),
        baseline=baseline,
        draw_weights=draw_weights,
        space=Space(bounds=(draw_weights.least, draw_weights.most)),
        signals=_signals(d, both.plant),
        watched=("output",),
        starts=starts,
        channels=Channels(d.u_scale, d.y_scale[d.measured_outputs], at_measurements=True),
        y_scale=d.y_scale,
        numbers=6 * (prediction.signals.size + signals_of_a_run),
    )
    layout = ScenarioLayout(
        both.plant,
        d.trim,
        d.tracked_outputs,
        len(d.measured_outputs),
        has_linear_plants(given, both.plant),
        d.horizon * d.preview,
    )
    return unit_form(given, scenarios, parameters, layout, design)


def _tuned(d: TrackingDefinition, kernel: UnitKernel, weights: TrackingWeights) -> TrackingMPC:
    return TrackingMPC(kernel, d, weights)


def _controller(
    d: TrackingDefinition, layout: DenseLayout, prediction: Prediction, limits: Limits
) -> TrackingController:
    trims = Trims(
        y=d.trim.y[d.measured_outputs],
        disturbance=d.trim.d[d.measured_disturbances],
        references=np.resize(d.trim.y[d.tracked_outputs], d.z_layout.references),
        u=d.trim.u,
    )
    scales = {"input": d.u_scale, "output": d.y_scale}
    estimator = define_filter(
        d.augmented_model, d.integrators, d.measured_outputs, scales, d.z_layout, trims
    )
    actuators = Actuators(d.u_min[None], d.u_max[None], d.slew[None])
    constraints = Constraints(d.trim.u[None], limits, actuators, layout, d.solver)
    return TrackingController(constraints, estimator, prediction, sizes_of(d))


def _sensors(d: TrackingDefinition, plant: NamedModel) -> Sensors:
    of_disturbances = np.eye(len(plant.model.trim.d))[:, d.measured_disturbances].copy()
    of_outputs = np.eye(len(d.trim.y))[d.measured_outputs]
    return Sensors(of_outputs, of_disturbances if of_disturbances.size else None)


def _signals(d: TrackingDefinition, plant: NamedModel) -> dict[str, Signals]:
    free = np.full(len(plant.model.trim.x), np.inf)
    known = {
        "output": (d.y_min, d.y_max, d.tracked_outputs),
        "input": (d.u_min, d.u_max, []),
        "state": (-free, free, []),
    }
    return {
        kind: Signals(plant.labels[kind], plant.symbols[kind], lower[None], upper[None], targeted)
        for kind, (lower, upper, targeted) in known.items()
    }
