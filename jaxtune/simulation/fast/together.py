"""Several loops whose plants are differential equations, as suits a CPU.

At each step the controllers take their turns, each doing only the work that it needs. Then all the
plants are integrated at once, which takes little longer than a few of them would alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.controllers.mpc.solving import UNCONSTRAINED, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.small import pick, pick_each, put_each, zeros_for
from jaxtune.plants.equations.model import EquationsPlant
from jaxtune.plants.hardware import HardwareState
from jaxtune.simulation.closed_loop import ClosedLoop, Rig, Run
from jaxtune.simulation.fast.mpc_loop import MPCLoop, States

# Two of the widest registers. LLVM unrolls a shorter loop, and does not vectorise it.
PLANTS = 16


class _Turn(NamedTuple):
    """What a controller's turn changes."""

    hardware: HardwareState
    state: PyTree  # the controller's
    u: Float[Array, " m"]
    applied: Float[Array, " m"]
    kind: Int[Array, ""]


class _Lanes(NamedTuple):
    """Each array has a first axis for the plant."""

    plants: Float[Array, "plants n"]
    turns: _Turn
    run: Run  # the plants' steps end to end, as XLA would copy a table with two axes to write a row


def run(loops: ClosedLoop, controlled: Any, count: Int[Array, ""], tolerance: Array) -> Run:
    """`loops` are stacked, with no controller. `controlled(loop, lane)` gives one its own.

    Only the first `count` are run. The others must be copies of the first.
    """
    plants, scenarios = loops.plant, loops.scenario
    assert isinstance(plants, EquationsPlant)
    first, places = pick_each(scenarios, zero := jnp.int32(0)), jnp.arange(PLANTS)

    def loop_of(lane: Int[Array, ""]) -> ClosedLoop:
        return controlled(pick_each(loops, lane), lane)

    is_mpc = isinstance(loop_of(zero), MPCLoop)

    def one_step(step: Int[Array, ""], carry: tuple[_Lanes, PyTree]) -> tuple[_Lanes, PyTree]:
        lanes, warm = (_mpcs if is_mpc else _controllers)(loop_of, *carry, step, count)
        applied = lanes.turns.applied
        applied = jnp.where(places[:, None] < count, applied, applied[0])
        d = pick(jnp.swapaxes(scenarios.disturbances, 0, 1), step)
        return lanes._replace(
            plants=plants.step_together(lanes.plants, applied, d, tolerance)
        ), warm

    def begun(lane: Int[Array, ""]) -> tuple[Array, _Turn]:
        loop = loop_of(lane)
        rig, start = loop.begin()
        state = (
            loop.init().prediction
            if isinstance(loop, MPCLoop)
            else loop.controller.init(loop.prepared, start)
        )
        u0 = jnp.asarray(start.u)
        return rig.plant, _Turn(rig.hardware, state, u0, u0, jnp.int32(UNCONSTRAINED))

    states, turns = lax.map(begun, jnp.where(places < count, places, 0).astype(jnp.int32))
    like = jax.eval_shape(lambda: _record_like(loop_of(zero), states[0], pick_each(turns, zero)))
    lanes = _Lanes(states, turns, zeros_for(like, PLANTS * first.steps))
    warm = _stacked(WarmStart.cold(loop_of(zero).constraints)) if is_mpc else None  # type: ignore[attr-defined]
    found = lax.fori_loop(zero, jnp.int32(first.stop), one_step, (lanes, warm))[0].run
    return jax.tree.map(lambda each: each.reshape(PLANTS, first.steps, *each.shape[1:]), found)


def _stacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda each: jnp.broadcast_to(each, (PLANTS, *jnp.shape(each))), tree)


def _record_like(loop: ClosedLoop, plant: Array, turn: _Turn) -> Run:
    signals, seen = loop.observe(Rig(plant, turn.hardware), turn.u, jnp.int32(0))
    if isinstance(loop, MPCLoop):
        return Run(signals, turn.u, jnp.int32(0))
    return loop.record(signals, *loop.controller.step(loop.prepared, turn.state, seen))


