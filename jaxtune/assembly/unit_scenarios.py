"""The scenarios of a problem whose plants are `Unit`s."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtune.assembly.scenario_arguments import (
    ScenarioLayout,
    first_state,
    noise_of,
    refuse_late_tables,
    unused_rows,
    with_tables_read,
)
from jaxtune.assembly.scenario_list import NamedScenario
from jaxtune.metrics.specification_table import ResponseSpecification
from jaxtune.metrics.specifications import ScenarioOutline
from jaxtune.plants.parameters import Parameters
from jaxtune.scenarios.definition import FirstEstimate, ScenarioDefinition
from jaxtune.scenarios.known_signals import BOUND_KEYS, KnownSignal, known_signals
from jaxtune.scenarios.profiles import StepProfile, refuse_undefined, step_profile
from jaxtune.scenarios.schedule import BY_MEASUREMENT, schedule_of, step_by_step


class ScenarioStart(NamedTuple):
    """What a kind of controller has checked of a scenario."""

    steps: int
    u0: Float[np.ndarray, " m"]
    modes: Int[np.ndarray, " steps"] | None = None  # only with gain scheduling
    x0_estimate: FirstEstimate | None = None


class UnitScenarios(NamedTuple):
    named: list[NamedScenario]  # with their tables read
    definitions: tuple[ScenarioDefinition, ...]
    outlines: list[ScenarioOutline]
    # Standard deviations, with a row for each step of each scenario that has any.
    noise: Float[np.ndarray, "rows measurements"] | None
    disturbance_noise: Float[np.ndarray, "other_rows d"] | None
    notes: list[str]  # what was read from each table
    modes: list[int]  # those that may be in charge. Each has a point of the linear loop.
    warnings: list[str]

    @property
    def known(self) -> tuple[KnownSignal, ...]:
        return self.definitions[0].known


def unit_scenarios(
    scenarios: list[NamedScenario],
    starts: list[ScenarioStart],
    parameters: Parameters,
    layout: ScenarioLayout,
    operating_points: int = 1,
) -> UnitScenarios:
    longest, named, notes, profiles = max(each.steps for each in starts), [], [], []
    warnings = []
    for scenario, start in zip(scenarios, starts, strict=True):
        with scenario.blamed():
            tables, read, doubts = with_tables_read(scenario.tables, layout)
            named.append(scenario._replace(tables=scenario.tables | tables))
            profiles.append(_profiles(named[-1], start.steps, longest, parameters, layout))
            x0 = first_state(scenario.given, parameters, layout.named.model.trim.x)
            at_rest = np.array_equal(x0.nominal, layout.named.model.trim.x)
            refuse_late_tables(profiles[-1], set(tables), start.steps, layout.named.dt, at_rest)
        doubts += unused_rows(profiles[-1], set(tables), start.steps, layout.named.dt)
        if len(scenarios) > 1:
            read = [f"{note} in {scenario.name}" for note in read]
            doubts = [f"In scenario '{scenario.name}': {text}" for text in doubts]
        notes += read
        warnings += doubts
    known = known_signals(profiles, layout.measured_disturbances, layout.preview, layout.horizon)

    sizes = {"noise": layout.measurements, "disturbance_noise": len(layout.named.model.trim.d)}
    noises: dict[str, list[np.ndarray]] = {key: [] for key in sizes}
    modes_of = [_modes_in_charge(each, operating_points) for each in starts]
    modes, definitions, outlines = sorted(set().union(*modes_of)), [], []
    for index, (scenario, start, own) in enumerate(zip(named, starts, profiles, strict=True)):
        first_rows: dict[str, int | None] = dict.fromkeys(sizes)
        for key, size in sizes.items():
            with scenario.blamed():
                std = noise_of(key, scenario.given, parameters, size)
            if std is not None:
                first_rows[key] = sum(map(len, noises[key]))
                noises[key].append(np.tile(std, (start.steps, 1)))
        definition = ScenarioDefinition(
            schedule=schedule_of(np.zeros(longest, np.int32))
            if start.modes is None
            else step_by_step(np.pad(start.modes, (0, longest - start.steps), "edge")),
            x0=first_state(scenario.given, parameters, layout.named.model.trim.x),
            u0=start.u0,
            steps=start.steps,
            is_alone=len(scenarios) == 1,
            reference=own.pop("reference"),
            disturbance=own.pop("disturbance"),
            preview_stages=layout.preview_stages,
            noise_row=first_rows["noise"],
            disturbance_noise_row=first_rows["disturbance_noise"],
            tables=own,
            known=known,
            x0_estimate=start.x0_estimate,
        )
        points = [modes.index(mode) for mode in modes_of[index]] if layout.has_trims else [index]
        points += [len(modes) + index] if layout.has_trims and not layout.has_linear_plants else []
        definitions.append(definition)
        outlines.append(_outline(scenario.name, tuple(points), definition, layout))
    noise, disturbance_noise = (np.vstack(rows) if rows else None for rows in noises.values())
    return UnitScenarios(
        named, tuple(definitions), outlines, noise, disturbance_noise, notes, modes, warnings
    )


def _modes_in_charge(start: ScenarioStart, operating_points: int) -> list[int]:
    if start.modes is None or start.modes[0] == BY_MEASUREMENT:
        return list(range(operating_points))
    return np.unique(start.modes).tolist()


def _profiles(
    scenario: NamedScenario,
    steps: int,
    longest: int,
    parameters: Parameters,
    layout: ScenarioLayout,
) -> dict[str, StepProfile]:
    """Each runs on past the longest scenario, as far as the controller may look ahead."""
    trims = {
        "reference": layout.model_trim.y[layout.tracked_outputs],
        "disturbance": layout.named.model.trim.d,
    }
    found = {}
    for key, trim in {**trims, **layout.defaults}.items():
        ahead = layout.horizon * (("bounds" if key in BOUND_KEYS else key) in layout.preview)
        rows = scenario.tables.get(key)
        found[key] = step_profile(key, rows, parameters, trim, layout.named.dt, longest + ahead)
        refuse_undefined(key, found[key], steps + ahead)
        # Like the controller's other bounds, these are the same for every plant.
        found[key] = found[key].at_nominal() if key in BOUND_KEYS else found[key]
    return found


def _outline(
    name: str, points: tuple[int, ...], definition: ScenarioDefinition, layout: ScenarioLayout
) -> ScenarioOutline:
    reference, disturbance, steps = definition.reference, definition.disturbance, definition.steps
    assert reference is not None
    assert disturbance is not None
    model, tracked = layout.named.model, layout.tracked_outputs
    offset = definition.x0.nominal - model.trim.x
    first = model.trim.y + (model.linear([]).C @ offset if offset.any() else 0)
    first = first if model.outputs_at is None else model.outputs_at(definition.x0.nominal)
    changes, is_ramp = np.zeros((steps, len(first))), np.zeros((steps, len(first)), bool)
    changes[:, tracked] = np.diff(reference.nominal[:steps], axis=0, prepend=first[None, tracked])
    changes[0] *= np.abs(changes[0]) > 1e-9 * np.abs(first)  # the rest is rounding
    is_ramp[:, tracked] = reference.is_of_time[:steps]
    upsets = np.diff(disturbance.nominal[:steps], axis=0, prepend=model.trim.d[None])
    is_idle = partial(_is_idle, definition, tracked, layout.has_trims and not offset.any())
    return ScenarioOutline(name, points, changes, is_ramp, np.asarray(upsets.any(axis=1)), is_idle)


def _is_idle(
    scenario: ScenarioDefinition, tracked: list[int], at_rest: bool, spec: ResponseSpecification
) -> bool:
    """Whether the nominal plant rests until the window, whose set-point then stays at the trim."""
    tables = [each for each in (scenario.reference, scenario.disturbance) if each is not None]
    if any(table.has_parameters for table in tables):
        return False  # other plants may have a step to make
    if scenario.tables and spec.first > 0:
        return False  # a target, a price or a bound may have moved the plant
    moved, upset = (table.nominal != table.trim for table in tables)
    own_change = spec.kind == "output" and moved[: spec.stop, tracked.index(spec.signal)].any()
    seen_ahead = scenario.preview_stages * (spec.first > 0)
    stirred = moved[: spec.first + seen_ahead].any() or upset[: spec.first].any()
    return at_rest and not (own_change or stirred)
