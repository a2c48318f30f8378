"""What a problem's arguments become: a controller's design, a fleet, and the kernel of both."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxtune.assembly.hardware import Wired, define_hardware, described
from jaxtune.assembly.keys import ProblemArguments
from jaxtune.base.fields import counted, without_unit
from jaxtune.base.samplers import Listing
from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.controllers.interface import Controller
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.nonlinear.controller import NonlinearMPC
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.errors import InputError
from jaxtune.estimators.filter_bank import Scheduler
from jaxtune.margins.loops import Channels
from jaxtune.metrics.outcome import Measure
from jaxtune.metrics.specifications import (
    ProblemOutline,
    ScenarioOutline,
    Signals,
    define_requirements,
)
from jaxtune.plants.blocks import Block
from jaxtune.plants.interface import Trim
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import Plant
from jaxtune.plants.sensors import Sensors
from jaxtune.problem.base import Space
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.external_loop import ExternalLoop
from jaxtune.problem.fleets import Fleet
from jaxtune.problem.linear_loop import LoopPoints
from jaxtune.scenarios.definition import ScenarioDefinition


class ControllerDesign(NamedTuple):
    """All that a problem needs to know of one kind of controller."""

    definition: RegulatorDefinition | SetPointDefinition
    controller: Controller
    sensors: Sensors
    tuned: Callable[..., Any]  # the running one, from its definition, kernel, weights and `strict`
    model: Plant | None
    baseline: Any
    draw_weights: Callable[[PRNGKeyArray], Any]
    space: Space
    signals: dict[str, Signals]
    watched: tuple[str, ...]  # the kinds of signal whose bounds a plant can break
    channels: Channels
    y_scale: Float[np.ndarray, " p"]
    numbers: int  # roughly one simulation's memory
    trims: Sequence[tuple[Trim, Trim]] = ()  # the plant's and the model's, at each operating point
    M: Float[np.ndarray, "1_or_modes r n"] | None = None
    scheduler: Scheduler | None = None
    warnings: Sequence[str] = ()


class FleetDesign(NamedTuple):
    """The plants, and the tests that they are put to."""

    fleet: Fleet
    draw_plant: Callable[[PRNGKeyArray], PyTree]
    nominal_plants: PyTree  # stacked
    plant: Callable[..., PyTree]  # from values of the parameters
    scenarios: tuple[ScenarioDefinition, ...]
    outlines: list[ScenarioOutline]
    loop_points: LoopPoints
    tracked: Sequence[int]


class Form(NamedTuple):
    design: ControllerDesign
    plants: FleetDesign
    kernel: ClosedLoopKernel
    outline: ProblemOutline
    measures: tuple[Measure, ...]
    blocks: Sequence[dict[str, Any]]  # of each actuator and sensor
    data: Mapping[str, Any] = {}  # arguments that build it again, without the user's functions
    warnings: Sequence[str] = ()
    tables: Sequence[str] = ()  # what was read from each
    external: ExternalLoop | None = None

    @property
    def definition(self) -> RegulatorDefinition | SetPointDefinition:
        return self.design.definition


def _outline(design: ControllerDesign, scenarios: list[ScenarioOutline]) -> ProblemOutline:
    channels = [("input", index) for index in range(len(design.channels.u_scale))]
    if design.sensors.of_outputs is not None:
        channels += [("output", int(index)) for index in design.sensors.of_outputs.argmax(axis=1)]
    dt = design.definition.dt or 1
    return ProblemOutline(design.signals, design.watched, scenarios, channels, dt)


def closed_loop_form(
    given: ProblemArguments, design: ControllerDesign, plants: FleetDesign
) -> Form:
    outline = _outline(design, plants.outlines)
    requirements, measures = define_requirements(given.spec, outline)
    at_trim, dt = plants.loop_points.observations, outline.dt
    wired = Wired(design.signals, design.sensors, at_trim.last_u[0], at_trim.y[0], dt)  # type: ignore[arg-type]
    kernel = ClosedLoopKernel(
        draw_controller=given.sample_controller or design.draw_weights,
        draw_plant=given.sample_plant or plants.draw_plant,
        numbers=design.numbers,
        controller=design.controller,
        hardware=define_hardware(given, wired),
        sensors=design.sensors,
        scenarios=plants.scenarios,
        loop_points=plants.loop_points,
        requirements=requirements,
        nominal_plants=plants.nominal_plants,
        trajectory_cost=given.trajectory_cost,
        fleet=plants.fleet,
        tracked=tuple(plants.tracked),
        y_scale=design.y_scale,
        M=design.M,
    )
    return Form(design, plants, kernel, outline, measures, described(given, wired))


def listing_note(listing: Listing | None, table: Parameters | None) -> list[str]:
    """As in "3 units: gain, tau", if the units are rows of a `table`."""
    if table is not None and (fleet := table.next_unit) is not None:
        return [
            f"a {fleet.distribution} fleet from {fleet.units:,} units: {', '.join(fleet.names)}"
        ]
    if listing is None:
        return []
    names = [] if table is None else np.compress(table.measured, table.names).tolist()
    units = counted(unit=listing.units)
    return [f"{units}: {', '.join(names)}" if names else units]


def blocks_note(form: Form) -> list[str]:
    """As in "heater has delay, stiction"."""
    return [
        f"{without_unit(form.outline.signals[each['kind']].labels[each['signal']])} has "
        + ", ".join(each["keys"])
        for each in form.blocks
        if each["keys"]
    ]


def _helped_by_back_off(form: Form) -> list[int]:
    """The specifications on a signal that an MPC bounds, unless its back-off is already tuned."""
    kernel = form.kernel
    is_tuned = kernel.back_off is not None and np.any(kernel.back_off.low < kernel.back_off.high)
    if is_tuned or not isinstance(kernel.controller, MPC | NonlinearMPC):
        return []
    return [
        spec.place
        for spec in kernel.requirements.on_responses
        if spec.measure in ("peak", "violation") and spec.kind != "input"
        for signals in [form.outline.signals[spec.kind]]
        if np.isfinite([signals.lower[:, spec.signal], signals.upper[:, spec.signal]]).any()
    ]


def check_hooks(given: ProblemArguments) -> None:
    for name in ("sample_plant", "sample_controller", "trajectory_cost", "plant_step"):
        if not (given.value_of(name) is None or callable(given.value_of(name))):
            raise InputError(f"{name} must be a function, not {given.value_of(name)!r}.")
    pairs = (
        ("sample_plant", "fleet"),
        ("nominal_plant", "nominal_plants"),
        ("spec", "trajectory_cost"),
    )
    for one, other in pairs:
        if given.value_of(one) is not None and given.value_of(other) is not None:
            raise InputError(f"{one} and {other} are alternatives. Give one of them.")


def stacked(name: str, plants: Any, as_arrays: Callable[[Any], PyTree]) -> PyTree:
    """A stacked pytree of plants, from one or from a list."""
    if isinstance(plants, list) and plants:
        try:
            plants = jax.tree.map(lambda *a: np.stack(a), *map(as_arrays, plants))
        except ValueError as error:
            raise InputError(f"The plants in {name} must all have one shape: {error}") from None
    plants = as_arrays(plants)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(plants)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise InputError(f"{name} must be a list of plants, or plants stacked on a leading axis.")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(plants)):
        raise InputError(f"{name} holds NaN. Remove or complete those plants.")
    return plants


def as_data(value: Any) -> Any:
    """An argument as a saved run can hold it, and compare it however it was spelt."""
    if hasattr(value, "_asdict") or hasattr(value, "keys"):
        table = value._asdict() if hasattr(value, "_asdict") else value
        return {key: as_data(table[key]) for key in list(table) if not _is_code(key, table[key])}
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        array = np.array(value, object)
        if not all(isinstance(item, int | float | np.number) for item in array.flat):
            return [as_data(item) for item in value]
        return np.array(value)
    return value


def _is_code(key: Any, value: Any) -> bool:
    """A block of the user's, or a function that gives one, which a saved run only names."""
    return key == "block" and (isinstance(value, Block) or callable(value))


