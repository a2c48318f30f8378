"""One simulation at a time, as suits a CPU: it branches, and does only the work that it needs.

Steps on which no bound is near have a loop of their own. XLA passes all that a loop uses to each
loop inside it, and for the solver that takes longer than such a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.controllers.mpc.solving import WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.small import pick, put, put_each, zeros_for
from jaxtune.simulation.closed_loop import Loop, Run


class LoopState(NamedTuple):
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
        now = take_unconstrained_steps(loop, before)
        warm = still_warm(warm, before, now)
        warm, solution = solve_step(asked(loop, now), warm, needed=now.step < steps)
        return settled(now, solution.u), warm, put(kinds, now.step, solution.kind)

    start = first_step(loop), WarmStart.cold(loop.constraints), jnp.zeros(steps + 1, jnp.int32)
    now, _, kinds = lax.while_loop(lambda c: c[0].step < steps, to_solved_step, start)
    return finished(now, kinds)


def first_step(loop: Loop) -> LoopState:
    steps, step = len(loop.schedule.modes), jnp.int32(0)
    state, u = loop.start(), jnp.asarray(loop.u0)
    qp, signals = loop.asked(state, u, step)
    records = put_each(zeros_for(signals, steps + 1), step, signals), zeros_for(u, steps)
    return _arrived(step, state, qp, *records)


def take_unconstrained_steps(loop: Loop, now: LoopState) -> LoopState:
    """At the next step on which a bound may be active, or at the end."""
    steps, bounded = len(loop.schedule.modes), loop.constraints.layout.rows > 0

    def has_input(now: LoopState) -> Bool[Array, ""]:
        doubtful = bounded and ~now.settled & asked(loop, now).may_be_constrained()
        return (now.step < steps) & jnp.logical_not(doubtful)

    def advanced(now: LoopState) -> LoopState:
        mode, step = pick(loop.schedule.modes, now.step), now.step + 1
        state = loop.advanced(now.state, now.z, now.u, now.step, mode)
        qp, signals = loop.asked(state, now.u, jnp.minimum(step, steps - 1))
        records = put_each(now.signals, step, signals), put(now.inputs, now.step, now.u)
        return _arrived(step, state, qp, *records)

    return lax.while_loop(has_input, advanced, now)


def _arrived(step: Array, state: PyTree, qp: StepQP, *records: PyTree) -> LoopState:
    rows = qp.unconstrained_rows() if qp.parametric.validity_weights is None else None
    inputs = qp.last_u, qp.unconstrained_input()
    return LoopState(step, state, qp.z, *inputs, rows, jnp.zeros((), bool), *records)


def asked(loop: Loop, now: LoopState) -> StepQP:
    mode = pick(loop.schedule.modes, now.step)
    return StepQP(loop.constraints, loop.parametric, now.z, now.last_u, mode, now.rows)


def still_warm(warm: WarmStart, then: LoopState, now: LoopState) -> WarmStart:
    return warm._replace(mode=jnp.where(now.step == then.step + 1, warm.mode, -1))


def settled(now: LoopState, u: Float[Array, " m"]) -> LoopState:
    return now._replace(u=u, settled=jnp.ones((), bool))


def finished(now: LoopState, kinds: Int[Array, " steps+1"]) -> Run:
    return jax.tree.map(lambda a: a[:-1], now.signals), now.inputs, kinds[:-1]
