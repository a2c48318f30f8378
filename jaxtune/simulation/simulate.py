"""A plant, a controller and a scenario of a user's, wired together and run."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.base.arrays import is_traced
from jaxtune.base.fields import whole_numbers
from jaxtune.controllers.interface import Controller
from jaxtune.controllers.mpc.controller import MPC
from jaxtune.controllers.own import checked, has_user_code
from jaxtune.controllers.wiring import Wiring, as_signal
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation
from jaxtune.linalg.small import jitted
from jaxtune.plants.hardware import Hardware, checked_chains
from jaxtune.plants.interface import PlantInstance, Trim
from jaxtune.plants.sensors import Sensors
from jaxtune.plants.state_space import LinearPlant
from jaxtune.scenarios.sampled import SampledScenario
from jaxtune.scenarios.scenario import Scenario
from jaxtune.scenarios.schedule import ModeSchedule, schedule_of, step_by_step
from jaxtune.simulation import reference
from jaxtune.simulation.closed_loop import ClosedLoop, Run
from jaxtune.simulation.fast import differentiable
from jaxtune.simulation.fast.mpc_loop import MPCLoop
from jaxtune.simulation.trajectory import Trajectory, set_points, trajectory


def simulate(
    plant: PlantInstance,
    controller: Controller,
    parameters: PyTree,
    scenario: Scenario,
    *,
    actuators: Any = None,
    sensors: Any = None,
) -> Trajectory:
    """The closed loop of a `plant`, and a `controller` with these `parameters`, in a `scenario`.

    It is pure, and works under `jit`, `vmap`, `grad` and `jvp` by any of its arguments. A built-in
    controller measures what it was built for, and one of your own measures all outputs. A step
    with no solution is marked `unsolved`, and a run that diverges is not finite.

    `actuators` and `sensors` are dicts, from the index of an input or of a measurement to a `Block`
    or a list of them. The run has the true outputs, and the inputs that were asked for.

    It compiles once for jaxtune's own linear parts. Around code of your own, put it in a `jit`.
    """
    for name, part, kind in (("plant", plant, PlantInstance), ("scenario", scenario, Scenario)):
        if not isinstance(part, kind):
            raise InputError(
                f"{name} must be a jaxtune.loop.{kind.__name__}, not {type(part).__name__}."
            )
    hardware = Hardware(checked_chains("actuators", actuators), checked_chains("sensors", sensors))
    # A user's code is traced afresh, as what it reads may have changed.
    is_own = type(plant) is not LinearPlant or has_user_code(controller) or hardware.has_user_code
    controller = checked(controller)
    parts = plant, hardware, controller, parameters, scenario, _schedule(controller, scenario)
    return _simulate(*parts) if is_own else _compiled(*parts)


def run_loop(loop: ClosedLoop, may_be_fast: bool = True) -> Run:
    """By the fastest driver that fits."""
    if not (may_be_fast and isinstance(loop.controller, MPC)):
        return reference.run(loop)
    return differentiable.run(MPCLoop(**vars(loop)))


def _simulate(
    plant: PlantInstance,
    hardware: Hardware,
    controller: Controller,
    parameters: PyTree,
    scenario: Scenario,
    schedule: ModeSchedule,
) -> Trajectory:
    trim = plant.trim if isinstance(plant, LinearPlant) else None
    if scenario.x0 is None and trim is None:
        raise InputError("Scenario.x0 is missing, and only a LinearPlant has a trim to start from.")
    x0 = jnp.atleast_1d(jnp.asarray(trim.x if trim and scenario.x0 is None else scenario.x0, float))
    x0 = as_signal("Scenario.x0", x0, len(trim.x if trim else x0))
    d = _rows("disturbance", scenario.disturbance, scenario.steps, trim and trim.d)
    step, during = jnp.int32(0), _resized(d, scenario.steps)
    signals = plant.output(plant.init(x0, during), d[0], step)
    y = signals.x if signals.y is None else signals.y
    wiring = getattr(getattr(controller, "own", controller), "wiring", None)
    wiring = wiring if isinstance(wiring, Wiring) else _every_output(y, d, scenario, trim)
    sensors = _sensors(wiring, len(x0), len(y), d.shape[1])

    at_trim, steps = wiring.at_trim, scenario.steps
    references = _rows("reference", scenario.reference, steps, at_trim.reference)
    u0 = at_trim.last_u if scenario.u0 is None else scenario.u0
    if trim and len(at_trim.last_u) != len(trim.u):
        raise InputError(
            f"The controller has {len(at_trim.last_u)} inputs, but the plant has {len(trim.u)}."
        )
    hardware.check_signals(len(at_trim.last_u), len(at_trim.y))
    tables = [
        d[:, np.array(each.columns)]
        if each.key == "disturbance"
        else own[None, : len(each.columns)]
        for each, own in zip(wiring.known, at_trim.known, strict=True)
    ]
    noise = None if scenario.noise is None else _rows("noise", scenario.noise, steps, at_trim.y)
    sampled = SampledScenario(
        schedule=schedule,
        x0=x0,
        u0=as_signal("Scenario.u0", u0, len(at_trim.last_u), one_for_all=True),
        references=_resized(references, steps + wiring.stages).ravel(),
        disturbances=during,
        noise=None if noise is None else _resized(noise, steps),
        tracked=references.shape[1],
        stages=wiring.stages,
        known_tables=tuple(
            _resized(table, steps + each.first + each.stages).ravel()
            for table, each in zip(tables, wiring.known, strict=True)
        ),
        known=wiring.known,
        x0_estimate=scenario.x0_estimate,
    )
    loop = ClosedLoop(plant, hardware, sensors, sampled, controller, controller.prepare(parameters))
    # The fast drivers' derivative cannot see a tracer that a user's plant or block has closed over.
    found = run_loop(loop, may_be_fast=type(plant) is LinearPlant and not hardware.has_user_code)
    x, outputs = found.signals
    levels = trim.y if trim else jnp.zeros_like(y)
    reference = set_points(_resized(references, steps), wiring.tracked, levels)
    return trajectory(x, found.u, x if outputs is None else outputs, reference, found.kind)


_compiled = jitted(_simulate)


def _schedule(controller: Controller, scenario: Scenario) -> ModeSchedule:
    """Made outside the compiled code, where the modes may still be known."""
    modes, count = scenario.modes, None
    if isinstance(controller, MPC):
        count = len(controller.constraints.u_trim)
        if controller.estimator.chooses_mode and modes is None:
            return step_by_step(jnp.broadcast_to(controller.wiring.at_trim.mode, scenario.steps))
    modes = np.zeros(()) if modes is None else modes
    if modes.shape not in ((), (scenario.steps,)):
        raise InputError(f"Scenario.modes has shape {modes.shape}. Give one, or one for each step.")
    if is_traced(modes) or (isinstance(controller, MPC) and controller.estimator.chooses_mode):
        return step_by_step(jnp.broadcast_to(modes, scenario.steps))
    modes = whole_numbers("Scenario.modes", modes, 0, (count or 2**15) - 1)
    return schedule_of(np.broadcast_to(modes, scenario.steps))


def _rows(name: str, given: Any, steps: int, trim: Any) -> Float[Array, "rows k"]:
    """One row, or at least one for each step. With no `trim`, it may have any width."""
    rows = jnp.asarray((jnp.zeros(0) if trim is None else trim) if given is None else given, float)
    width = (rows.shape or (1,))[-1] if trim is None else len(trim)
    if rows.ndim == 1 and len(rows) >= max(steps, 2) and (trim is None or width == 1):
        return rows[:, None]
    if rows.shape == (width,) or (rows.ndim == 0 and width):
        return jnp.broadcast_to(rows, (1, width))
    if rows.ndim != 2 or rows.shape[1] != width or len(rows) < steps:
        raise InputError(
            f"Scenario.{name} has shape {rows.shape}, for {width} such signals. Give a value for "
            f"each, or a row of those for each of the {steps} steps."
        )
    return rows


def _resized(rows: Float[Array, "rows k"], count: int) -> Float[Array, "count k"]:
    return jnp.asarray(rows)[np.minimum(np.arange(count), len(rows) - 1)]


def _every_output(y: Array, d: Array, scenario: Scenario, trim: Trim | None) -> Wiring:
    """For a user's controller, which says nothing of its signals."""
    if scenario.u0 is None and trim is None:
        raise InputError("Scenario.u0 is missing, so the number of inputs is not known. Give it.")
    u = trim.u if trim else jnp.atleast_1d(scenario.u0)
    every, reference = tuple(range(len(y))), trim.y if trim else jnp.zeros_like(y)
    return Wiring(Observation(y, u, reference), every, every, scenario.measured_disturbances)


def _sensors(wiring: Wiring, states: int, outputs: int, disturbances: int) -> Sensors:
    if wiring.outputs is None and len(wiring.at_trim.y) != states:
        raise InputError(
            f"The controller measures {len(wiring.at_trim.y)} states, but the plant has {states}."
        )
    wanted = {
        "output": (*(wiring.outputs or ()), *wiring.tracked),
        "disturbance": wiring.disturbances,
    }
    for (kind, indices), count in zip(wanted.items(), (outputs, disturbances), strict=True):
        if max(indices, default=-1) >= count:
            raise InputError(f"The controller reads {kind} {max(indices)}, but there are {count}.")
    of_outputs = None if wiring.outputs is None else jnp.eye(outputs)[np.array(wiring.outputs)]
    chosen = np.array(wiring.disturbances, int)
    return Sensors(of_outputs, jnp.eye(disturbances)[:, chosen] if len(chosen) else None)
