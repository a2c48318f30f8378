"""Specifications as a user writes them, checked against the problem."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtune.base.fields import flag, index_of, without_unit
from jaxtune.errors import SET_POINTS, InputError, finite_number, nearest, one_of, positive_number
from jaxtune.margins.measures import LOOP_MEASURES, MINIMUMS, MULTILOOP
from jaxtune.metrics.measures import METRICS
from jaxtune.metrics.outcome import Measure
from jaxtune.metrics.requirements import MOST_SPECIFICATIONS, LoopSpecification, Requirements
from jaxtune.metrics.specification_table import (
    KINDS,
    MOST_OVERSHOOTS,
    OVERSHOOT,
    ResponseSpecification,
    SpecificationTable,
)
from jaxtune.scenarios.time_grid import first_step

_KEYS = ("measure", *KINDS, "limit", "name", "start", "end", "scenario", "band", "mandatory")
_DEFAULT_BAND = 0.02
_UNITS = {"gain_margin": " (dB)", "phase_margin": " (degrees)"}
# The summary gives the overshoot of a step that is held for this many samples, and that is this
# share of the output's largest. Beside a tiny step, any movement would be a huge overshoot.
_LEAST_HOLD, _LEAST_STEP = 5, 0.1


class Signals(NamedTuple):
    """What is known of one kind of signal before any simulation. A leading axis is the mode."""

    labels: list[str]
    symbols: list[str]
    lower: Float[np.ndarray, "modes k"]
    upper: Float[np.ndarray, "modes k"]
    targeted: list[int]  # those with a reference


class ScenarioOutline(NamedTuple):
    """What is known of one scenario before any simulation, on the nominal plant."""

    name: str  # empty for a lone `[scenario]`
    points: tuple[int, ...]  # the operating points of the linear loop that it reaches
    # Of each output's set-point. The first is the first error.
    changes: Float[np.ndarray, "steps p"]
    is_ramp: Bool[np.ndarray, "steps p"]  # where the set-point is an expression of time
    is_upset: Bool[np.ndarray, " steps"]  # where a disturbance changes
    # Whether a window has no change of set-point, and starts with no error.
    is_idle: Callable[[ResponseSpecification], bool]

    @property
    def steps(self) -> int:
        return len(self.changes)


class ProblemOutline(NamedTuple):
    signals: dict[str, Signals]
    watched: tuple[str, ...]  # the kinds of signal whose bounds a plant can break
    scenarios: list[ScenarioOutline]
    channels: list[tuple[str, int]]  # of the linear loop: each one's kind and signal
    dt: float


def scenario_index(field: str, given: Any, names: list[str]) -> int:
    if isinstance(given, str) and given and given in names:
        return names.index(given)
    hint = nearest(str(given), names) if any(names) else "Name each one: [[scenario]]."
    raise InputError(f"{field}: no scenario is named {given!r}. {hint}")


def define_requirements(
    given: Any, outline: ProblemOutline
) -> tuple[Requirements, tuple[Measure, ...]]:
    given = [] if given is None else [given] if isinstance(given, Mapping) else given
    if not isinstance(given, list | tuple) or len(given) > MOST_SPECIFICATIONS:
        raise InputError(f"spec must be a list of at most {MOST_SPECIFICATIONS} tables: [[spec]].")
    found = [_specification(place, each, outline) for place, each in enumerate(given)]
    parts, signals = [part for _, parts in found for part in parts], outline.signals
    soft = [(kind, index) for kind in outline.watched for index in _bounded(signals[kind])]
    measures = [measure for measure, _ in found]
    on_responses = tuple(part for part in parts if isinstance(part, ResponseSpecification))
    for label in (signals[kind].labels[index] for kind, index in soft):
        measures.append(Measure(label, None, is_covered=_is_covered(label, on_responses, outline)))
    requirements = Requirements(
        limits=np.array([measure.limit for measure, _ in found], float),
        bounds={kind: (_shared(each.lower), _shared(each.upper)) for kind, each in signals.items()},
        dt=np.array(outline.dt, float),
        table=SpecificationTable.of(
            on_responses + _set_point_steps(outline.scenarios), len(outline.scenarios)
        ),
        on_loop=tuple(part for part in parts if isinstance(part, LoopSpecification)),
        watched=tuple(soft),
    )
    return requirements, tuple(measures)


def _is_covered(
    label: str, specifications: tuple[ResponseSpecification, ...], outline: ProblemOutline
) -> bool:
    """Whether the signal's violation or peak is limited at every step of every scenario."""
    covered = [np.zeros(each.steps, bool) for each in outline.scenarios]
    for spec in (each for each in specifications if each.measure in ("violation", "peak")):
        if outline.signals[spec.kind].labels[spec.signal] == label:
            covered[spec.scenario][spec.first : spec.stop] = True
    return all(each.all() for each in covered)


