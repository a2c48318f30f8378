"""What a form of MPC makes of a problem's arguments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.errors import InputError
from jaxtune.fields import counted
from jaxtune.metrics.specifications import ProblemOutline
from jaxtune.mpc.external_loop import ExternalLoop
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.plants.parameters import Parameters
from jaxtune.plants.records import Plant
from jaxtune.problem import Listing, Measure, Space
from jaxtune.problem_arguments import ProblemArguments


class Form(NamedTuple):
    kernel: MPCKernel
    definition: RegulatorDefinition | SetPointDefinition
    model: Plant | None
    baseline: Any
    space: Space
    outline: ProblemOutline
    measures: tuple[Measure, ...]
    plant: Callable[..., PyTree]  # from values of the parameters
    controller: Callable[[Any, bool], Any]
    data: dict[str, Any]  # arguments that build it again, without the user's functions
    warnings: list[str]
    tables: list[str]  # what was read from each
    external: ExternalLoop | None = None


def listing_note(listing: Listing | None, table: Parameters | None) -> list[str]:
    """As in "3 units: gain, tau", if the units are rows of a `table`."""
    if listing is None:
        return []
    names = [] if table is None else np.compress(table.measured, table.names).tolist()
    return [counted(unit=listing.units) + f": {', '.join(names)}" * bool(names)]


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
        return {key: as_data(table[key]) for key in list(table)}
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        array = np.array(value, object)
        if not all(isinstance(item, int | float | np.number) for item in array.flat):
            return [as_data(item) for item in value]
        return np.array(value)
    return value


def _cost_meaning(form: Form) -> str:
    scenarios = " and all scenarios" * (len(form.kernel.scenarios) > 1)
    if len(form.kernel.requirements.limits):
        return "the worst of its specifications' ratios, each of which is 1 at its limit"
    if form.kernel.trajectory_cost is not None:
        return "what trajectory_cost returns" + ", summed over the scenarios" * bool(scenarios)
    errors = "errors"
    if isinstance(d := form.definition, SetPointDefinition):
        errors = "scaled errors" if d.tracked_outputs else "scaled distances from their zones"
    return f"the sum of its outputs' squared {errors}, over all steps{scenarios}"


def layout_of(form: Form) -> dict[str, Any]:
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
        "M": getattr(form.kernel, "M", None),
        "signals": {kind: each._asdict() for kind, each in form.outline.signals.items()},
        "specifications": [
            spec._asdict()
            | {"name": form.measures[spec.place].name, "limit": form.measures[spec.place].limit}
            for spec in requirements.on_responses
        ],
    }
