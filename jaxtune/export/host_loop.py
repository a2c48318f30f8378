"""Closed loops whose controller runs outside JAX, such as the exported C code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from jaxtune.assembly.form import Form
from jaxtune.base.arrays import Data
from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.estimators.interface import Observation
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.scenarios.schedule import BY_MEASUREMENT
from jaxtune.simulation.closed_loop import ClosedLoop

# From the step and every plant's observation, to their inputs.
HostController = Callable[[int, Observation], Float[np.ndarray, "plants m"]]
_SHORT = 2000  # scenarios up to this length share their compiled code


@eqx.filter_jit
def _loops(
    kernel: ClosedLoopKernel, plants: PyTree, scenario: Int[Data, ""], steps: int
) -> tuple[ClosedLoop, PyTree]:
    def begun(plant: PyTree) -> tuple[ClosedLoop, PyTree]:
        loop = kernel.without_controller(plant, scenario)
        # Each call copies the loops, so they hold no more of a long scenario than will be run.
        loop = replace(loop, scenario=loop.scenario.resized(min(steps, loop.scenario.steps)))
        return loop, loop.begin()[0]

    # With no uncertainty a plant has no numbers, and one stands for all.
    count = len(next(iter(jax.tree.leaves(plants)), [0]))
    return lax.scan(lambda _, plant: (None, begun(plant)), None, plants, count)[1]


@eqx.filter_jit
def _observed(loops: ClosedLoop, states: PyTree, u: Data, step: Int[Data, ""]) -> tuple:
    """At `step`, after `u` has acted over the one before, if there was one."""

    def one_plant(each: tuple) -> tuple:
        loop, rig, u = each
        rig = lax.cond(step > 0, lambda: loop.apply(rig, u, jnp.maximum(step - 1, 0)), lambda: rig)
        signals, seen = loop.observe(rig, u, step)
        return rig, seen, signals.x if signals.y is None else signals.y

    return lax.map(one_plant, (loops, states, u))


def run_on_host(
    kernel: ClosedLoopKernel, plants: PyTree, scenario: int, control: HostController, steps: int
) -> tuple[Float[np.ndarray, "steps plants p"], Float[np.ndarray, "steps plants m"]]:
    """The outputs, or a regulator's states, and the inputs."""
    outputs, inputs = [], []
    with jax.core.eval_context(), jax.enable_x64():
        loops, states = _loops(kernel, plants, np.array(scenario, np.int32), max(steps, _SHORT))
        u = np.asarray(loops.scenario.u0)
        for step in range(steps):
            states, *seen = _observed(loops, states, u, np.array(step, np.int32))
            observation, y = jax.device_get(seen)
            u = control(step, observation)
            outputs.append(y)
            inputs.append(u)
    return np.array(outputs), np.array(inputs)


def flat_signals(form: Form, seen: Observation) -> Float[np.ndarray, "*plants signals"]:
    """In the order of an export's `default_signals`."""
    if not isinstance(d := form.definition, SetPointDefinition):
        return np.asarray(seen.y)[..., :0]
    told = zip(form.kernel.scenarios[0].known, seen.known, strict=True)
    reference = seen.reference if seen.preview is None else seen.preview
    known = [values for signal, values in told if signal in d.known]
    return np.concatenate([seen.disturbance, reference, *known], axis=-1)


def call_on(form: Form, running: Any, seen: Observation) -> Float[np.ndarray, " m"]:
    """One step of `problem.controller`, on one plant's observation."""
    if not isinstance(d := form.definition, SetPointDefinition):
        return running(seen.y, seen.last_u, seen.mode)
    given: dict[str, Any] = {"reference": seen.reference, "disturbance": seen.disturbance}
    if seen.preview is not None and d.tracked_outputs:
        given["reference"] = np.reshape(seen.preview, (-1, len(d.tracked_outputs)))
    for signal, values in zip(form.kernel.scenarios[0].known, seen.known, strict=True):
        ahead = np.reshape(values, (signal.stages, -1))
        if signal.key == "disturbance":
            given["disturbance"] = np.vstack([seen.disturbance, ahead])
        elif signal in d.known:
            rows = np.tile(d.without_table(signal.key), (signal.first + signal.stages, 1))
            rows[signal.first :, signal.columns] = ahead
            given[signal.key] = rows
    if len(getattr(d, "points", ())) > 1 and seen.mode != BY_MEASUREMENT:
        given["mode"] = seen.mode
    return running(seen.y, **given)
