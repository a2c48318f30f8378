"""One step of the MPC: from what the controller knows to the next input."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtune.controllers.mpc.sensitivity import Optimum, no_optimum, sensitivity_of
from jaxtune.controllers.mpc.step_qp import (
    Design,
    Question,
    excludes_zero,
)
from jaxtune.linalg.small import padded_size, when
from jaxtune.qp import Status, active_set, boxosqp
from jaxtune.qp.active_set import (
    Bounds,
    Iterate,
    Rows,
    default_iteration_cap,
)
from jaxtune.qp.working_set import WorkingSet

SOLVERS = {"active-set": active_set.least_distance, "boxosqp": boxosqp.least_distance}

# How a step's input was found.
FREE, CONSTRAINED, SOFTENED, UNSOLVED = range(4)
# With fewer, room for a softened step's working set costs every run more than it saves.
_SLACKS_WORTH_KEEPING = 64


class WarmStart(NamedTuple):
    working: WorkingSet
    mode: Int[Array, ""]  # whose rows the sets hold, or -1
    soft: WorkingSet | None = None  # of the last step, if that was softened

    @staticmethod
    def cold(design: Design) -> "WarmStart":
        shape = design.shape
        working = WorkingSet.empty(shape.variables, shape.rows, design.u_trim.dtype)
        soft = soft_working_set(design) if shape.slacks >= _SLACKS_WORTH_KEEPING else None
        return WarmStart(working, jnp.int32(-1), soft)


class Move(NamedTuple):
    u: Float[Array, "*steps m"]
    kind: Int[Array, "*steps"]
    optimum: Optimum | None


class _Step(NamedTuple):
    working: WorkingSet
    move: Move


def control(
    question: Question,
    warm: WarmStart,
    *,
    keep_optimum: bool = False,
    needed: Any = True,
) -> tuple[WarmStart, Move]:
    """`keep_optimum` also returns what the derivative needs. If not `needed`, the move is free."""
    design, law, z, _, mode, _ = question
    shape, free_input = design.shape, question.free_input()
    move = Move(free_input, jnp.int32(FREE), no_optimum(shape, z.dtype) if keep_optimum else None)
    if shape.rows == 0:
        return warm, move
    least_distance = SOLVERS["active-set" if keep_optimum else design.solver]
    cap = default_iteration_cap(shape.variables + shape.slacks, shape.rows)
    rows, bounds = shape.hard_rows(law, mode), question.bounds()
    # Under vmap every lane runs every branch, so each `when` repeats the conditions around it.
    unsettled = needed & excludes_zero(bounds)

    def finished(iterate: Iterate, kind: ArrayLike, free_input: Array) -> Move:
        solved = iterate.status == Status.SOLVED
        return Move(
            jnp.where(solved, question.first_input(iterate.point, free_input), jnp.nan),
            jnp.where(solved, kind, UNSOLVED).astype(jnp.int32),
            sensitivity_of(shape, iterate) if keep_optimum else None,
        )

    def retreat(rows: Rows, bounds: Bounds, state: _Step, needed: Array, kind: int) -> _Step:
        """Solve, and while rounding defeats that, halve the stages that have bounds.

        Saturated inputs let an unstable state run away, and the far stages then drown the first.
        """

        def attempt(carry: tuple[_Step, Array, Array]) -> tuple[_Step, Array, Array]:
            state, stages, going = carry
            whole, given = stages == shape.horizon, (bounds.lower, bounds.upper, free_input)
            lower, upper, u = when(~whole, lambda _: question.shortened(bounds, stages), given)
            kept = bounds._replace(lower=lower, upper=upper)
            found = least_distance(rows, kept, state.working.kept_if(whole), cap, going)
            move = finished(found, jnp.where(whole, kind, SOFTENED), u)
            return _Step(found.working, move), stages >> 1, (move.kind == UNSOLVED) & (stages > 0)

        start = (state, jnp.int32(shape.horizon), needed)
        return lax.while_loop(lambda carry: carry[2], attempt, start)[0]

    def solve(carry: tuple[_Step, Any]) -> tuple[_Step, Any]:
        (working, move), soft = carry
        start = working.kept_if(warm.mode == mode)
        if not shape.slacks:
            return retreat(rows, bounds, _Step(start, move), unsettled, CONSTRAINED), None
        hard = least_distance(rows, bounds, start, cap, unsettled)
        failed = unsettled & (hard.status != Status.SOLVED)

        def soften(last: _Step) -> _Step:
            first = last._replace(working=last.working or soft_working_set(design))
            loose = shape.soft_rows(law, mode), question.softened(bounds)
            found = retreat(*loose, first, failed, SOFTENED)
            return found._replace(working=last.working and found.working)

        soft = soft and soft.kept_if(failed & (warm.mode == mode))
        soft, move = when(failed, soften, _Step(soft, finished(hard, CONSTRAINED, free_input)))
        return _Step(hard.working.kept_if(~failed), move), soft

    (working, move), soft = when(unsettled, solve, (_Step(warm.working, move), warm.soft))
    kept = (move.kind == CONSTRAINED) | ((move.kind == SOFTENED) & (soft is not None))
    return WarmStart(working, jnp.where(kept & unsettled, mode, -1), soft), move


def soft_working_set(design: Design) -> WorkingSet:
    """An empty one, with room for the slacks."""
    shape = design.shape
    variables = padded_size(shape.variables) + shape.slacks if shape.slacks else shape.variables
    return WorkingSet.empty(variables, shape.rows, design.u_trim.dtype)