def _shared(bounds: Float[np.ndarray, "modes k"]) -> Float[np.ndarray, "1_or_modes k"]:
    return bounds[:1] if (bounds == bounds[0]).all() else bounds


def _bounded(signals: Signals) -> list[int]:
    return np.flatnonzero(np.isfinite([signals.lower, signals.upper]).any(axis=(0, 1))).tolist()


def _set_point_steps(scenarios: list[ScenarioOutline]) -> tuple[ResponseSpecification, ...]:
    """In each scenario, each output's largest step, until any set-point or disturbance changes."""
    found = []
    largest = np.max([np.abs(each.changes).max(axis=0) for each in scenarios], axis=0)
    for index, scenario in enumerate(scenarios):
        events = np.flatnonzero(scenario.changes.any(axis=1) | scenario.is_upset)
        stops = np.append(events[1:], scenario.steps)[: len(events)]
        sizes = np.abs(scenario.changes[events]) * ~scenario.is_ramp[events]
        sizes *= (stops - events >= _LEAST_HOLD)[:, None] & (sizes >= _LEAST_STEP * largest)
        for output in np.flatnonzero(sizes.any(axis=0))[:MOST_OVERSHOOTS].tolist():
            window = (int(each[sizes[:, output].argmax()]) for each in (events, stops))
            found.append(
                ResponseSpecification(OVERSHOOT, "overshoot", "output", output, index, *window)
            )
    return tuple(found)


def _specification(place: int, given: Any, outline: ProblemOutline) -> tuple[Measure, list[Any]]:
    field = f"spec[{place}]"
    if not isinstance(given, Mapping):
        raise InputError(f"{field} must be a table. Start each with the line [[spec]].")
    if wrong := sorted(given.keys() - set(_KEYS), key=str):
        raise InputError(f"Unknown key '{field}.{wrong[0]}'. {nearest(wrong[0], _KEYS)}")
    measure = one_of(f"{field}.measure", given.get("measure"), [*METRICS, *LOOP_MEASURES])
    limit = positive_number(f"{field}.limit", given.get("limit"))
    if "band" in given and measure != "settling_time":
        raise InputError(f"{field}.band goes only with settling_time. Leave it out.")
    scenarios = _scenarios(field, given.get("scenario"), outline)
    title, parts = (_on_loop if measure in LOOP_MEASURES else _on_responses)(
        place, given, scenarios, outline
    )
    if len(scenarios) < len(outline.scenarios):
        title += f" in {', '.join(outline.scenarios[index].name for index in scenarios)}"
    if not isinstance(name := given.get("name", title), str):
        raise InputError(f"{field}.name must be text. Put it in quotes.")
    mandatory = flag(f"{field}.mandatory", given.get("mandatory", False))
    return Measure(name, limit, measure in MINIMUMS, mandatory), parts


def _scenarios(field: str, given: Any, outline: ProblemOutline) -> list[int]:
    names = [each.name for each in outline.scenarios]
    if given is None:
        return list(range(len(names)))
    listed = given if isinstance(given, list | tuple) else [given]
    found = [scenario_index(f"{field}.scenario", name, names) for name in listed]
    if len(set(found)) < max(len(found), 1):
        raise InputError(f"{field}.scenario is empty or repeats a name. List each once.")
    return found


def _signal(field: str, given: Mapping, outline: ProblemOutline) -> tuple[str, int, str]:
    if len(kinds := [kind for kind in KINDS if kind in given]) != 1:
        raise InputError(f"{field} needs exactly one of output, input and state.")
    kind, known = kinds[0], outline.signals[kinds[0]]
    index = index_of(f"{field}.{kind}", given[kind], known.labels, known.symbols)
    return kind, index, known.labels[index]


