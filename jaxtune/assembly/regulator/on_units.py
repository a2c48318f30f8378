"""The regulator on the tracking form's plants and scenarios: equations, disturbances and noise."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxtune.assembly.form import Form
from jaxtune.assembly.keys import UNIT_KEYS, ProblemArguments
from jaxtune.assembly.plants.plant_and_model import PlantAndModel, define_plant_and_model
from jaxtune.assembly.regulator.design import regulator_design
from jaxtune.assembly.regulator.parametric import at_nominal
from jaxtune.assembly.regulator.scenarios import define_each
from jaxtune.assembly.regulator.signals import signals_of
from jaxtune.assembly.scenario_arguments import (
    ScenarioLayout,
    any_first_state,
    first_state,
    has_linear_plants,
)
from jaxtune.assembly.scenario_list import NamedScenario, set_keys_of
from jaxtune.assembly.unit_assembly import unit_form
from jaxtune.assembly.unit_scenarios import ScenarioStart, unit_scenarios
from jaxtune.base.fields import label
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.errors import InputError
from jaxtune.metrics.specifications import Signals
from jaxtune.plants.parameters import define_parameters
from jaxtune.plants.sensors import Sensors


def assemble_on_units(given: ProblemArguments, scenarios: list[NamedScenario]) -> Form:
    """It is designed on the model's linearisation at the one trim."""
    set_keys = set_keys_of(scenarios)
    if wrong := sorted(set_keys & {"modes", "plant_step"}):
        cause = label(min(set_keys & set(UNIT_KEYS)))
        raise InputError(
            f"{label(wrong[0])} does not go with {cause} in a regulator. Leave one out."
        )
    parameters = define_parameters(given.parameters, given.correlation)
    both = define_plant_and_model(replace(given, x0=any_first_state(scenarios)), parameters)
    named, model_states = both.model, both.model_states_for("A regulator")
    trim, linear = named.model.trim, named.model.linear([])
    linearised = partial(
        replace,
        A=linear.A,
        B=linear.B,
        C=linear.C,
        continuous=False,
        x_trim=trim.x,
        u_trim=trim.u,
        state_names=named.labels["state"],
        input_names=named.labels["input"],
        output_names=named.labels["output"],
    )

    def in_numbers(own: ProblemArguments) -> ProblemArguments:
        x0 = model_states @ first_state(own, parameters, both.plant.model.trim.x).nominal
        of_model = own.without(["relative", "A_std", "B_std"])
        return at_nominal(linearised(of_model, x0=x0), parameters)

    checked = define_each(scenarios, in_numbers)
    d, starts = checked[0], [ScenarioStart(int(each.steps.sum()), each.u0) for each in checked]
    if len(d.x_trim) > 1:
        raise InputError(
            "The bounds are given for several modes, but a regulator with equations, disturbances "
            "or noise has one. Give one set of bounds."
        )
    design = regulator_design(d, given.baseline, max(each.steps for each in starts))
    design = design._replace(
        sensors=Sensors.of_states(model_states),
        signals=_signals(d, both, outputs_are_linear=given.outputs is None),
        trims=[(both.plant.model.trim, trim)],
        warnings=named.model.warnings,
        M=design.M @ model_states,
    )
    outputs = list(range(len(trim.y)))
    layout = ScenarioLayout(
        both.plant, trim, outputs, len(trim.x), has_linear_plants(given, both.plant)
    )
    return unit_form(
        given, unit_scenarios(scenarios, starts, parameters, layout), parameters, layout, design
    )


def _signals(
    d: RegulatorDefinition, both: PlantAndModel, outputs_are_linear: bool
) -> dict[str, Signals]:
    """Only a linear output can take its bounds from the states'."""
    signals = signals_of(d)
    for kind in ("state", "input", "output"):
        labels, symbols = both.plant.labels[kind], both.plant.symbols[kind]
        signals[kind] = signals[kind]._replace(labels=labels, symbols=symbols)
    places = both.model_states_for("A regulator").argmax(axis=1)
    upper = np.full((1, len(signals["state"].labels)), np.inf)
    lower = -upper
    lower[:, places], upper[:, places] = d.x_min, d.x_max
    every = list(range(upper.size))
    signals["state"] = signals["state"]._replace(lower=lower, upper=upper, targeted=every)
    if not outputs_are_linear:
        none = np.full_like(signals["output"].upper, np.inf)
        signals["output"] = signals["output"]._replace(lower=-none, upper=none)
    return signals
