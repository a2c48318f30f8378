"""How each scenario of a tracking problem starts, and any modes that it chooses."""

import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.assembly.set_point_assembly import first_input, steps_of
from jaxtune.assembly.tracking.operating_points import OperatingPoints
from jaxtune.assembly.unit_scenarios import ScenarioStart
from jaxtune.base.fields import vector
from jaxtune.controllers.tracking.definition import TrackingDefinition, refuse_without_states
from jaxtune.errors import InputError
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.scenarios.definition import FirstEstimate
from jaxtune.scenarios.schedule import BY_MEASUREMENT, modes_of_steps


def define_starts(
    scenarios: list[NamedScenario],
    d: TrackingDefinition,
    points: OperatingPoints,
    parameters: Parameters,
) -> list[ScenarioStart]:
    has_estimates = any(each.given.x0_estimate is not None for each in scenarios)
    # The integrators of a measured state would take a start away from the trim for a disturbance.
    has_estimates |= d.measures_state and bool(d.integrators)
    found = []
    for scenario in scenarios:
        with scenario.blamed():
            given, modes = scenario.given, _modes(scenario.given, points)
            steps = steps_of(given) if modes is None else len(modes)
            estimate = _first_estimate(given, d, points, parameters) if has_estimates else None
            u0 = first_input(given, points.both.plant, parameters)
            found.append(ScenarioStart(steps, u0, modes, estimate))
    return found


def _modes(given: ProblemArguments, points: OperatingPoints) -> np.ndarray | None:
    is_chosen = "modes" in given.set_keys
    if len(points.models) == 1:
        if is_chosen and np.any(given.modes):
            raise InputError(
                "scenario.modes needs operating points. Add each as [[operating_point]]."
            )
        return None
    if is_chosen:
        return np.repeat(*modes_of_steps(given.modes, given.steps, len(points.models)))
    if points.at is None:
        raise InputError(
            "Nothing chooses the operating point. Name measured signals in mpc.schedule_on, or "
            "list scenario.modes."
        )
    return np.full(steps_of(given), BY_MEASUREMENT)


def _first_estimate(
    given: ProblemArguments, d: TrackingDefinition, points: OperatingPoints, parameters: Parameters
) -> FirstEstimate:
    both, asked = points.both, given.x0_estimate
    refuse_without_states("scenario.x0_estimate", both.model, points.models)
    states, plant_states = len(d.trim.x), len(both.plant.model.trim.x)
    if d.measures_state and asked is not None and not (isinstance(asked, str) and asked == "x0"):
        raise InputError(
            'scenario.x0_estimate does not go with mpc.estimator = "state". Leave it out.'
        )
    if d.measures_state or (isinstance(asked, str) and asked == "x0"):
        return FirstEstimate(np.zeros(states), both.model_states_for('scenario.x0_estimate = "x0"'))
    fixed = np.full(states, np.nan)
    if asked is not None:
        fixed = vector("x0_estimate", nominal("x0_estimate", asked, parameters), states)
    return FirstEstimate(fixed, np.zeros((states, plant_states)))