def _cost_meaning(form: Form) -> str:
    scenarios = " and all scenarios" if len(form.kernel.scenarios) > 1 else ""
    if len(form.kernel.requirements.limits):
        return "the worst of its specifications' ratios, each of which is 1 at its limit"
    if form.kernel.trajectory_cost is not None:
        return "what trajectory_cost returns" + (", summed over the scenarios" if scenarios else "")
    errors = "errors"
    if isinstance(d := form.definition, SetPointDefinition):
        errors = "scaled errors" if d.tracked_outputs else "scaled distances from their zones"
    return f"the sum of its outputs' squared {errors}, over all steps{scenarios}"


def layout_of(form: Form, time_unit: str | None) -> dict[str, Any]:
    """What plots need to know of the problem, as plain data that a saved run can hold."""
    requirements, scenarios = form.kernel.requirements, form.kernel.scenarios
    return {
        "dt": form.definition.dt,
        "scenarios": [
            {
                "name": outline.name,
                "modes": np.asarray(each.schedule.modes[: each.steps]),
                "has_set_point_change": bool(outline.changes.any())
                or (each.reference is not None and each.reference.has_parameters),
                "bounds": {"output": each.moving_bounds("y"), "input": each.moving_bounds("u")},
                "has_noise": each.noise_row is not None,
                "has_disturbance": bool(outline.is_upset.any())
                or each.disturbance_noise_row is not None
                or (each.disturbance is not None and each.disturbance.has_parameters),
            }
            for each, outline in zip(scenarios, form.outline.scenarios, strict=True)
        ],
        "has_overshoot": requirements.has_overshoot,
        "channels": form.outline.channels,
        "cost": _cost_meaning(form),
        "M": form.kernel.M,
        "blocks": list(form.blocks),
        "helped_by_back_off": _helped_by_back_off(form),
        "time_unit": time_unit,
        "signals": {kind: each._asdict() for kind, each in form.outline.signals.items()},
        "specifications": [
            spec._asdict()
            | {"name": form.measures[spec.place].name, "limit": form.measures[spec.place].limit}
            for spec in requirements.on_responses
        ],
    }
