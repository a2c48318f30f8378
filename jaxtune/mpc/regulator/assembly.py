"""From a checked definition and the user's functions to the kernel that is compiled."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.controllers.regulator.constraints import (
    define_regulator,
    numbers_per_simulation,
)
from jaxtune.controllers.regulator.weights import (
    define_baseline,
    guesses,
    weight_sampler,
)
from jaxtune.errors import InputError
from jaxtune.keys import UNIT_KEYS
from jaxtune.leaves import packed, unpacked
from jaxtune.metrics.specifications import ProblemOutline, define_requirements
from jaxtune.mpc.form import Form, as_data, listing_note, stacked
from jaxtune.mpc.local_model_kernel import LocalModelKernel
from jaxtune.mpc.regulator.on_units import assemble_on_units
from jaxtune.mpc.regulator.parametric import ParametricPlants, at_nominal
from jaxtune.mpc.regulator.scenarios import define_each, mode_scenarios
from jaxtune.mpc.regulator.signals import signals_of
from jaxtune.mpc.regulator.tuned import TunedMPC
from jaxtune.mpc.scenario_list import NamedScenario, set_keys_of
from jaxtune.plants.parameters import define_parameters
from jaxtune.plants.records import ParametricPlant, Plant
from jaxtune.plants.sampling import FleetSampler, GaussianPlants
from jaxtune.plants.sensors import Sensors
from jaxtune.plants.systems import is_system, plant_of
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem import Space
from jaxtune.problem_arguments import ProblemArguments


class Hooks(NamedTuple):
    """What the user may supply beyond the numbers of a problem file."""

    sample_plant: Callable | None
    sample_controller: Callable | None
    trajectory_cost: Callable | None
    plant_step: Callable | None
    nominal_plant: PyTree
    nominal_plants: PyTree
    fleet: PyTree


def assemble(given: ProblemArguments, named: list[NamedScenario]) -> Form:
    if (set_keys := set_keys_of(named)) & set(UNIT_KEYS):
        return assemble_on_units(given, named)
    parameters = define_parameters(given.parameters)
    checked = define_each(named, lambda own: at_nominal(own, parameters))
    d, names = checked[0], [each.name for each in named]
    hooks = Hooks(*(given.value_of(key) for key in Hooks._fields))
    model = Plant(*d.discrete_models())
    deviation = Plant(np.hypot(d.relative * d.A, d.A_std), np.hypot(d.relative * d.B, d.B_std))
    draw_plant: Any = GaussianPlants(
        Plant(d.A, d.B), deviation, np.array(d.dt) if d.continuous else None
    )
    plants = ParametricPlants.of(given, parameters, d)
    own_plants = hooks.sample_plant or hooks.plant_step or hooks.fleet is not None
    draw_plant = plants if parameters.names and not own_plants else draw_plant
    one = plants.nominal(model) if parameters.names and hooks.plant_step is None else model
    one = one if hooks.nominal_plant is None else hooks.nominal_plant
    nominal = [one] if hooks.nominal_plants is None else hooks.nominal_plants
    nominal = _stacked(
        "nominal_plants", _without_systems("nominal_plants", nominal, d.dt), model, hooks
    )
    if hooks.fleet is not None:
        fleet = _stacked("fleet", _without_systems("fleet", hooks.fleet, d.dt), model, hooks)
        draw_plant = FleetSampler(fleet)

    regulator = define_regulator(d, model)
    scenarios = mode_scenarios(names, checked, is_linear=hooks.plant_step is None)
    channels = [("input", index) for index in range(len(d.u0))]
    outline = ProblemOutline(
        signals_of(d), ("state", "combination"), scenarios.outlines, channels, d.dt or 1
    )
    requirements, measures = define_requirements(given.spec, outline)
    kernel = LocalModelKernel(
        draw_controller=hooks.sample_controller or weight_sampler(d),
        draw_plant=hooks.sample_plant or draw_plant,
        numbers=numbers_per_simulation(regulator, max(each.steps for each in scenarios.outlines)),
        scenarios=scenarios.definitions,
        loop_points=scenarios.loop_points,
        requirements=requirements,
        nominal_plants=nominal,
        trajectory_cost=hooks.trajectory_cost,
        controller=regulator,
        sensors=Sensors(),
        models=len(model.A),
        C=d.C,
        M=np.zeros((1, 0, len(d.x0))) if d.M is None else d.M,
        u_trim=d.u_trim,
        x_trim=d.x_trim,
        plant_step=hooks.plant_step,
    )
    _check_shapes(kernel, hooks)

    # Linear plants are data that a saved run can hold. Functions are only named.
    data = asdict(d) | {
        key: as_data(given.value_of(key)) for key in set_keys & {"spec", "baseline", "parameters"}
    }
    if given.scenario is not None:
        own_keys = ("modes", "steps", "x0", "u0")
        data = {key: value for key, value in data.items() if key not in own_keys}
        data["scenario"] = [
            {"name": name} | {key: getattr(each, key) for key in own_keys}
            for name, each in zip(names, checked, strict=True)
        ]
    data |= {key: as_data(given.value_of(key)) for key in "ABC" if getattr(plants, key).expressions}
    if hooks.plant_step is None and hooks.fleet is not None:
        data["fleet"] = _as_saved(draw_plant.plants)
    if hooks.plant_step is None and set_keys & {"nominal_plant", "nominal_plants"}:
        data["nominal_plants"] = _as_saved(nominal)
    baseline = define_baseline(d, given.baseline)
    space = Space(guesses(d), parametrised=True, parts=len(d.A))
    plant = partial(plants.given, model)
    warnings = [] if own_plants else unused_warnings(parameters, plants.effect_of)
    return Form(
        kernel,
        d,
        model,
        baseline,
        space,
        outline,
        measures,
        plant,
        partial(TunedMPC, kernel),
        data,
        warnings,
        listing_note(kernel.listing, parameters if hooks.fleet is None else None),
    )


def _as_saved(plants: Plant | ParametricPlant) -> tuple:
    return tuple(plants) if isinstance(plants, Plant) else plants


def _without_systems(name: str, plants: Any, dt: float | None) -> Any:
    if not isinstance(plants, list | tuple) or not any(map(is_system, plants)):
        return plants
    try:
        return [Plant(*plant_of(each, dt)) if is_system(each) else each for each in plants]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _as_arrays(plant: Any, hooks: Hooks) -> PyTree:
    if hooks.plant_step is None and isinstance(plant, tuple) and len(plant) == 2:
        return Plant(*(np.asarray(matrix, float) for matrix in plant))
    return jax.tree.map(np.asarray, packed(plant))


def _stacked(name: str, plants: Any, model: Plant, hooks: Hooks) -> PyTree:
    plants = stacked(name, plants, lambda each: _as_arrays(each, hooks))
    if hooks.plant_step is not None or isinstance(plants, ParametricPlant):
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


def _check_shapes(kernel: LocalModelKernel, hooks: Hooks) -> None:
    """Trace the user's functions once, so that a wrong shape is refused before any simulation."""
    if hooks.sample_controller is not None:
        jax.eval_shape(lambda: kernel.sample_controller(jax.random.key(0)))
    if hooks.sample_plant is None and hooks.plant_step is None:
        return
    drawn = jax.eval_shape(lambda: kernel.sample_plant(jax.random.key(0)))
    shapes = jax.tree.map(lambda leaf: str(leaf.shape), drawn)
    nominal = jax.tree.map(lambda leaf: str(leaf.shape[1:]), kernel.nominal_plants)
    if shapes != nominal:
        raise InputError(
            f"The sampled plants have the form {shapes}, but the nominal one {nominal}. "
            "Give a nominal_plant of the same form as the sampled ones."
        )
    if (step := hooks.plant_step) is not None:
        x0 = kernel.x_trim[0]
        found = jax.eval_shape(lambda plant: step(unpacked(plant), *kernel.first_step), drawn)
        if getattr(found, "shape", None) != x0.shape:
            raise InputError(
                f"plant_step must return the next state, of shape {x0.shape}: {found}."
            )