def _ended(
    loop: ClosedLoop, lanes: _Lanes, lane: Array, step: Array, state: PyTree, record: Run
) -> _Lanes:
    """With the turn of this `lane` in it."""
    hardware = pick_each(lanes.turns.hardware, lane)
    hardware, applied = loop.through_hardware(hardware, record.signals, record.u, step)
    turns = put_each(lanes.turns, lane, _Turn(hardware, state, record.u, applied, record.kind))
    return _Lanes(
        lanes.plants, turns, put_each(lanes.run, lane * loop.scenario.steps + step, record)
    )


def _controllers(loop_of: Any, lanes: _Lanes, _: None, step: Array, count: Array) -> tuple:
    def take_turn(lane: Int[Array, ""], lanes: _Lanes) -> _Lanes:
        loop, (plant, turn) = loop_of(lane), pick_each(lanes[:2], lane)
        signals, seen = loop.observe(Rig(plant, turn.hardware), turn.u, step)
        state, move = loop.controller.step(loop.prepared, turn.state, seen)
        return _ended(loop, lanes, lane, step, state, loop.record(signals, state, move))

    return lax.fori_loop(jnp.int32(0), count, take_turn, lanes), None


def _mpcs(loop_of: Any, lanes: _Lanes, warm: WarmStart, step: Array, count: Array) -> tuple:
    """The solver has a loop of its own, as it is slow to enter even with nothing to solve."""
    before = lanes.plants, lanes.turns

    def posed(lane: Int[Array, ""]) -> tuple:
        loop, (plant, turn) = loop_of(lane), pick_each(before, lane)
        return loop, *loop.build_qp(States(Rig(plant, turn.hardware), turn.state), turn.u, step)

    def unconstrained(lane: Int[Array, ""], found: tuple) -> tuple:
        loop, qp, estimate, signals = posed(lane)
        waits = loop.constraints.layout.rows > 0 and qp.may_be_constrained()
        return put_each(
            found, lane, (estimate, signals, qp.unconstrained_input(), jnp.asarray(waits))
        )

    def solve_one(carry: tuple) -> tuple:
        warm, inputs, kinds, waiting = carry
        lane = jnp.min(jnp.where(waiting, places, PLANTS - 1))
        loop, ((z, mode, _), last_u) = loop_of(lane), pick_each((estimates, lanes.turns.u), lane)
        own = pick_each(warm, lane)
        # A warm start is of use only at the very next step.
        own = own._replace(mode=jnp.where(pick(solved_last, lane), own.mode, -1))
        own, (u, kind, _) = solve_step(
            StepQP(loop.constraints, loop.parametric, z, last_u, mode), own
        )
        return *put_each((warm, inputs, kinds), lane, (own, u, kind)), waiting & (places != lane)

    def end_turn(lane: Int[Array, ""], lanes: _Lanes) -> _Lanes:
        loop, (estimate, *record) = (
            loop_of(lane),
            pick_each((estimates, signals, inputs, kinds), lane),
        )
        state = loop.controller.estimator.predict(estimate, record[1])
        return _ended(loop, lanes, lane, step, state, Run(*record))

    zero, places = jnp.int32(0), jnp.arange(PLANTS, dtype=jnp.int32)
    like = jax.eval_shape(lambda: (*posed(zero)[2:], lanes.turns.u[0], jnp.zeros((), bool)))
    estimates, signals, inputs, waiting = lax.fori_loop(
        zero, count, unconstrained, zeros_for(like, PLANTS)
    )
    solved_last = lanes.turns.kind != UNCONSTRAINED
    start = warm, inputs, jnp.full(PLANTS, UNCONSTRAINED, jnp.int32), waiting
    warm, inputs, kinds, _ = lax.while_loop(lambda carry: jnp.any(carry[3]), solve_one, start)
    return lax.fori_loop(zero, count, end_turn, lanes), warm
