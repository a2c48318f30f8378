"""The closed loop over a schedule of modes, and its derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.linalg import Data
from jaxtune.linalg.small import matvec, pick, put, when
from jaxtune.mpc.control import (
    CONSTRAINED,
    FREE,
    SOFTENED,
    Design,
    Optimum,
    WarmStart,
    control,
    no_optimum,
    slope,
)
from jaxtune.mpc.guide import Guide, affine_map
from jaxtune.mpc.law import Law

_BLOCK = 32
_einsum = partial(jnp.einsum, precision="highest")


class Schedule(NamedTuple):
    """The mode of each step.

    The derivative multiplies each step's solution by its mode's matrices. Steps are grouped into
    blocks of one mode, so that this is a few matrix products.
    """

    modes: Int[Data, " steps"]
    blocks: Int[Data, "blocks block"]  # steps; a short block repeats its last
    places: Int[Data, " steps"]  # where each step stands in the flattened blocks


def schedule_of(modes: Int[np.ndarray, " steps"]) -> Schedule:
    by_mode = np.split(np.argsort(modes, kind="stable"), np.cumsum(np.bincount(modes))[:-1])
    flat = np.concatenate([np.pad(s, (0, -len(s) % _BLOCK), "edge") for s in by_mode if len(s)])
    places = np.unique(flat, return_index=True)[1]
    return Schedule(*(a.astype(np.int32) for a in (modes, flat.reshape(-1, _BLOCK), places)))


class Loop(eqx.Module):
    """A plant under one controller. Each form says what its state is, and how that moves."""

    design: Design
    law: Law
    schedule: Schedule
    u0: Float[Data, " m"]

    def start(self) -> PyTree:
        raise NotImplementedError

    def sensed(self, state: PyTree, last: Array, step: Array, mode: Array) -> tuple[Array, PyTree]:
        """`z`, which ends with the `last` input's deviation, and the signals to keep."""
        raise NotImplementedError

    def advanced(self, state: PyTree, z: Array, u: Array, step: Array, mode: Array) -> PyTree:
        raise NotImplementedError


def _drive(loop: Loop, decide: Callable[..., tuple], memory: PyTree, notes: PyTree) -> tuple:
    """`decide(memory, z, last_u, mode, note)` gives its new memory, the input, and a record."""

    def one_step(carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        (memory, state, u), (step, mode, note) = carry, now
        z, signals = loop.sensed(state, u - pick(loop.design.u_trim, mode), step, mode)
        memory, u, record = decide(memory, z, u, mode, note)
        return (memory, loop.advanced(state, z, u, step, mode), u), (signals, u, record)

    modes = loop.schedule.modes
    steps = jnp.arange(len(modes), dtype=jnp.int32), modes, notes
    (memory, *_), found = lax.scan(one_step, (memory, loop.start(), loop.u0), steps)
    return memory, *found


@jax.custom_jvp
def run(loop: Loop) -> tuple[PyTree, Float[Array, "steps m"], Int[Array, " steps"]]:
    """The signals that the form keeps, the inputs, and how each input was found."""
    return guided_run(loop, None, False, False)[0]


def guided_run(
    loop: Loop, guide: Guide | None, recording: Any, mapped: Any
) -> tuple[tuple, Guide | None]:
    """`run`, from the guide's working sets or, if `recording`, into them. It has no derivative.

    Maps cost more to record than one run saves, so they are made only if `mapped`.
    """

    def decide(memory: tuple, z: Array, last_u: Array, mode: Array, step: Array) -> tuple:
        warm, guide = memory
        warm, move = control(
            loop.design, loop.law, warm, z, last_u, mode, guide=guide and (guide, step)
        )
        if guide is not None:

            def mapping() -> Array:
                local = jax.tree.map(lambda a: pick(a, mode), (loop.law, loop.design.limits))
                return affine_map(warm.working, loop.design.shape.hard_rows(loop.law, mode), *local)

            worth_keeping = recording & (move.kind == CONSTRAINED)
            guide = when(
                worth_keeping, lambda g: g.recorded(step, warm.working, mapping, mapped), guide
            )
        return (warm, guide), move.u, move.kind

    steps = jnp.arange(len(loop.schedule.modes), dtype=jnp.int32)
    (_, guide), *found = _drive(loop, decide, (WarmStart.cold(loop.design), guide), steps)
    return tuple(found), guide


def _recorded(loop: Loop) -> tuple[Array, Array, Array, Optimum]:
    """Each step's `z`, input and kind. The optima are laid out in blocks, and zero where free."""
    design, blocks = loop.design, loop.schedule.blocks

    def decide(memory: tuple, z: Array, last_u: Array, mode: Array, place: Array) -> tuple:
        warm, move = control(design, loop.law, memory[0], z, last_u, mode, keep_optimum=True)
        optima = when(
            move.kind != FREE,
            lambda kept: jax.tree.map(lambda a, new: put(a, place, new), kept, move.optimum),
            memory[1],
        )
        return (warm, optima), move.u, (z, move.kind)

    blank = WarmStart.cold(design), no_optimum(design.shape, loop.u0.dtype, blocks.size)
    (_, optima), _, u, (z, kind) = _drive(loop, decide, blank, loop.schedule.places)
    return z, u, kind, jax.tree.map(lambda a: a.reshape(*blocks.shape, *a.shape[1:]), optima)


@run.defjvp
def _run_jvp(primals: tuple[Loop], tangents: tuple[Loop]) -> tuple:
    """With each step's working set held, the controller is affine, and the run can be replayed."""
    z, u, kind, optima = _recorded(primals[0])
    gains = _gains(primals[0], optima)

    def decide(memory: None, z: Array, _u: Array, _mode: Array, note: tuple) -> tuple:
        then, u, gain = note
        return memory, u + matvec(gain, z - then), None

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
