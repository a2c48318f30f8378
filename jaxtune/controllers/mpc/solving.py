"""One step of the MPC: from what the controller knows to the next input."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxtune.controllers.mpc.sensitivity import QPSensitivity, sensitivity_of, zero_sensitivity
from jaxtune.controllers.mpc.step_qp import (
    Constraints,
    StepQP,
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

# How a step's input was found: see `solve_step`.
UNCONSTRAINED, CONSTRAINED, SOFTENED, UNSOLVED = range(4)
# With fewer, room for a softened step's working set costs every run more than it saves.
_SLACKS_WORTH_KEEPING = 64


class WarmStart(NamedTuple):
    working: WorkingSet
    mode: Int[Array, ""]  # whose rows the sets hold, or -1
    soft: WorkingSet | None = None  # of the last step, if that was softened

    @staticmethod
    def cold(constraints: Constraints) -> "WarmStart":
        layout = constraints.layout
        working = WorkingSet.empty(layout.variables, layout.rows, jnp.result_type(float))
        soft = soft_working_set(constraints) if layout.slacks >= _SLACKS_WORTH_KEEPING else None
        return WarmStart(working, jnp.int32(-1), soft)


class StepSolution(NamedTuple):
    u: Float[Array, "*steps m"]
    kind: Int[Array, "*steps"]
    sensitivity: QPSensitivity | None


class _Step(NamedTuple):
    working: WorkingSet
    solution: StepSolution


def unconstrained_solution(qp: StepQP, with_sensitivity: bool) -> StepSolution:
    zeros = zero_sensitivity(qp.constraints.layout, qp.z.dtype) if with_sensitivity else None
    return StepSolution(qp.unconstrained_input(), jnp.int32(UNCONSTRAINED), zeros)


def solve_step(
    qp: StepQP,
    warm: WarmStart,
    *,
    with_sensitivity: bool = False,
    needed: Bool[Array, ""] | bool = True,
) -> tuple[WarmStart, StepSolution]:
    """The input for one step. If not `needed`, nothing is solved and the input is unconstrained.

        w = 0 meets every bound? --yes--> UNCONSTRAINED
          | no
        the QP as stated ------solved---> CONSTRAINED
          | infeasible, or drowned by rounding
        with slacks on its state rows --> SOFTENED     (only a layout that has slacks)
          | drowned by rounding
        bounds on N/2, N/4, ... 0 stages -> SOFTENED
          | still no solution
        UNSOLVED, and the input is NaN

    `with_sensitivity` also returns what the derivative needs.
    """
    constraints, parametric, mode = qp.constraints, qp.parametric, qp.mode
    solution = unconstrained_solution(qp, with_sensitivity)
    layout, unconstrained_input = constraints.layout, solution.u
    if layout.rows == 0:
        return warm, solution
    least_distance = SOLVERS["active-set" if with_sensitivity else constraints.solver]
    cap = default_iteration_cap(layout.variables + layout.slacks, layout.rows)
    rows, bounds = layout.hard_rows(parametric, mode), qp.bounds()
    # Under vmap every lane runs every branch, so each `when` repeats the conditions around it.
    needs_solver = needed & excludes_zero(bounds)

    def finished(iterate: Iterate, kind: ArrayLike, unconstrained_input: Array) -> StepSolution:
        solved = iterate.status == Status.SOLVED
        return StepSolution(
            jnp.where(solved, qp.first_input(iterate.point, unconstrained_input), jnp.nan),
            jnp.where(solved, kind, UNSOLVED).astype(jnp.int32),
            sensitivity_of(layout, iterate) if with_sensitivity else None,
        )

    def solve_with_fallback(
        rows: Rows, bounds: Bounds, state: _Step, needed: Array, kind: int
    ) -> _Step:
        """Solve, and while rounding defeats that, halve the stages that have bounds.

        Saturated inputs let an unstable state run away, and the far stages then drown the first.
        """

        def attempt(carry: tuple[_Step, Array, Array]) -> tuple[_Step, Array, Array]:
            state, stages, going = carry
            is_full_horizon = stages == layout.horizon
            given = (bounds.lower, bounds.upper, unconstrained_input)
            lower, upper, u = when(~is_full_horizon, lambda _: qp.shortened(bounds, stages), given)
            kept = bounds._replace(lower=lower, upper=upper)
            found = least_distance(rows, kept, state.working.kept_if(is_full_horizon), cap, going)
            solution = finished(found, jnp.where(is_full_horizon, kind, SOFTENED), u)
            return (
                _Step(found.working, solution),
                stages >> 1,
                (solution.kind == UNSOLVED) & (stages > 0),
            )

        start = (state, jnp.int32(layout.horizon), needed)
        return lax.while_loop(lambda carry: carry[2], attempt, start)[0]

    def solve(carry: tuple[_Step, PyTree]) -> tuple[_Step, PyTree]:
        (working, solution), soft = carry
        start = working.kept_if(warm.mode == mode)
        if not layout.slacks:
            return solve_with_fallback(
                rows, bounds, _Step(start, solution), needs_solver, CONSTRAINED
            ), None
        hard = least_distance(rows, bounds, start, cap, needs_solver)
        failed = needs_solver & (hard.status != Status.SOLVED)

        def soften(last: _Step) -> _Step:
            # The working set is None where softened steps are not warm-started.
            first = last._replace(working=last.working or soft_working_set(constraints))
            loose = layout.soft_rows(parametric, mode), qp.softened(bounds)
            found = solve_with_fallback(*loose, first, failed, SOFTENED)
            return found._replace(working=last.working and found.working)

        soft = soft and soft.kept_if(failed & (warm.mode == mode))
        soft, solution = when(
            failed, soften, _Step(soft, finished(hard, CONSTRAINED, unconstrained_input))
        )
        return _Step(hard.working.kept_if(~failed), solution), soft

    (working, solution), soft = when(
        needs_solver, solve, (_Step(warm.working, solution), warm.soft)
    )
    kept = (solution.kind == CONSTRAINED) | ((solution.kind == SOFTENED) & (soft is not None))
    return WarmStart(working, jnp.where(kept & needs_solver, mode, -1), soft), solution


def soft_working_set(constraints: Constraints) -> WorkingSet:
    """An empty one, with room for the slacks."""
    layout = constraints.layout
    variables = padded_size(layout.variables) + layout.slacks if layout.slacks else layout.variables
    return WorkingSet.empty(variables, layout.rows, jnp.result_type(float))
