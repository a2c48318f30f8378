"""A regulator's scenarios: their modes, and the operating points that those visit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.assembly.regulator.definition import define, with_scenario
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.estimators.interface import Observation
from jaxtune.margins.loops import Channels
from jaxtune.metrics.specification_table import ResponseSpecification
from jaxtune.metrics.specifications import ScenarioOutline
from jaxtune.plants.interface import OperatingPoint
from jaxtune.plants.parametric_arrays import ParametricArray
from jaxtune.problem.linear_loop import LoopPoints, inside
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.schedule import padded_schedules


class ModeScenarios(NamedTuple):
    definitions: tuple[ScenarioDefinition, ...]
    outlines: list[ScenarioOutline]
    loop_points: LoopPoints


def define_each(
    scenarios: list[NamedScenario], in_numbers: Callable[[ProblemArguments], ProblemArguments]
) -> list[RegulatorDefinition]:
    """The regulator, with each scenario's modes, steps and start."""
    found: list[RegulatorDefinition] = []
    for scenario in scenarios:
        with scenario.blamed():
            given = in_numbers(scenario.given)
            found.append(with_scenario(found[0], given) if found else define(given))
    return found


def mode_scenarios(
    names: list[str], checked: list[RegulatorDefinition], is_linear: bool
) -> ModeScenarios:
    d, modes = checked[0], [np.repeat(each.modes, each.steps) for each in checked]
    visited = np.unique(np.concatenate(modes))
    # Modes that differ only in their trims have the same linear loop.
    visited = visited[:1] if is_linear and len(d.A) == 1 else visited
    place_of = np.searchsorted(visited, np.arange(len(d.x_trim))).clip(0, len(visited) - 1)
    definitions, outlines = [], []
    for index, schedule in enumerate(padded_schedules(modes)):
        own, x0 = checked[index], checked[index].x0
        fixed = ParametricArray(x0, np.full(x0.shape, -1, np.int32), None, ())
        steps, alone = len(modes[index]), len(modes) == 1
        definitions.append(ScenarioDefinition(schedule, fixed, own.u0, steps, alone))
        points = np.unique(place_of[own.modes]).tolist() + (
            [len(visited) + index] if not is_linear else []
        )
        outlines.append(_outline(names[index], tuple(points), own, modes[index]))
    ends = () if is_linear else tuple(int(place_of[each[-1]]) for each in modes)
    return ModeScenarios(tuple(definitions), outlines, _loop_points(d, visited, ends))


def _loop_points(d: RegulatorDefinition, visited: np.ndarray, ends: tuple[int, ...]) -> LoopPoints:
    x, u, modes = d.x_trim[visited], d.u_trim[visited], visited.astype(np.int32)
    none = np.zeros((len(visited), 0))
    trims = OperatingPoint(x, inside(u, d.u_min[visited], d.u_max[visited]), none, modes)
    observations = Observation._make([x, u, none, None, none, modes, (), None])
    channels = Channels(d.u_scale, d.x_scale, at_measurements=False)
    return LoopPoints(trims, observations, channels, ends)


def _outline(
    name: str, points: tuple[int, ...], d: RegulatorDefinition, modes: np.ndarray
) -> ScenarioOutline:
    C = np.broadcast_to(d.C, (len(d.x_trim), *d.C.shape[1:]))
    set_points = np.sum(C * d.x_trim[:, None], axis=2)[modes]
    changes = np.diff(set_points, axis=0, prepend=np.sum(C[modes[0]] * d.x0, axis=1)[None])
    never = np.zeros(changes.shape, bool)
    return ScenarioOutline(name, points, changes, never, never[:, 0], partial(_is_idle, d, modes))


def _is_idle(d: RegulatorDefinition, modes: np.ndarray, spec: ResponseSpecification) -> bool:
    """Whether the signal is still at its set-point when the window starts, and that stays."""
    C = np.broadcast_to(d.C, (len(d.x_trim), *d.C.shape[1:]))
    of_state = C[:, spec.signal] if spec.kind == "output" else np.eye(len(d.x0))[[spec.signal]]
    set_points = (
        d.u_trim[:, spec.signal] if spec.kind == "input" else np.sum(of_state * d.x_trim, 1)
    )
    if np.ptp(set_points[modes[: spec.stop]]):
        return False
    offset = d.x0 - d.x_trim[modes[0]]
    if spec.first == 0 and spec.kind != "input":
        return not of_state[modes[0] % len(of_state)] @ offset
    return not (offset.any() or np.ptp(d.x_trim[modes[: spec.first + 1]], axis=0).any())
