"""From the arguments of a PID problem to the kernel that is compiled."""

from dataclasses import replace

import numpy as np

from jaxtune.assembly.form import ControllerDesign, Form
from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.pid.gains import define_gains
from jaxtune.assembly.pid.simc import simc
from jaxtune.assembly.plants.plant_and_model import define_plant_and_model
from jaxtune.assembly.scenario_arguments import ScenarioLayout, any_first_state, has_linear_plants
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.assembly.set_point_assembly import (
    bounded_signals,
    check_tables_of_bounds,
    first_input,
    keywords_in_numbers,
    steps_of,
    table_defaults,
)
from jaxtune.assembly.unit_assembly import unit_form
from jaxtune.assembly.unit_scenarios import ScenarioStart, unit_scenarios
from jaxtune.base.leaves import of_fields
from jaxtune.controllers.pid.controller import PID
from jaxtune.controllers.pid.definition import define, fields_of
from jaxtune.margins.loops import Channels
from jaxtune.plants.parameters import define_parameters
from jaxtune.plants.sensors import Sensors
from jaxtune.problem.base import Space
from jaxtune.runtime.pid import TunedPID


def assemble(given: ProblemArguments, named: list[NamedScenario]) -> Form:
    parameters = define_parameters(given.parameters, given.correlation)
    own = replace(named[0].given, x0=any_first_state(named))
    plant, model, _ = define_plant_and_model(own, parameters)
    d, starts = define(keywords_in_numbers(own, parameters), model), []
    for scenario in named:
        with scenario.blamed():
            u0 = first_input(scenario.given, plant, parameters)
            starts.append(ScenarioStart(steps_of(scenario.given), u0))
    layout = ScenarioLayout(
        named=plant,
        model_trim=d.trim,
        tracked_outputs=d.tracked_outputs,
        measurements=len(d.measured_outputs),
        has_linear_plants=has_linear_plants(given, plant),
        defaults=table_defaults(d, named),
    )
    scenarios = unit_scenarios(named, starts, parameters, layout)
    on_inputs = tuple(each for each in scenarios.known if each.key[0] == "u")
    d = replace(d, known=on_inputs, u0=starts[0].u0, steps=starts[0].steps)
    check_tables_of_bounds(d, scenarios)
    by_rule = simc(d, model.model, parameters)
    baseline, sampler = define_gains(d, given.baseline, given.ranges, by_rule)
    signals = plant.model.family.states + 2 * len(d.trim.y) + len(d.trim.u)
    design = ControllerDesign(
        definition=d,
        controller=of_fields(PID, **fields_of(d, scenarios.known)),
        sensors=Sensors(np.eye(len(d.trim.y))[d.measured_outputs]),
        tuned=TunedPID,
        model=None,
        baseline=baseline,
        draw_weights=sampler,
        space=Space(bounds=(sampler.least, sampler.most)),
        signals=bounded_signals(d, plant, scenarios),
        watched=("output",),
        channels=Channels(d.u_scale, d.y_scale[d.measured_outputs], at_measurements=True),
        y_scale=d.y_scale,
        numbers=6 * max(each.steps for each in starts) * signals,
        trims=[(plant.model.trim, d.trim)],
    )
    return unit_form(given, scenarios, parameters, layout, design)
