"""The closed loop as one function, which suits itself to `vmap` and has a derivative."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxtune.controllers.mpc.sensitivity import Optimum, no_optimum, slope
from jaxtune.controllers.mpc.solving import FREE, SOFTENED, WarmStart, control
from jaxtune.controllers.mpc.step_qp import Question
from jaxtune.linalg.small import matvec, put_each, when
from jaxtune.scenarios.schedule import Schedule
from jaxtune.simulation import lockstep, sequential
from jaxtune.simulation.closed_loop import Loop, Run

_einsum = partial(jnp.einsum, precision="highest")


def _drive(loop: Loop, decide: Callable[..., tuple], memory: PyTree, notes: PyTree) -> tuple:
    """`decide(memory, question, note)` gives its new memory, the input, and a record."""

    def one_step(carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        (memory, state, u), (step, note) = carry, now
        question, signals = loop.asked(state, u, step)
        memory, u, record = decide(memory, question, note)
        state = loop.advanced(state, question.z, u, step, question.mode)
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
    flat = loop.design.shape.rows > 0 and loop.design.solver == "active-set"
    lane = lockstep.run if flat else _step_by_step
    found = jax.vmap(lambda *own: lane(jax.tree.unflatten(form, own)), tuple(axes), axis_size=size)(
        *leaves
    )
    return found, jax.tree.map(lambda _: True, found)


def _step_by_step(loop: Loop) -> Run:
    def decide(warm: WarmStart, question: Question, _: None) -> tuple:
        warm, move = control(question, warm)
        return warm, move.u, move.kind

    return _drive(loop, decide, WarmStart.cold(loop.design), None)[1:]


def _recorded(loop: Loop) -> tuple[Array, Array, Array, Optimum]:
    """Each step's `z`, input and kind. The optima are laid out in blocks, and zero where free."""
    design, blocks = loop.design, loop.schedule.blocks

    def decide(memory: tuple, question: Question, place: Array) -> tuple:
        warm, move = control(question, memory[0], keep_optimum=True)
        optima = when(move.kind != FREE, lambda a: put_each(a, place, move.optimum), memory[1])
        return (warm, optima), move.u, (question.z, move.kind)

    blank = WarmStart.cold(design), no_optimum(design.shape, loop.u0.dtype, blocks.size)
    (_, optima), _, u, (z, kind) = _drive(loop, decide, blank, loop.schedule.places)
    return z, u, kind, jax.tree.map(lambda a: a.reshape(*blocks.shape, *a.shape[1:]), optima)


@run.defjvp
def _run_jvp(primals: tuple[Loop], tangents: tuple[Loop]) -> tuple:
    """With each step's working set held, the controller is affine, and the run can be replayed."""
    z, u, kind, optima = _recorded(primals[0])
    gains = _gains(primals[0], optima)

    def decide(memory: None, question: Question, note: tuple) -> tuple:
        then, u, gain = note
        return memory, u + matvec(gain, question.z - then), None

    def replayed(loop: Loop) -> tuple:
        inputs = _inputs(loop, z, kind, optima)
        return _drive(loop, decide, None, (z, u + (inputs - lax.stop_gradient(inputs)), gains))[1:3]

    (signals, _), slopes = jax.jvp(replayed, primals, tangents)
    return (signals, u, kind), (*slopes, jax.custom_derivatives.zero_from_primal(kind))


def _of_blocks(schedule: Schedule, tables: PyTree) -> PyTree:
    return jax.tree.map(lambda table: table[schedule.modes[schedule.blocks[:, 0]]], tables)


def _in_order(
    schedule: Schedule, blocks: Float[Array, "blocks block ..."]
) -> Float[Array, "steps ..."]:
    return blocks.reshape(schedule.blocks.size, *blocks.shape[2:])[schedule.places]


def _gains(loop: Loop, optima: Optimum) -> Float[Array, "steps m z"]:
    """The slope of each input with respect to `z`."""
    law = _of_blocks(loop.schedule, loop.law)
    return _in_order(loop.schedule, jax.vmap(slope)(law, optima.to_levels))


def _inputs(loop: Loop, z: Array, kind: Array, optima: Optimum) -> Float[Array, "steps m"]:
    """The inputs as a function of the loop's data, right to first order.

    It is the recorded first move, corrected by the residuals of its optimality conditions.
    """
    design, schedule = loop.design, loop.schedule
    law, u_trim, limits = _of_blocks(schedule, (loop.law, design.u_trim, design.limits))
    z, transpose = z[schedule.blocks], jax.vmap(design.shape.dense_transpose)(law.columns)
    lower, upper = (jnp.where(jnp.isfinite(a), a, 0)[:, None] for a in (limits.lower, limits.upper))

    rows = _einsum("btz,bzr->btr", z, law.free) + _einsum("btv,bvr->btr", optima.point, transpose)
    rows += (kind[schedule.blocks] == SOFTENED)[..., None] * optima.dual * law.give[:, None] ** 2
    shortfall = jnp.where(optima.dual > 0, lower, upper) - rows
    gradient = _einsum("btr,bvr->btv", optima.dual, transpose) - optima.point
    first_move = optima.point[..., : design.shape.inputs]
    first_move += jnp.sum(optima.to_levels * shortfall[:, :, None], axis=3)
    first_move += jnp.sum(optima.to_gradient * gradient[:, :, None], axis=3)
    feedback = _einsum("btn,bnu->btu", z[..., : law.gain.shape[1]], law.gain)
    u = _einsum("btm,bmu->btu", first_move, law.root) - feedback
    return _in_order(schedule, u + u_trim[:, None])
