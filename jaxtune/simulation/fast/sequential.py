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
from jaxtune.estimators.interface import Estimate
from jaxtune.linalg.small import put, put_each, zeros_for
from jaxtune.plants.interface import PlantSignals
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast.mpc_loop import MPCLoop, States


class LoopState(NamedTuple):
    """The loop at a step whose `z` is known, and whose input has not yet been applied."""

    step: Int[Array, ""]
    state: States
    estimate: Estimate
    last_u: Float[Array, " m"]
    u: Float[Array, " m"]  # the unconstrained input, unless `has_input`
    rows: Float[Array, " rows"] | None  # their unconstrained values, if each step tests them all
    has_input: Bool[Array, ""]  # from the solver, or from a guess that was proved optimal
    signals: PlantSignals  # of every step, with a spare row for the step past the end
    inputs: Float[Array, "steps m"]


def run(loop: MPCLoop) -> Run:
    steps, stop = loop.scenario.steps, loop.scenario.stop

    def to_solved_step(carry: tuple) -> tuple:
        before, warm, kinds = carry
        now = take_unconstrained_steps(loop, before)
        warm = kept_if_consecutive(warm, before, now)
        warm, solution = solve_step(qp_at(loop, now), warm, needed=now.step < stop)
        return with_input(now, solution.u), warm, put(kinds, now.step, solution.kind)

    start = first_step(loop), WarmStart.cold(loop.constraints), jnp.zeros(steps + 1, jnp.int32)
    now, _, kinds = lax.while_loop(lambda c: c[0].step < stop, to_solved_step, start)
    return as_run(now, kinds)


def first_step(loop: MPCLoop) -> LoopState:
    steps, step = loop.scenario.steps, jnp.int32(0)
    state, u = loop.init(), jnp.asarray(loop.scenario.u0)
    qp, estimate, signals = loop.build_qp(state, u, step)
    records = put_each(zeros_for(signals, steps + 1), step, signals), zeros_for(u, steps)
    return _arrived(step, state, qp, estimate, *records)


def take_unconstrained_steps(loop: MPCLoop, now: LoopState) -> LoopState:
    """At the next step on which a bound may be active, or at the end."""
    steps, bounded = loop.scenario.steps, loop.constraints.layout.rows > 0

    def can_advance(now: LoopState) -> Bool[Array, ""]:
        needs_solver = bounded and ~now.has_input & qp_at(loop, now).may_be_constrained()
        return (now.step < loop.scenario.stop) & jnp.logical_not(needs_solver)

    def advance(now: LoopState) -> LoopState:
        step = now.step + 1
        state = loop.advance(now.state, now.estimate, now.u, now.step)
        qp, estimate, signals = loop.build_qp(state, now.u, jnp.minimum(step, steps - 1))
        records = put_each(now.signals, step, signals), put(now.inputs, now.step, now.u)
        return _arrived(step, state, qp, estimate, *records)

    return lax.while_loop(can_advance, advance, now)


def _arrived(
    step: Array, state: States, qp: StepQP, estimate: Estimate, *records: PyTree
) -> LoopState:
    rows = qp.unconstrained_rows() if qp.parametric.validity_weights is None else None
    inputs = qp.last_u, qp.unconstrained_input()
    return LoopState(step, state, estimate, *inputs, rows, jnp.zeros((), bool), *records)


def qp_at(loop: MPCLoop, now: LoopState) -> StepQP:
    z, mode, _ = now.estimate
    return StepQP(loop.constraints, loop.parametric, z, now.last_u, mode, now.rows)


def kept_if_consecutive(warm: WarmStart, then: LoopState, now: LoopState) -> WarmStart:
    """A warm start is of use only at the very next step."""
    return warm._replace(mode=jnp.where(now.step == then.step + 1, warm.mode, -1))


def with_input(now: LoopState, u: Float[Array, " m"]) -> LoopState:
    return now._replace(u=u, has_input=jnp.ones((), bool))


def as_run(now: LoopState, kinds: Int[Array, " steps+1"]) -> Run:
    return Run(jax.tree.map(lambda a: a[:-1], now.signals), now.inputs, kinds[:-1])
