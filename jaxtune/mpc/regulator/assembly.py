"""From a checked definition and the user's functions to the kernel that is compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.errors import InputError
from jaxtune.leaves import packed, unpacked
from jaxtune.linalg.small import padded_size
from jaxtune.mpc.closed_loop import Scenario, group_by_mode
from jaxtune.mpc.condensing import Limits, Shape
from jaxtune.mpc.control import Actuators, Design
from jaxtune.mpc.plants import FleetSampler, GaussianPlants
from jaxtune.mpc.regulator.definition import Definition
from jaxtune.mpc.regulator.kernel import MPCKernel, tracking_cost
from jaxtune.mpc.regulator.weights import WeightSampler
from jaxtune.mpc.systems import is_system, plant_of
from jaxtune.mpc.types import Plant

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


def assemble(d: Definition, hooks: Hooks) -> MPCKernel:
    _check_combination(hooks)
    hooks = hooks._replace(
        nominal_plant=_without_systems("nominal_plant", [hooks.nominal_plant], d.dt)[0],
        nominal_plants=_without_systems("nominal_plants", hooks.nominal_plants, d.dt),
        fleet=_without_systems("fleet", hooks.fleet, d.dt),
    )
    model = Plant(*d.discrete_models())
    shape, limits = _limits(d)
    modes = np.repeat(d.modes, d.steps).astype(np.int32)
    deviation = Plant(np.hypot(d.relative * d.A, d.A_std), np.hypot(d.relative * d.B, d.B_std))
    draw_plant: Callable = GaussianPlants(
        Plant(d.A, d.B), deviation, np.array(d.dt) if d.continuous else None
    )
    draw_weights = WeightSampler(
        np.array(d.q_mean), np.array(d.r_mean), d.x_scale, d.u_scale, len(d.A)
    )
    nominal = hooks.nominal_plants
    if nominal is None:
        one = model if hooks.nominal_plant is None else hooks.nominal_plant
        nominal = jax.tree.map(lambda leaf: np.asarray(leaf)[None], _as_arrays(one, hooks))
    if hooks.fleet is not None:
        draw_plant = FleetSampler(_stacked("fleet", hooks.fleet, model, hooks))
    kernel = MPCKernel(
        design=Design(
            model, d.x_trim, d.u_trim, limits, Actuators(d.u_min, d.u_max, d.slew), shape, d.solver
        ),
        scenario=Scenario(modes, d.x0, d.u0, *group_by_mode(modes)),
        C=d.C,
        nominal_plants=_stacked("nominal_plants", nominal, model, hooks),
        numbers=_numbers_per_simulation(shape, len(d.x_trim), len(d.x0), len(modes)),
        draw_controller=hooks.sample_controller or draw_weights,
        draw_plant=hooks.sample_plant or draw_plant,
        trajectory_cost=hooks.trajectory_cost or tracking_cost,
        plant_step=hooks.plant_step,
    )
    _check_shapes(kernel, hooks)
    return kernel


def _numbers_per_simulation(shape: Shape, modes: int, states: int, steps: int) -> int:
    law = modes * (shape.rows * (states + 5 * shape.inputs + 2) + 3 * (states + shape.inputs) ** 2)
    solver = 4 * (padded_size(shape.variables) + padded_size(shape.slacks)) ** 2
    return 3 * (law + solver + steps * (2 * states + shape.inputs))


def _check_size(d: Definition) -> None:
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


def _limits(d: Definition) -> tuple[Shape, Limits]:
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
    shape = Shape(d.horizon, inputs, int(bounded.sum()), int(state_signals))

    signals = signals[:, bounded]
    trim = np.hstack([d.x_trim, d.u_trim, np.zeros_like(d.u_trim)])
    at_trim = np.einsum("ksi,ki->ks", signals, trim)
    lower, upper = lower[:, bounded] - at_trim, upper[:, bounded] - at_trim
    travel = np.ptp(np.vstack([trim, np.concatenate([d.x0, d.u0, 0 * d.u0])]), axis=0)
    size = np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0)
    size += np.abs(signals) @ travel + 1e-3 * np.abs(at_trim)

    def over_horizon(values: np.ndarray, fill: float) -> np.ndarray:
        tiled = np.tile(values, d.horizon)
        return np.pad(tiled, ((0, 0), (0, shape.rows - tiled.shape[1])), constant_values=fill)

    return shape, Limits(
        signals, over_horizon(lower, -np.inf), over_horizon(upper, np.inf), over_horizon(size, 0)
    )


def _check_combination(hooks: Hooks) -> None:
    for name in ("sample_plant", "sample_controller", "trajectory_cost", "plant_step"):
        if not (getattr(hooks, name) is None or callable(getattr(hooks, name))):
            raise InputError(f"{name} must be a function, not {getattr(hooks, name)!r}.")
    for one, other in (("sample_plant", "fleet"), ("nominal_plant", "nominal_plants")):
        if getattr(hooks, one) is not None and getattr(hooks, other) is not None:
            raise InputError(f"{one} and {other} are alternatives. Give one of them.")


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
    """A stacked pytree of plants, from one or from a list."""
    if isinstance(plants, list) and plants:
        try:
            plants = jax.tree.map(lambda *a: np.stack(a), *(_as_arrays(p, hooks) for p in plants))
        except ValueError as error:
            raise InputError(f"The plants in {name} must all have one shape: {error}") from None
    plants = _as_arrays(plants, hooks)
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(plants)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise InputError(f"{name} must be a list of plants, or plants stacked on a leading axis.")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(plants)):
        raise InputError(f"{name} holds NaN. Remove or complete those plants.")
    if hooks.plant_step is not None:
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


def _check_shapes(kernel: MPCKernel, hooks: Hooks) -> None:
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
        x0, u0 = kernel.scenario.x0, kernel.scenario.u0
        found = jax.eval_shape(
            lambda plant, *rest: step(unpacked(plant), *rest),
            drawn,
            x0,
            u0,
            kernel.scenario.modes[0],
        )
        if getattr(found, "shape", None) != x0.shape:
            raise InputError(
                f"plant_step must return the next state, of shape {x0.shape}: {found}."
            )
