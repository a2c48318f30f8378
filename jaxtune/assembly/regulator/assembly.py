"""From a checked definition and the user's functions to the kernel that is compiled."""

from dataclasses import asdict
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.assembly.form import (
    FleetDesign,
    Form,
    as_data,
    closed_loop_form,
    listing_note,
    stacked,
)
from jaxtune.assembly.keys import UNIT_KEYS, ProblemArguments
from jaxtune.assembly.plants.systems import is_system, plant_of
from jaxtune.assembly.regulator.design import regulator_design
from jaxtune.assembly.regulator.on_units import assemble_on_units
from jaxtune.assembly.regulator.parametric import ParametricPlants, at_nominal
from jaxtune.assembly.regulator.scenarios import define_each, mode_scenarios
from jaxtune.assembly.scenario_list import NamedScenario, set_keys_of
from jaxtune.base.leaves import packed
from jaxtune.errors import InputError
from jaxtune.plants.interface import Trim
from jaxtune.plants.parameters import define_parameters, sign_warnings
from jaxtune.plants.records import ParametricPlant, Plant
from jaxtune.plants.sampling import FleetSampler, GaussianPlants
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.fleets import LocalModels

_SAVED_AS_GIVEN = ("spec", "baseline", "parameters", "correlation", "actuator", "sensor")


def assemble(given: ProblemArguments, named: list[NamedScenario]) -> Form:
    if (set_keys := set_keys_of(named)) & set(UNIT_KEYS):
        return assemble_on_units(given, named)
    parameters = define_parameters(given.parameters, given.correlation)
    checked = define_each(named, lambda own: at_nominal(own, parameters))
    d, names = checked[0], [each.name for each in named]
    model = Plant(*d.discrete_models())
    deviation = Plant(np.hypot(d.relative * d.A, d.A_std), np.hypot(d.relative * d.B, d.B_std))
    draw_plant: Any = GaussianPlants(
        Plant(d.A, d.B), deviation, np.array(d.dt) if d.continuous else None
    )
    plants = ParametricPlants.of(given, parameters, d)
    own_plants = given.sample_plant or given.plant_step or given.fleet is not None
    draw_plant = plants if parameters.names and not own_plants else draw_plant
    one = plants.nominal(model) if parameters.names and given.plant_step is None else model
    one = one if given.nominal_plant is None else given.nominal_plant
    nominal = [one] if given.nominal_plants is None else given.nominal_plants
    nominal = _stacked(
        "nominal_plants", _without_systems("nominal_plants", nominal, d.dt), model, given
    )
    if given.fleet is not None:
        fleet = _stacked("fleet", _without_systems("fleet", given.fleet, d.dt), model, given)
        draw_plant = FleetSampler(fleet)

    scenarios = mode_scenarios(names, checked, is_linear=given.plant_step is None)
    design = regulator_design(d, given.baseline, max(each.steps for each in scenarios.outlines))
    trims = Trim(d.x_trim, d.u_trim, d.x_trim[:, :0], np.sum(d.C * d.x_trim[:, None], axis=2))
    fleet_design = FleetDesign(
        fleet=LocalModels(d.C, trims, given.plant_step, len(model.A)),
        draw_plant=draw_plant,
        nominal_plants=nominal,
        plant=partial(plants.given, model),
        scenarios=scenarios.definitions,
        outlines=scenarios.outlines,
        loop_points=scenarios.loop_points,
        tracked=range(d.C.shape[1]),
    )
    form = closed_loop_form(given, design, fleet_design)
    _check_shapes(form.kernel, given)
    if parameters.uncertain and form.blocks and not isinstance(nominal, ParametricPlant):
        raise InputError(
            "These plants carry no parameters, so their actuators and sensors cannot vary. Make "
            "[parameters] fixed, or leave out plant_step and nominal_plant."
        )

    # Linear plants are data that a saved run can hold. Functions are only named.
    data = asdict(d) | {key: as_data(given.value_of(key)) for key in set_keys & {*_SAVED_AS_GIVEN}}
    if given.scenario is not None:
        own_keys = ("modes", "steps", "x0", "u0")
        data = {key: value for key, value in data.items() if key not in own_keys}
        data["scenario"] = [
            {"name": name} | {key: getattr(each, key) for key in own_keys}
            for name, each in zip(names, checked, strict=True)
        ]
    data |= {key: as_data(given.value_of(key)) for key in "ABC" if getattr(plants, key).expressions}
    if given.plant_step is None and given.fleet is not None:
        data["fleet"] = _as_saved(draw_plant.plants)
    if given.plant_step is None and set_keys & {"nominal_plant", "nominal_plants"}:
        data["nominal_plants"] = _as_saved(nominal)
    warnings = []
    if not own_plants:

        def effect_of(values: dict[str, Any]) -> PyTree:
            return plants.effect_of(values), form.kernel.effect_of_blocks(values)

        warnings = unused_warnings(parameters, effect_of) + sign_warnings(parameters)
    tables = listing_note(form.kernel.listing, parameters if given.fleet is None else None)
    return form._replace(data=data, warnings=warnings, tables=tables)