def _on_loop(
    place: int, given: Mapping, scenarios: list[int], outline: ProblemOutline
) -> tuple[str, list[Any]]:
    field, measure, channel, where = f"spec[{place}]", given["measure"], None, ""
    if wrong := sorted(given.keys() & {"start", "end"}):
        raise InputError(
            f"{field}.{wrong[0]} does not go with {measure}, which has no window in time."
        )
    if measure == "phase_margin" and given["limit"] >= 180:
        raise InputError(f"{field}.limit is a phase margin in degrees, so it must be below 180.")
    if given.keys() & set(KINDS):
        if measure == MULTILOOP:
            raise InputError(f"{field}: {measure} is of all loops at once. Name no signal.")
        kind, index, label = _signal(field, given, outline)
        if (kind, index) not in outline.channels:
            raise InputError(
                f"{field}.{kind}: the loop is not cut at {label}. Name an input or, with a "
                "filter, a measured output; or name none, for the worst of them."
            )
        channel, where = outline.channels.index((kind, index)), f" at {without_unit(label)}"
    points = sorted({point for index in scenarios for point in outline.scenarios[index].points})
    title = f"{measure}{where}{_UNITS.get(measure, '')}"
    return title, [LoopSpecification(place, measure, channel, tuple(points))]


def _on_responses(
    place: int, given: Mapping, scenarios: list[int], outline: ProblemOutline
) -> tuple[str, list[Any]]:
    field, measure, dt = f"spec[{place}]", given["measure"], outline.dt
    kind, index, label = _signal(field, given, outline)
    if METRICS[measure].needs_reference and index not in outline.signals[kind].targeted:
        raise InputError(f"{field}.measure is {measure}, but {label} has no reference. Use peak.")
    if measure == "violation" and index not in _bounded(outline.signals[kind]):
        raise InputError(f"{field}.measure is violation, but {label} has no bounds. Use peak.")
    if (band := positive_number(f"{field}.band", given.get("band", _DEFAULT_BAND))) >= 1:
        raise InputError(f"{field}.band is a share of the step, so it must be below 1: 2% is 0.02.")
    start, end = finite_number(f"{field}.start", given.get("start", 0)), given.get("end", math.inf)
    end = end if end == math.inf else finite_number(f"{field}.end", end)

    parts = []
    for number in scenarios:
        scenario = outline.scenarios[number]
        first, stop = (int(np.clip(first_step(t, dt), 0, scenario.steps)) for t in (start, end))
        parts.append(ResponseSpecification(place, measure, kind, index, number, first, stop, band))
        within = f" in scenario '{scenario.name}'" if scenario.name else ""
        hint = f" {field}.scenario can name those that it applies to." if len(scenarios) > 1 else ""
        if first >= stop:
            raise InputError(
                f"{field} has an empty window{within}: no step has start {start:g} <= time < end "
                f"{end:g}. The steps run from time 0 to {(scenario.steps - 1) * dt:g}.{hint}"
            )
        if METRICS[measure].needs_step and (lack := _lack_of_step(parts[-1], scenario)):
            hint += f" {SET_POINTS}" if scenario.is_idle(parts[-1]) else ""
            raise InputError(
                f"{field}.measure is {measure}, but its window{within} {lack}. Move the window, "
                f"or use max_error.{hint}"
            )
    ends_early = any(part.stop < outline.scenarios[part.scenario].steps for part in parts)
    window = (f" from {start:g}" if parts[0].first > 0 else "") + f" until {end:g}" * ends_early
    # A share or a time has not the signal's unit.
    label = without_unit(label) if METRICS[measure].needs_step or measure == "iae" else label
    return f"{measure} of {label}{window}", parts


def _lack_of_step(spec: ResponseSpecification, scenario: ScenarioOutline) -> str | None:
    if spec.kind == "output" and scenario.is_ramp[spec.first : spec.stop, spec.signal].any():
        return "has a set-point that is an expression of time, and not a step"
    if scenario.is_idle(spec):
        return "has no change of set-point and no first error for that to be a share of"
    return None
