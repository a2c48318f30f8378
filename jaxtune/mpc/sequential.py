"""One simulation at a time, as suits a CPU: it branches, and does only the work that it needs.

Steps on which no bound is near have a loop of their own. XLA passes all that a loop uses to each
loop inside it, and for the solver that takes longer than such a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.linalg.small import pick, put, put_each, zeros_for
from jaxtune.mpc.control import Question, WarmStart, control
from jaxtune.mpc.loop import Loop, Run


class Now(NamedTuple):
    step: Int[Array, ""]
    state: PyTree
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    u: Float[Array, " m"]  # the free input, until a doubt has been settled
    doubtful: Bool[Array, ""]
    signals: PyTree  # of every step, with a spare row
    inputs: Float[Array, "steps m"]


def run(loop: Loop) -> Run:
    steps = len(loop.schedule.modes)

    def to_solved_step(carry: tuple) -> tuple:
        before, warm, kinds = carry
        now = after_free_steps(loop, before)
        warm = still_warm(warm, before, now)
        warm, move = control(asked(loop, now), warm, needed=now.step < steps)
        return settled(now, move.u), warm, put(kinds, now.step, move.kind)

    start = first_step(loop), WarmStart.cold(loop.design), jnp.zeros(steps + 1, jnp.int32)
    now, _, kinds = lax.while_loop(lambda c: c[0].step < steps, to_solved_step, start)
    return finished(now, kinds)


def first_step(loop: Loop) -> Now:
    steps, step = len(loop.schedule.modes), jnp.int32(0)
    state, u = loop.start(), jnp.asarray(loop.u0)
    question, signals = loop.asked(state, u, step)
    records = put_each(zeros_for(signals, steps + 1), step, signals), zeros_for(u, steps)
    return Now(step, state, question.z, u, u, jnp.ones((), bool), *records)


def after_free_steps(loop: Loop, now: Now) -> Now:
    """At the next step on which a bound may be active, or at the end."""
    steps, bounded = len(loop.schedule.modes), loop.design.shape.rows > 0

    def advanced(now: Now) -> Now:
        mode, step = pick(loop.schedule.modes, now.step), now.step + 1
        state = loop.advanced(now.state, now.z, now.u, now.step, mode)
        question, signals = loop.asked(state, now.u, jnp.minimum(step, steps - 1))
        doubtful = (step == steps) | (bounded and question.is_doubtful())
        records = put_each(now.signals, step, signals), put(now.inputs, now.step, now.u)
        return Now(step, state, question.z, now.u, question.free_input(), doubtful, *records)

    return lax.while_loop(lambda now: ~now.doubtful, advanced, now)


def asked(loop: Loop, now: Now) -> Question:
    return Question(loop.design, loop.law, now.z, now.last_u, pick(loop.schedule.modes, now.step))


def still_warm(warm: WarmStart, then: Now, now: Now) -> WarmStart:
    return warm._replace(mode=jnp.where(now.step == then.step + 1, warm.mode, -1))


def settled(now: Now, u: Float[Array, " m"]) -> Now:
    return now._replace(u=u, doubtful=jnp.zeros((), bool))


def finished(now: Now, kinds: Int[Array, " steps+1"]) -> Run:
    return jax.tree.map(lambda a: a[:-1], now.signals), now.inputs, kinds[:-1]
