"""One simulation at a time, as suits a CPU: it branches, and does only the work that it needs.

Steps on which no bound is near have a loop of their own. XLA passes all that a loop uses to each
loop inside it, and for the solver that takes longer than such a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.controllers.mpc.solving import WarmStart, control
from jaxtune.controllers.mpc.step_qp import Question
from jaxtune.linalg.small import pick, put, put_each, zeros_for
from jaxtune.simulation.closed_loop import Loop, Run


class Now(NamedTuple):
    step: Int[Array, ""]
    state: PyTree
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    u: Float[Array, " m"]  # the free input, until a doubt has been settled
    rows: Float[Array, " rows"] | None  # the free ones, if each step's test needs them
    settled: Bool[Array, ""]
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
    return _arrived(step, state, question, *records)


def after_free_steps(loop: Loop, now: Now) -> Now:
    """At the next step on which a bound may be active, or at the end."""
    steps, bounded = len(loop.schedule.modes), loop.design.shape.rows > 0

    def has_input(now: Now) -> Bool[Array, ""]:
        doubtful = bounded and ~now.settled & asked(loop, now).is_doubtful()
        return (now.step < steps) & jnp.logical_not(doubtful)

    def advanced(now: Now) -> Now:
        mode, step = pick(loop.schedule.modes, now.step), now.step + 1
        state = loop.advanced(now.state, now.z, now.u, now.step, mode)
        question, signals = loop.asked(state, now.u, jnp.minimum(step, steps - 1))
        records = put_each(now.signals, step, signals), put(now.inputs, now.step, now.u)
        return _arrived(step, state, question, *records)

    return lax.while_loop(has_input, advanced, now)


def _arrived(step: Array, state: PyTree, question: Question, *records: PyTree) -> Now:
    rows = question.free_rows() if question.law.reach is None else None
    inputs = question.last_u, question.free_input()
    return Now(step, state, question.z, *inputs, rows, jnp.zeros((), bool), *records)


def asked(loop: Loop, now: Now) -> Question:
    mode = pick(loop.schedule.modes, now.step)
    return Question(loop.design, loop.law, now.z, now.last_u, mode, now.rows)


def still_warm(warm: WarmStart, then: Now, now: Now) -> WarmStart:
    return warm._replace(mode=jnp.where(now.step == then.step + 1, warm.mode, -1))


def settled(now: Now, u: Float[Array, " m"]) -> Now:
    return now._replace(u=u, settled=jnp.ones((), bool))


def finished(now: Now, kinds: Int[Array, " steps+1"]) -> Run:
    return jax.tree.map(lambda a: a[:-1], now.signals), now.inputs, kinds[:-1]