def _as_saved(plants: Plant | ParametricPlant) -> tuple:
    return tuple(plants) if isinstance(plants, Plant) else plants


def _without_systems(name: str, plants: Any, dt: float | None) -> Any:
    if not isinstance(plants, list | tuple) or not any(map(is_system, plants)):
        return plants
    try:
        return [Plant(*plant_of(each, dt)) if is_system(each) else each for each in plants]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _as_arrays(plant: Any, given: ProblemArguments) -> PyTree:
    if given.plant_step is None and isinstance(plant, tuple) and len(plant) == 2:
        return Plant(*(np.asarray(matrix, float) for matrix in plant))
    return jax.tree.map(np.asarray, packed(plant))


def _stacked(name: str, plants: Any, model: Plant, given: ProblemArguments) -> PyTree:
    plants = stacked(name, plants, lambda each: _as_arrays(each, given))
    if given.plant_step is not None or isinstance(plants, ParametricPlant):
        return plants
    if isinstance(plants, Plant):
        plants = Plant(*(a[:, None] if a.ndim == 3 else a for a in plants))
        pairs = list(zip(plants, model, strict=True))
        if all(a.shape[1:] in (m.shape, (1, *m.shape[1:])) for a, m in pairs):
            return Plant(*(np.broadcast_to(a, (len(a), *m.shape)).copy() for a, m in pairs))
    raise InputError(
        f"Each plant in {name} must be a Plant with A of shape {model.A.shape} and B of shape "
        f"{model.B.shape}. For another kind of plant, give plant_step too."
    )


def _check_shapes(kernel: ClosedLoopKernel, given: ProblemArguments) -> None:
    """Trace the user's functions once, so that a wrong shape is refused before any simulation."""
    if given.sample_controller is not None:
        jax.eval_shape(lambda: kernel.sample_controller(jax.random.key(0)))
    if given.sample_plant is None and given.plant_step is None:
        return
    drawn = jax.eval_shape(lambda: kernel.sample_plant(jax.random.key(0)))
    shapes = jax.tree.map(lambda leaf: str(leaf.shape), drawn)
    nominal = jax.tree.map(lambda leaf: str(leaf.shape[1:]), kernel.nominal_plants)
    if shapes != nominal:
        raise InputError(
            f"The sampled plants have the form {shapes}, but the nominal one {nominal}. "
            "Give a nominal_plant of the same form as the sampled ones."
        )
    if given.plant_step is not None:
        x0 = kernel.fleet.trims.x[0]
        found = jax.eval_shape(lambda plant: kernel.effect_of_plant(plant)[0], drawn)
        if getattr(found, "shape", None) != x0.shape:
            raise InputError(
                f"plant_step must return the next state, of shape {x0.shape}: {found}."
            )
