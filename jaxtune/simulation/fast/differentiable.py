"""The fast drivers, with an exact derivative.

While each step keeps its active set, the controller is affine in `z`. So the derivative records one
run, with each step's solution, and then differentiates a replay that has no solver in it:

    u[k] = recorded u[k] + gain[k] (z[k] - recorded z[k]) + (the effect of the QP's own data)
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.controllers.mpc.sensitivity import (
    QPSensitivity,
    input_gain,
    input_to_first_order,
    zero_sensitivity,
)
from jaxtune.controllers.mpc.solving import SOFTENED, UNCONSTRAINED, WarmStart
from jaxtune.controllers.mpc.transformable import solve_with_sensitivity
from jaxtune.linalg.small import matvec, put_each, when
from jaxtune.plants.interface import PlantSignals
from jaxtune.scenarios.schedule import ModeSchedule
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast import batching
from jaxtune.simulation.fast.mpc_loop import MPCLoop


class _Recording(NamedTuple):
    z: Float[Array, "steps z"]
    modes: Int[Array, " steps"]
    u: Float[Array, "steps m"]
    kind: Int[Array, " steps"]
    sensitivities: QPSensitivity  # in the schedule's blocks, and zero at an unconstrained step


@jax.custom_jvp
def run(loop: MPCLoop) -> Run:
    return batching.run(loop)


@run.defjvp
def _run_jvp(primals: tuple[MPCLoop], tangents: tuple[MPCLoop]) -> tuple[Run, Run]:
    recording = _record(*primals)
    replay = partial(_replay, recording, _gains(_as_recorded(*primals, recording), recording))
    (signals, _), (signals_tangent, u_tangent) = jax.jvp(replay, primals, tangents)
    no_tangent = jax.custom_derivatives.zero_from_primal(recording.kind)
    return Run(signals, recording.u, recording.kind), Run(signals_tangent, u_tangent, no_tangent)


def _record(loop: MPCLoop) -> _Recording:
    scenario, blocks = loop.scenario, loop.scenario.schedule.blocks

    def one_step(carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        (warm, sensitivities, states, last_u), (step, place) = carry, now
        qp, estimate, _ = loop.build_qp(states, last_u, step)
        warm, (u, kind, sensitivity) = solve_with_sensitivity(qp, warm)
        sensitivities = when(
            kind != UNCONSTRAINED, lambda table: put_each(table, place, sensitivity), sensitivities
        )
        states = loop.advance(states, estimate, u, step)
        return (warm, sensitivities, states, u), (qp.z, qp.mode, u, kind)

    zeros = zero_sensitivity(loop.constraints.layout, scenario.u0.dtype, blocks.size)
    start = WarmStart.cold(loop.constraints), zeros, loop.init(), scenario.u0
    steps = jnp.arange(scenario.steps, dtype=jnp.int32), scenario.schedule.places
    (_, sensitivities, _, _), recorded = lax.scan(one_step, start, steps)
    in_blocks = jax.tree.map(lambda a: a.reshape(*blocks.shape, *a.shape[1:]), sensitivities)
    return _Recording._make([*recorded, in_blocks])


def _as_recorded(loop: MPCLoop, recording: _Recording) -> MPCLoop:
    """Where the controller chose its modes, they are held fixed, as the active sets are."""
    if not loop.controller.estimator.chooses_mode:
        return loop
    return eqx.tree_at(lambda each: each.scenario.schedule.modes, loop, recording.modes)


def _replay(
    recording: _Recording, gains: Float[Array, "steps m z"], loop: MPCLoop
) -> tuple[PlantSignals, Float[Array, "steps m"]]:
    loop = _as_recorded(loop, recording)

    def one_step(carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        (states, last_u), (step, recorded_z, recorded_u, gain) = carry, now
        qp, estimate, signals = loop.build_qp(states, last_u, step)
        u = recorded_u + matvec(gain, qp.z - recorded_z)
        return (loop.advance(states, estimate, u, step), u), (signals, u)

    inputs = _inputs(loop, recording.z, recording.kind, recording.sensitivities)
    u = recording.u + (inputs - lax.stop_gradient(inputs))  # the same values, with their tangents
    steps = jnp.arange(loop.scenario.steps, dtype=jnp.int32), recording.z, u, gains
    return lax.scan(one_step, (loop.init(), loop.scenario.u0), steps)[1]


def _of_blocks(schedule: ModeSchedule, tables: PyTree) -> PyTree:
    """From a leading axis for the mode, to one for the block."""
    return jax.tree.map(lambda table: table[schedule.modes[schedule.blocks[:, 0]]], tables)


def _in_order(
    schedule: ModeSchedule, blocks: Float[Array, "blocks block ..."]
) -> Float[Array, "steps ..."]:
    """From the blocks back to the steps."""
    return blocks.reshape(schedule.blocks.size, *blocks.shape[2:])[schedule.places]


def _gains(loop: MPCLoop, recording: _Recording) -> Float[Array, "steps m z"]:
    """The slope of each input with respect to `z`."""
    parametric = _of_blocks(loop.scenario.schedule, loop.parametric)
    gains = jax.vmap(input_gain)(parametric, recording.sensitivities.dw_dbounds)
    return _in_order(loop.scenario.schedule, gains)


def _inputs(
    loop: MPCLoop, z: Array, kind: Array, sensitivities: QPSensitivity
) -> Float[Array, "steps m"]:
    """As a function of the loop's data, right to first order. Each block has one mode."""
    constraints, schedule = loop.constraints, loop.scenario.schedule
    local = _of_blocks(schedule, (loop.parametric, constraints.u_trim, constraints.limits))
    of_block = jax.vmap(partial(input_to_first_order, constraints.layout), (None, 0, 0, 0))
    steps = z[schedule.blocks], kind[schedule.blocks] == SOFTENED, sensitivities
    return _in_order(schedule, jax.vmap(of_block)(local, *steps))
