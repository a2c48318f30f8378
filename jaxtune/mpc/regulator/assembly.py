"""From a checked definition and the user's functions to the kernel that is compiled."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.controllers.mpc.parametric_qp import Limits
from jaxtune.controllers.mpc.step_qp import Actuators, Constraints
from jaxtune.controllers.regulator.condensing import ToeplitzLayout
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.regulator.definition import RegulatorDefinition, define
from jaxtune.controllers.regulator.weights import HaarWeightSampler, define_baseline, guesses
from jaxtune.errors import InputError
from jaxtune.estimators.interface import ZLayout
from jaxtune.estimators.state_feedback import StateFeedback
from jaxtune.leaves import packed, unpacked
from jaxtune.linalg.small import padded_size
from jaxtune.metrics.specifications import Specification, define_requirements, refuse_idle_overshoot
from jaxtune.mpc.form import Form, as_data, listing_note, stacked
from jaxtune.mpc.local_model_kernel import LocalModelKernel
from jaxtune.mpc.regulator.parametric import ParametricPlants, at_nominal
from jaxtune.mpc.regulator.signals import signals_of
from jaxtune.mpc.regulator.tuned import TunedMPC
from jaxtune.plants.parameters import define_parameters
from jaxtune.plants.records import ParametricPlant, Plant
from jaxtune.plants.sampling import FleetSampler, GaussianPlants
from jaxtune.plants.sensors import Sensors
from jaxtune.plants.systems import is_system, plant_of
from jaxtune.plants.unused import unused_warnings
from jaxtune.problem import Space
from jaxtune.problem_arguments import ProblemArguments
from jaxtune.scenarios.schedule import schedule_of

MOST_QP_VARIABLES = 5000
MOST_NUMBERS = 2**27


class Hooks(NamedTuple):
    """What the user may supply beyond the numbers of a problem file."""

    sample_plant: Callable | None
    sample_controller: Callable | None
    trajectory_cost: Callable | None
    plant_step: Callable | None
    nominal_plant: PyTree
    nominal_plants: PyTree
    fleet: PyTree


def assemble(given: ProblemArguments, set_keys: set[str]) -> Form:
    parameters = define_parameters(given.parameters)
    d = define(at_nominal(given, parameters))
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

    layout, bounded, limits = _limits(d)
    modes, signals = np.repeat(d.modes, d.steps), signals_of(d)
    requirements, measures = define_requirements(
        given.spec, signals, ("state", "combination"), len(modes), d.dt or 1
    )
    refuse_idle_overshoot(requirements, partial(_is_idle, d, modes))
    draw_weights = HaarWeightSampler(
        np.array(d.q_mean), np.array(d.r_mean), d.x_scale, d.u_scale, len(d.A)
    )
    actuators = Actuators(d.u_min, d.u_max, d.slew)
    constraints = Constraints(d.u_trim, limits, actuators, layout, d.solver)
    estimator = StateFeedback(ZLayout(len(d.x0), 0, 0, len(d.u0)), d.x_trim, d.u_trim)
    kernel = LocalModelKernel(
        draw_controller=hooks.sample_controller or draw_weights,
        draw_plant=hooks.sample_plant or draw_plant,
        numbers=_numbers_per_simulation(layout, len(d.x_trim), len(d.x0), len(modes)),
        schedule=schedule_of(modes),
        requirements=requirements,
        nominal_plants=nominal,
        trajectory_cost=hooks.trajectory_cost,
        controller=Regulator(constraints, estimator, model, bounded),
        sensors=Sensors(),
        models=len(model.A),
        C=d.C,
        M=np.zeros((1, 0, len(d.x0))) if d.M is None else d.M,
        u_trim=d.u_trim,
        x_trim=d.x_trim,
        x0=d.x0,
        u0=d.u0,
        plant_step=hooks.plant_step,
    )
    _check_shapes(kernel, hooks)

    # Linear plants are data that a saved run can hold. Functions are only named.
    data = asdict(d) | {
        key: as_data(given.value_of(key)) for key in set_keys & {"spec", "baseline", "parameters"}
    }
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
        signals,
        measures,
        plant,
        partial(TunedMPC, kernel),
        data,
        warnings,
        listing_note(kernel.listing, parameters if hooks.fleet is None else None),
    )


def _is_idle(d: RegulatorDefinition, modes: np.ndarray, spec: Specification) -> bool:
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


def _as_saved(plants: Plant | ParametricPlant) -> tuple:
    return tuple(plants) if isinstance(plants, Plant) else plants


def _numbers_per_simulation(layout: ToeplitzLayout, modes: int, states: int, steps: int) -> int:
    law = modes * (
        layout.rows * (states + 5 * layout.inputs + 2) + 3 * (states + layout.inputs) ** 2
    )
    solver = 4 * (padded_size(layout.variables) + padded_size(layout.slacks)) ** 2
    return 3 * (law + solver + steps * (2 * states + layout.inputs))


def _check_size(d: RegulatorDefinition) -> None:
    """Before any table of the modes is built."""
    modes, (states, inputs) = len(d.x_trim), d.B.shape[1:]
    bounds = ((d.x_min, d.x_max), (d.u_min, d.u_max), (d.slew, d.slew))
    of_x, *rest = (int(np.isfinite(pair).any(axis=(0, 1)).sum()) for pair in bounds)
    of_x += 0 if d.f is None else d.f.shape[1]
    signals = of_x + sum(rest) + (0 if d.h is None else d.h.shape[1])
    if (variables := d.horizon * (inputs + of_x)) > MOST_QP_VARIABLES:
        raise InputError(
            f"mpc.horizon times the number of inputs and bounded states is {variables:,}; the "
            f"limit is {MOST_QP_VARIABLES:,}. Shorten it."
        )
    numbers = modes * (states + 2 * inputs) * (states + 2 * inputs + d.horizon * signals)
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{modes:,} modes of {states} states, with mpc.horizon {d.horizon}, need tables of "
            f"{8 * numbers / 2**30:.1f} GiB for each simulation; the limit is "
            f"{8 * MOST_NUMBERS // 2**30} GiB. Use fewer modes, or a shorter horizon."
        )


def _limits(d: RegulatorDefinition) -> tuple[ToeplitzLayout, np.ndarray, Limits]:
    modes, (states, inputs) = len(d.x_trim), d.B.shape[1:]
    _check_size(d)
    identity = np.broadcast_to(np.eye(states + 2 * inputs), (modes, *[states + 2 * inputs] * 2))
    of_x, of_u, of_change = np.split(identity, [states, states + inputs], axis=1)
    state_groups = [(of_x, d.x_min, d.x_max)]
    input_groups = [(of_u, d.u_min, d.u_max), (of_change, -d.slew, d.slew)]
    if d.M is not None and d.f is not None:
        state_groups.append((d.M @ of_x, np.full_like(d.f, -np.inf), d.f))
    if d.E is not None and d.h is not None:
        input_groups.append((d.E @ of_u, np.full_like(d.h, -np.inf), d.h))
    signals, lower, upper = (
        np.concatenate(parts, axis=1) for parts in zip(*state_groups, *input_groups, strict=True)
    )
    bounded = (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    state_signals = bounded[: sum(group[1].shape[1] for group in state_groups)].sum()
    layout = ToeplitzLayout(d.horizon, inputs, int(bounded.sum()), int(state_signals))

    signals = signals[:, bounded]
    trim = np.hstack([d.x_trim, d.u_trim, np.zeros_like(d.u_trim)])
    at_trim = np.einsum("ksi,ki->ks", signals, trim)
    lower, upper = lower[:, bounded] - at_trim, upper[:, bounded] - at_trim
    travel = np.ptp(np.vstack([trim, np.concatenate([d.x0, d.u0, 0 * d.u0])]), axis=0)
    size = np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0)
    size += np.abs(signals) @ travel + 1e-3 * np.abs(at_trim)

    def over_horizon(values: np.ndarray, fill: float) -> np.ndarray:
        tiled = np.tile(values, d.horizon)
        return np.pad(tiled, ((0, 0), (0, layout.rows - tiled.shape[1])), constant_values=fill)

    stage, signal = np.divmod(np.arange(layout.rows, dtype=np.int32), max(1, layout.signals))
    stage = np.tile(np.where((stage == 0) & (signal >= state_signals), -1, stage), (modes, 1))
    levels = over_horizon(lower, -np.inf), over_horizon(upper, np.inf), over_horizon(size, 0)
    return layout, signals, Limits(*levels, stage)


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
        x0, u0 = kernel.x0, kernel.u0
        found = jax.eval_shape(
            lambda plant, *rest: step(unpacked(plant), *rest),
            drawn,
            x0,
            u0,
            kernel.schedule.modes[0],
        )
        if getattr(found, "shape", None) != x0.shape:
            raise InputError(
                f"plant_step must return the next state, of shape {x0.shape}: {found}."
            )
