"""The closed loop as one function, which suits itself to `vmap` and has a derivative."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxtune.controllers.mpc.sensitivity import QPSensitivity, input_gain, zero_sensitivity
from jaxtune.controllers.mpc.solving import SOFTENED, UNCONSTRAINED, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.small import matvec, put_each, when
from jaxtune.scenarios.schedule import ModeSchedule
from jaxtune.simulation import lockstep, sequential
from jaxtune.simulation.closed_loop import Loop, Run

_einsum = partial(jnp.einsum, precision="highest")


def _drive(loop: Loop, decide: Callable[..., tuple], memory: PyTree, notes: PyTree) -> tuple:
    """`decide(memory, qp, note)` gives its new memory, the input, and a record."""

    def one_step(carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        (memory, state, u), (step, note) = carry, now
        qp, signals = loop.asked(state, u, step)
        memory, u, record = decide(memory, qp, note)
        state = loop.advanced(state, qp.z, u, step, qp.mode)
        return (memory, state, u), (signals, u, record)

    steps = jnp.arange(len(loop.schedule.modes), dtype=jnp.int32), notes
    (memory, *_), found = lax.scan(one_step, (memory, loop.start(), loop.u0), steps)
    return memory, *found


@jax.custom_jvp
def run(loop: Loop) -> Run:
    return _run(loop)


@jax.custom_batching.custom_vmap
def _run(loop: Loop) -> Run:
    return sequential.run(loop)


@_run.def_vmap
def _run_batch(size: int, batched: list[Loop], loop: Loop) -> tuple[Run, PyTree]:
    leaves, form = jax.tree.flatten(loop)
    axes = [0 if each else None for each in jax.tree.leaves(batched)]
    flat = loop.constraints.layout.rows > 0 and loop.constraints.solver == "active-set"
    lane = lockstep.run if flat else _step_by_step
    found = jax.vmap(lambda *own: lane(jax.tree.unflatten(form, own)), tuple(axes), axis_size=size)(
        *leaves
    )
    return found, jax.tree.map(lambda _: True, found)


def _step_by_step(loop: Loop) -> Run:
    def decide(warm: WarmStart, qp: StepQP, _: None) -> tuple:
        warm, solution = solve_step(qp, warm)
        return warm, solution.u, solution.kind

    return _drive(loop, decide, WarmStart.cold(loop.constraints), None)[1:]


def _recorded(loop: Loop) -> tuple[Array, Array, Array, QPSensitivity]:
    """Each step's `z`, input and kind. Sensitivities are in blocks, and zero if unconstrained."""
    constraints, blocks = loop.constraints, loop.schedule.blocks

    def decide(memory: tuple, qp: StepQP, place: Array) -> tuple:
        warm, solution = solve_step(qp, memory[0], with_sensitivity=True)
        sensitivities = when(
            solution.kind != UNCONSTRAINED,
            lambda a: put_each(a, place, solution.sensitivity),
            memory[1],
        )
        return (warm, sensitivities), solution.u, (qp.z, solution.kind)

    blank = (
        WarmStart.cold(constraints),
        zero_sensitivity(constraints.layout, loop.u0.dtype, blocks.size),
    )
    (_, sensitivities), _, u, (z, kind) = _drive(loop, decide, blank, loop.schedule.places)
    return z, u, kind, jax.tree.map(lambda a: a.reshape(*blocks.shape, *a.shape[1:]), sensitivities)


@run.defjvp
def _run_jvp(primals: tuple[Loop], tangents: tuple[Loop]) -> tuple:
    """With each step's working set held, the controller is affine, and the run can be replayed."""
    z, u, kind, sensitivities = _recorded(primals[0])
    gains = _gains(primals[0], sensitivities)

    def decide(memory: None, qp: StepQP, note: tuple) -> tuple:
        then, u, gain = note
        return memory, u + matvec(gain, qp.z - then), None

    def replayed(loop: Loop) -> tuple:
        inputs = _inputs(loop, z, kind, sensitivities)
        return _drive(loop, decide, None, (z, u + (inputs - lax.stop_gradient(inputs)), gains))[1:3]

    (signals, _), slopes = jax.jvp(replayed, primals, tangents)
    return (signals, u, kind), (*slopes, jax.custom_derivatives.zero_from_primal(kind))


def _of_blocks(schedule: ModeSchedule, tables: PyTree) -> PyTree:
    return jax.tree.map(lambda table: table[schedule.modes[schedule.blocks[:, 0]]], tables)


def _in_order(
    schedule: ModeSchedule, blocks: Float[Array, "blocks block ..."]
) -> Float[Array, "steps ..."]:
    return blocks.reshape(schedule.blocks.size, *blocks.shape[2:])[schedule.places]


def _gains(loop: Loop, sensitivities: QPSensitivity) -> Float[Array, "steps m z"]:
    """The slope of each input with respect to `z`."""
    parametric = _of_blocks(loop.schedule, loop.parametric)
    return _in_order(loop.schedule, jax.vmap(input_gain)(parametric, sensitivities.dw_dbounds))


def _inputs(
    loop: Loop, z: Array, kind: Array, sensitivities: QPSensitivity
) -> Float[Array, "steps m"]:
    """The inputs as a function of the loop's data, right to first order.

    With its active set fixed, a step's solution `w` and multipliers `dual` satisfy

        gradient  = G' dual - w                                = 0
        shortfall = bound - z @ unconstrained_response - G w   = 0    on the active rows

    A softened row also moves by `slack_scale^2 dual`. At the recorded `w` and `dual` both residuals
    are zero, but their derivatives in the data are not. One Newton step therefore changes no value,
    and carries the exact derivative:

        w[:m] + dw_dbounds shortfall + dw_dgradient gradient
    """
    constraints, schedule = loop.constraints, loop.schedule
    parametric, u_trim, limits = _of_blocks(
        schedule, (loop.parametric, constraints.u_trim, constraints.limits)
    )
    z, transpose = (
        z[schedule.blocks],
        jax.vmap(constraints.layout.dense_transpose)(parametric.columns),
    )
    lower, upper = (jnp.where(jnp.isfinite(a), a, 0)[:, None] for a in (limits.lower, limits.upper))

    rows = _einsum("btz,bzr->btr", z, parametric.unconstrained_response) + _einsum(
        "btv,bvr->btr", sensitivities.point, transpose
    )
    rows += (
        (kind[schedule.blocks] == SOFTENED)[..., None]
        * sensitivities.dual
        * parametric.slack_scale[:, None] ** 2
    )
    shortfall = jnp.where(sensitivities.dual > 0, lower, upper) - rows
    gradient = _einsum("btr,bvr->btv", sensitivities.dual, transpose) - sensitivities.point
    first_move = sensitivities.point[..., : constraints.layout.inputs]
    first_move += jnp.sum(sensitivities.dw_dbounds * shortfall[:, :, None], axis=3)
    first_move += jnp.sum(sensitivities.dw_dgradient * gradient[:, :, None], axis=3)
    feedback = _einsum("btn,bnu->btu", z[..., : parametric.gain.shape[1]], parametric.gain)
    u = _einsum("btm,bmu->btu", first_move, parametric.input_scaling) - feedback
    return _in_order(schedule, u + u_trim[:, None])
