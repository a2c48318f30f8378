"""All lanes at the same step, so that the filter and the test of the bounds are matrix products.

A lane that needs slacks or a last resort is given up. So is every lane if the active sets prove too
many, as under heavy noise. `lockstep.run` then simulates those lanes again, with a solver each.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.solving import UNCONSTRAINED
from jaxtune.estimators.interface import Estimate
from jaxtune.linalg.lanes import Group, Lanes
from jaxtune.linalg.small import put_each, whole_operations, zeros_for
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast import lockstep
from jaxtune.simulation.fast.mpc_loop import MPCLoop, States
from jaxtune.simulation.fast.shared.solving import Inputs, LaneQPs, solve_lanes

_STEPS_IN_A_BLOCK = 6
_MOST_TURNS_A_STEP = 8  # of the solver, on average over the run


class _Step(NamedTuple):
    """The lanes at a step whose QPs are known, and whose inputs have not yet been applied."""

    step: Int[Array, ""]
    states: States
    estimate: Estimate
    qps: LaneQPs
    inputs: Inputs
    turns_left: Int[Array, ""]
    run: Run  # by step and then by lane, with a spare row

    @property
    def is_unconstrained(self) -> Bool[Array, ""]:
        return ~jnp.any(self.inputs.waiting)


def run(lanes: Lanes) -> Run:
    def both_kinds_of_step(now: _Step) -> _Step:
        return _through_constrained_steps(lanes, _through_unconstrained_steps(lanes, now))

    def run_a_group_again(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        found, unfinished = carry
        group = Group.of_first(unfinished)
        again = lanes.within(group).map(lockstep.run)
        return group.scatter(again, found), unfinished & ~group.is_member

    end = lax.while_loop(partial(_is_running, lanes), both_kinds_of_step, _first_step(lanes))
    found = jax.tree.map(lambda a: jnp.swapaxes(a[:-1], 0, 1), end.run)
    start = found, end.inputs.given_up | (end.turns_left <= 0)
    return lax.while_loop(lambda carry: jnp.any(carry[1]), run_a_group_again, start)[0]


def _is_running(lanes: Lanes, now: _Step) -> Bool[Array, ""]:
    return (now.step < lanes.data.scenario.stop) & (now.turns_left > 0)


def _through_unconstrained_steps(lanes: Lanes, now: _Step) -> _Step:
    """Each test of a loop is a round trip to the host, so these go in blocks of fixed length."""

    def can_advance(now: _Step) -> Bool[Array, ""]:
        return _is_running(lanes, now) & now.is_unconstrained

    def one_step(_: Array, now: _Step) -> _Step:
        following = _advanced(lanes, now)
        # A step that is not kept leaves records, which the real one writes over.
        kept = jax.tree.map(partial(jnp.where, can_advance(now)), following[:-1], now[:-1])
        return _Step._make([*kept, following.run])

    return lax.while_loop(can_advance, partial(lax.fori_loop, 0, _STEPS_IN_A_BLOCK, one_step), now)


def _through_constrained_steps(lanes: Lanes, now: _Step) -> _Step:
    def one_step(now: _Step) -> _Step:
        inputs, turns_left = solve_lanes(lanes.data, now.qps, now.inputs, now.turns_left)
        return _advanced(lanes, now._replace(inputs=inputs, turns_left=turns_left))

    return lax.while_loop(
        lambda now: _is_running(lanes, now) & ~now.is_unconstrained, one_step, now
    )


def _first_step(lanes: Lanes) -> _Step:
    states, u0 = lanes.map(lambda loop: (loop.init(), jnp.asarray(loop.scenario.u0)))
    step, steps = jnp.int32(0), lanes.data.scenario.steps
    signals, estimate, qps, inputs = _observed(lanes, step, states, u0, jnp.zeros(lanes.size, bool))
    first = Run(signals, inputs.u, inputs.kind)
    records = put_each(zeros_for(first, steps + 1), step, first)
    return _Step(
        step, states, estimate, qps, inputs, jnp.int32(_MOST_TURNS_A_STEP * steps), records
    )


def _advanced(lanes: Lanes, now: _Step) -> _Step:
    (u, kind, _, given_up), step = now.inputs, now.step + 1
    with whole_operations():
        advance = partial(MPCLoop.advance, step=now.step)
        states = lanes.map(advance, now.states, now.estimate, u)
    signals, estimate, qps, inputs = _observed(lanes, step, states, u, given_up)
    # Past the end, a block's steps write to the spare row.
    row = jnp.minimum(step, lanes.data.scenario.steps)
    moves = put_each((now.run.u, now.run.kind), now.step, (u, kind))
    records = Run(put_each(now.run.signals, row, signals), *moves)
    return _Step(step, states, estimate, qps, inputs, now.turns_left, records)


@whole_operations()
def _observed(
    lanes: Lanes, step: Array, states: States, last_u: Float[Array, "lanes m"], given_up: Array
) -> tuple:
    """Each lane's true signals, its estimate, its QP, and its unconstrained input."""

    def of_lane(loop: MPCLoop, state: States, last_u: Array, given_up: Array) -> tuple:
        qp, estimate, signals = loop.build_qp(
            state, last_u, jnp.minimum(step, loop.scenario.steps - 1)
        )
        qp = qp._replace(known_rows=qp.unconstrained_rows())
        bounds = qp.bounds()
        waiting = jnp.any((bounds.lower > 0) | (bounds.upper < 0)) & ~given_up
        inputs = Inputs(qp.unconstrained_input(), jnp.int32(UNCONSTRAINED), waiting, given_up)
        return signals, estimate, LaneQPs._make(qp[2:]), inputs

    return lanes.map(of_lane, states, last_u, given_up)
