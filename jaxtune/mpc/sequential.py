"""One simulation at a time, as suits a CPU: it branches, and does only the work that it needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.linalg.small import pick, put, put_each, zeros_for
from jaxtune.mpc.control import CONSTRAINED, Question, WarmStart, control
from jaxtune.mpc.guide import Guide
from jaxtune.mpc.loop import Loop, Run


class _Now(NamedTuple):
    step: Int[Array, ""]
    state: PyTree
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    u: Float[Array, " m"]  # the free input, until the solver has been asked
    doubtful: Bool[Array, ""]
    signals: PyTree  # of every step, with a spare row
    inputs: Float[Array, "steps m"]


def run(loop: Loop, guide: Guide | None, recording: Any) -> tuple[Run, Guide | None]:
    """From the guide's working sets or, if `recording`, into them.

    Steps on which no bound is near have a loop of their own. XLA passes all that a loop uses to
    each loop inside it, and for the solver that takes longer than such a step.
    """
    design, steps = loop.design, len(loop.schedule.modes)

    def free_step(now: _Now) -> _Now:
        mode, step = pick(loop.schedule.modes, now.step), now.step + 1
        state = loop.advanced(now.state, now.z, now.u, now.step, mode)
        question, signals = loop.asked(state, now.u, jnp.minimum(step, steps - 1))
        doubtful = (step == steps) | (design.shape.rows > 0 and question.is_doubtful())
        records = put_each(now.signals, step, signals), put(now.inputs, now.step, now.u)
        return _Now(step, state, question.z, now.u, question.free_input(), doubtful, *records)

    def from_doubtful_step(carry: tuple) -> tuple:
        now, warm, guide, kinds = carry
        step = now.step
        question = Question(design, loop.law, now.z, now.last_u, pick(loop.schedule.modes, step))
        warm, move = control(question, warm, guide=guide and (guide, step))
        if guide is not None:
            guide = guide.recorded(step, warm.working, recording & (move.kind == CONSTRAINED))
        now = now._replace(u=move.u, doubtful=jnp.zeros((), bool))
        now = lax.while_loop(lambda now: ~now.doubtful, free_step, now)
        warm = warm._replace(mode=jnp.where(now.step == step + 1, warm.mode, -1))
        return now, warm, guide, put(kinds, step, move.kind)

    first, state, u = jnp.int32(0), loop.start(), jnp.asarray(loop.u0)
    question, signals = loop.asked(state, u, first)
    records = put_each(zeros_for(signals, steps + 1), first, signals), zeros_for(u, steps)
    now = _Now(first, state, question.z, u, u, jnp.ones((), bool), *records)
    start = now, WarmStart.cold(design), guide, jnp.zeros(steps, jnp.int32)
    now, _, guide, kinds = lax.while_loop(lambda c: c[0].step < steps, from_doubtful_step, start)
    return (jax.tree.map(lambda a: a[:steps], now.signals), now.inputs, kinds), guide
