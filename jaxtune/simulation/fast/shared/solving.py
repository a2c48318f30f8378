"""The QPs of all lanes at one step. Few different active sets occur among them, so:

+--> does any lane still break a bound? --no--> done
|      | yes
|    solve the first such lane's QP
|      |
+--- accept its active set for each lane on which that meets the KKT conditions
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.solving import CONSTRAINED, WarmStart
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.lanes import Group, group_size
from jaxtune.linalg.small import pad_to, pick_each, whole_operations
from jaxtune.qp import stepwise
from jaxtune.qp.stepwise import RUNNING, SOLVED, Progress
from jaxtune.simulation.fast.mpc_loop import MPCLoop

_MOST_TURNS = 4  # for one solve, each of as many passes as the QP has variables


class LaneQPs(NamedTuple):
    """The parts of a `StepQP` that differ between lanes."""

    z: Float[Array, "*lanes z"]
    last_u: Float[Array, "*lanes m"]
    mode: Int[Array, "*lanes"]
    known_rows: Float[Array, "*lanes rows"]


class Inputs(NamedTuple):
    u: Float[Array, "*lanes m"]
    kind: Int[Array, "*lanes"]
    waiting: Bool[Array, "*lanes"]  # it breaks a bound, and has no input yet
    given_up: Bool[Array, "*lanes"]  # it needs slacks or a last resort, now or at an earlier step


class _Solving(NamedTuple):
    inputs: Inputs
    turns_left: Int[Array, ""]
    progress: Progress  # of the first waiting lane
    turns: Int[Array, ""]  # spent on that


@whole_operations()
def solve_lanes(
    loop: MPCLoop, qps: LaneQPs, inputs: Inputs, turns_left: Int[Array, ""]
) -> tuple[Inputs, Int[Array, ""]]:
    """While many lanes wait, each set is tried on all. Then the few that are left are gathered."""
    size = group_size(len(inputs.u))
    if size == len(inputs.u):
        return _until_few_wait(loop, qps, inputs, turns_left, 0)
    inputs, turns_left = _until_few_wait(loop, qps, inputs, turns_left, size)
    group = Group.of_first(inputs.waiting)
    found, turns_left = _until_few_wait(
        loop, group.gather(qps), group.gather(inputs), turns_left, 0
    )
    return group.scatter(found, inputs), turns_left


def _until_few_wait(
    loop: MPCLoop, qps: LaneQPs, inputs: Inputs, turns_left: Array, few: int
) -> tuple[Inputs, Int[Array, ""]]:
    layout = loop.constraints.layout
    cold = stepwise.started(WarmStart.cold(loop.constraints).working)

    def turn(state: _Solving) -> _Solving:
        u, kind, waiting, given_up = state.inputs
        first = jnp.argmax(waiting)
        qp = StepQP(loop.constraints, loop.parametric, *pick_each(qps, first))
        G = pad_to(layout.hard_matrix(loop.parametric, qp.mode), len(cold.point))
        one_pass = partial(stepwise.one_pass, G, qp.bounds())
        passes = min(layout.variables, layout.rows)
        progress = lax.fori_loop(0, passes, lambda _, found: one_pass(found), state.progress)

        def try_set(lane: LaneQPs, is_first: Array) -> tuple[Array, Array]:
            own = qp._replace(z=lane.z, last_u=lane.last_u, known_rows=lane.known_rows)
            plan, optimal = stepwise.held_by(G, own.bounds(), progress.working)
            plan = jnp.where(is_first, progress.point, plan)  # which the solver has proved
            accepted = is_first | (optimal & (lane.mode == qp.mode))
            return own.first_input(plan, own.unconstrained_input()), accepted

        is_first, solved = jnp.arange(len(u)) == first, progress.status == SOLVED
        tried, accepted = jax.vmap(try_set)(qps, is_first)
        accepted &= waiting & solved
        goes_on = (progress.status == RUNNING) & (state.turns + 1 < _MOST_TURNS)
        failed = is_first & ~solved & ~goes_on
        inputs = Inputs(
            u=jnp.where(accepted[:, None], tried, u),
            kind=jnp.where(accepted, CONSTRAINED, kind),
            waiting=waiting & ~accepted & ~failed,
            given_up=given_up | failed,
        )
        progress = jax.tree.map(partial(jnp.where, goes_on), progress, cold)
        return _Solving(inputs, state.turns_left - 1, progress, (state.turns + 1) * goes_on)

    def many_wait(state: _Solving) -> Bool[Array, ""]:
        return (jnp.sum(state.inputs.waiting) > few) & (state.turns_left > 0)

    end = lax.while_loop(many_wait, turn, _Solving(inputs, turns_left, cold, jnp.int32(0)))
    return end.inputs, end.turns_left
