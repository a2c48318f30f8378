"""The scenarios of a problem whose plants are `Unit`s."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.metrics.requirements import ResponseSpecification
from jaxtune.metrics.specifications import ScenarioOutline
from jaxtune.mpc.scenario_arguments import (
    ScenarioLayout,
    first_state,
    noise_of,
    refuse_late_tables,
    with_tables_read,
)
from jaxtune.mpc.scenario_list import NamedScenario
from jaxtune.plants.parameters import Parameters
from jaxtune.scenarios.definition import ScenarioDefinition
from jaxtune.scenarios.profiles import refuse_undefined, step_profile
from jaxtune.scenarios.schedule import schedule_of


class Start(NamedTuple):
    """What a form of MPC has checked of a scenario."""

    steps: int
    u0: Float[np.ndarray, " m"]


class UnitScenarios(NamedTuple):
    named: list[NamedScenario]  # with their tables read
    definitions: tuple[ScenarioDefinition, ...]
    outlines: list[ScenarioOutline]
    # Standard deviations, with a row for each step of each scenario that has any.
    noise: Float[np.ndarray, "rows measurements"] | None
    disturbance_noise: Float[np.ndarray, "other_rows d"] | None
    notes: list[str]  # what was read from each table


def unit_scenarios(
    scenarios: list[NamedScenario],
    starts: list[Start],
    parameters: Parameters,
    layout: ScenarioLayout,
) -> UnitScenarios:
    model, dt, longest = layout.named.model, layout.named.dt, max(each.steps for each in starts)
    sizes = {"noise": layout.measurements, "disturbance_noise": len(model.trim.d)}
    noises: dict[str, list[np.ndarray]] = {key: [] for key in sizes}
    named, definitions, outlines, notes = [], [], [], []
    for index, (scenario, (steps, u0)) in enumerate(zip(scenarios, starts, strict=True)):
        with scenario.blamed():
            tables, read = with_tables_read(scenario.given, layout)
            given, first_rows = replace(scenario.given, **tables), {}
            for key, size in sizes.items():
                if (std := noise_of(key, given, parameters, size)) is not None:
                    first_rows[f"{key}_row"] = sum(map(len, noises[key]))
                    noises[key].append(np.tile(std, (steps, 1)))
            profiles = {}
            for key, trim, ahead in (
                ("reference", layout.model_trim.y[layout.tracked_outputs], layout.preview_stages),
                ("disturbance", model.trim.d, 0),
            ):
                rows = given.value_of(key)
                profiles[key] = step_profile(key, rows, parameters, trim, dt, longest + ahead)
                refuse_undefined(key, profiles[key], steps + ahead)
            x0 = first_state(given, parameters, model.trim.x)
            at_rest = np.array_equal(x0.nominal, model.trim.x)
            refuse_late_tables(profiles, set(tables), steps, dt, at_rest)
        definition = ScenarioDefinition(
            schedule=schedule_of(np.zeros(longest, np.int32)),
            x0=x0,
            u0=u0,
            steps=steps,
            is_alone=len(scenarios) == 1,
            preview_stages=layout.preview_stages,
            **profiles,  # type: ignore[arg-type]
            **first_rows,  # type: ignore[arg-type]
        )
        points = (0,) if layout.has_linear_plants else (0, 1 + index)
        named.append(scenario._replace(given=given))
        definitions.append(definition)
        outlines.append(_outline(scenario.name, points, definition, layout))
        notes += [note + f" in {scenario.name}" * (len(scenarios) > 1) for note in read]
    noise, disturbance_noise = (np.vstack(rows) if rows else None for rows in noises.values())
    return UnitScenarios(named, tuple(definitions), outlines, noise, disturbance_noise, notes)


def _outline(
    name: str, points: tuple[int, ...], definition: ScenarioDefinition, layout: ScenarioLayout
) -> ScenarioOutline:
    reference, disturbance, steps = definition.reference, definition.disturbance, definition.steps
    assert reference is not None
    assert disturbance is not None
    model, tracked = layout.named.model, layout.tracked_outputs
    offset = definition.x0.nominal - model.trim.x
    first = model.trim.y + (model.linear([]).C @ offset if offset.any() else 0)
    changes, is_ramp = np.zeros((steps, len(first))), np.zeros((steps, len(first)), bool)
    changes[:, tracked] = np.diff(reference.nominal[:steps], axis=0, prepend=first[None, tracked])
    changes[0] *= np.abs(changes[0]) > 1e-9 * np.abs(first)  # the rest is rounding
    is_ramp[:, tracked] = reference.is_of_time[:steps]
    upsets = np.diff(disturbance.nominal[:steps], axis=0, prepend=model.trim.d[None])
    is_idle = partial(_is_idle, definition, tracked, not offset.any())
    return ScenarioOutline(name, points, changes, is_ramp, np.asarray(upsets.any(axis=1)), is_idle)


def _is_idle(
    scenario: ScenarioDefinition, tracked: list[int], at_rest: bool, spec: ResponseSpecification
) -> bool:
    """Whether the nominal plant rests until the window, whose set-point then stays at the trim."""
    tables = [each for each in (scenario.reference, scenario.disturbance) if each is not None]
    if any(table.has_parameters for table in tables):
        return False  # other plants may have a step to make
    moved, upset = (table.nominal != table.trim for table in tables)
    own_change = spec.kind == "output" and moved[: spec.stop, tracked.index(spec.signal)].any()
    seen_ahead = scenario.preview_stages * (spec.first > 0)
    stirred = moved[: spec.first + seen_ahead].any() or upset[: spec.first].any()
    return at_rest and not (own_change or stirred)
