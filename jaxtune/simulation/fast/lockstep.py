"""A simulation as one lane of many, as suits an accelerator: one flat loop with no branches.

There, each test of a loop is a round trip to the host, and a nested loop lasts as long as its
slowest lane. So each lane does its own next piece of work, at its own step, and the host looks only
now and then. The idea is from Dance, Glaser, Orbanz and Adams (arXiv:2503.17405).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.controllers.mpc.solving import (
    CONSTRAINED,
    SOFTENED,
    UNCONSTRAINED,
    StepSolution,
    WarmStart,
    soft_working_set,
    solve_step,
)
from jaxtune.linalg.small import (
    pad_to,
    put_each,
    shared_maximum,
    when,
    whole_operations,
    zeros_for,
)
from jaxtune.qp import stepwise
from jaxtune.qp.stepwise import INFEASIBLE, RUNNING, SOLVED, STUCK, Progress
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast.mpc_loop import MPCLoop, States

_PASSES_IN_A_TURN = 2  # of the solver, for each chance to take a step
_TURNS_BETWEEN_TESTS = 32
_MOST_PASSES_FOR_EACH_SLOT = 6


class _Lane(NamedTuple):
    step: Int[Array, ""]
    state: States
    last_u: Float[Array, " m"]
    progress: Progress
    soft: Bool[Array, ""]  # whether this step's hard problem proved infeasible
    turns: Int[Array, ""]  # spent on this step
    rescue: StepSolution  # for a lane that was stuck; unconstrained if there is none
    run: Run  # with a spare row, which finished lanes write to


@whole_operations()  # few large array operations, where a CPU wants many small ones
def run(loop: MPCLoop) -> Run:
    steps, stop, u0 = loop.scenario.steps, loop.scenario.stop, jnp.asarray(loop.scenario.u0)
    state, zero = loop.init(), jnp.int32(0)
    record = Run(loop.build_qp(state, u0, zero)[2], u0, zero)
    progress = stepwise.started(soft_working_set(loop.constraints))
    blank = zeros_for(record, steps + 1)
    lane = _Lane(
        step=zero,
        state=state,
        last_u=u0,
        progress=progress,
        soft=jnp.zeros((), bool),
        turns=zero,
        rescue=StepSolution(u0, zero, None),
        run=blank,
    )

    def many_turns(lane: _Lane) -> _Lane:
        lane = lax.fori_loop(0, _TURNS_BETWEEN_TESTS, lambda _, lane: _turn(loop, lane), lane)
        # `solve_step` has the last resorts. Few batches ever need it.
        stuck = (lane.progress.status == STUCK) & (lane.step < stop)

        def rescued(_: StepSolution) -> StepSolution:
            qp = loop.build_qp(lane.state, lane.last_u, jnp.minimum(lane.step, steps - 1))[0]
            return solve_step(qp, WarmStart.cold(loop.constraints), needed=stuck)[1]

        return lane._replace(rescue=when(stuck, rescued, lane.rescue))

    lane = lax.while_loop(lambda lane: shared_maximum(stop - lane.step) > 0, many_turns, lane)
    return jax.tree.map(lambda a: a[:steps], lane.run)


def _turn(loop: MPCLoop, lane: _Lane) -> _Lane:
    """A few passes of the solver, and then the plant's step if its input is known.

    Each lane computes all of this, and keeps the part that its solver's status calls for:

        RUNNING      go on at the next turn, unless it has taken too long: then it is STUCK
        SOLVED       apply the input, and start the next step's solve
        INFEASIBLE   start again with slacks, or be STUCK if it already has them
        STUCK        wait for `run` to supply a `rescue`, and apply that
    """
    layout = loop.constraints.layout
    steps = loop.scenario.steps
    working = lane.progress.working
    step = jnp.minimum(lane.step, steps - 1)
    qp, estimate, signals = loop.build_qp(lane.state, lane.last_u, step)
    hard = bounds = qp.bounds()
    G = layout.dense_rows(loop.parametric, qp.mode, lane.soft)
    if layout.slacks:
        norms = jnp.where(lane.soft, qp.softened(hard).reciprocal_norm, hard.reciprocal_norm)
        bounds = hard._replace(reciprocal_norm=norms)
    G, progress = pad_to(G, working.normals.shape[1]), lane.progress
    progress = lax.fori_loop(
        0, _PASSES_IN_A_TURN, lambda _, found: stepwise.one_pass(G, bounds, found), progress
    )

    unconstrained = ~jnp.any((hard.lower > 0) | (hard.upper < 0))
    unconstrained_input = qp.unconstrained_input()
    rescued, solved = lane.rescue.kind != UNCONSTRAINED, progress.status == SOLVED
    u = jnp.where(
        unconstrained, unconstrained_input, qp.first_input(progress.point, unconstrained_input)
    )
    u = jnp.where(rescued, lane.rescue.u, u)
    kind = jnp.where(unconstrained, UNCONSTRAINED, jnp.where(lane.soft, SOFTENED, CONSTRAINED))
    kind = jnp.where(rescued, lane.rescue.kind, kind)
    ready = unconstrained | solved | rescued
    state = loop.advance(lane.state, estimate, u, step)

    soften = (progress.status == INFEASIBLE) & ~lane.soft & ~ready & (layout.slacks > 0)
    late = lane.turns * _PASSES_IN_A_TURN > _MOST_PASSES_FOR_EACH_SLOT * len(working.row)
    status = jnp.where((progress.status == RUNNING) & ~late, RUNNING, STUCK)
    # Each solve starts cold. Dropping the last step's rows would take more passes than they save.
    ended, fresh = ready | soften, stepwise.started(soft_working_set(loop.constraints))
    return _Lane(
        step=jnp.minimum(lane.step + ready, loop.scenario.stop),
        state=_either(ready, state, lane.state),
        last_u=jnp.where(ready, u, lane.last_u),
        progress=_either(ended, fresh, progress._replace(status=status)),
        soft=(lane.soft | soften) & ~ready,
        turns=(lane.turns + 1) * ~ended,
        rescue=lane.rescue._replace(kind=jnp.int32(UNCONSTRAINED)),
        run=put_each(lane.run, lane.step, Run(signals, u, kind)),
    )


def _either(first: Bool[Array, ""], one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(first, a, b), one, other)
