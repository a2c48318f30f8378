"""One step of the MPC: from the state and the last input to the next input."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg import Data
from jaxtune.linalg.riccati import stabilising_solution, symmetric
from jaxtune.linalg.small import folded, matmul, pad_to, padded_size, pick, vecmat, when
from jaxtune.mpc.condensing import HardRows, Law, Limits, Shape, SoftRows, condense
from jaxtune.mpc.types import Plant, Weights
from jaxtune.qp import Status, active_set, boxosqp
from jaxtune.qp.active_set import Bounds, Iterate, default_iteration_cap, feasibility_tolerance
from jaxtune.qp.working_set import WorkingSet

SOLVERS = {"active-set": active_set.least_distance, "boxosqp": boxosqp.least_distance}

# How a step's input was found.
FREE, CONSTRAINED, SOFTENED, UNSOLVED = range(4)


class Design(eqx.Module):
    """The MPC, apart from its weights."""

    model: Plant
    x_trim: Float[Data, "modes n"]
    u_trim: Float[Data, "modes m"]
    limits: Limits
    shape: Shape = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def terminal_costs(self, weights: Weights) -> Float[Array, "models n n"]:
        return lax.map(lambda each: stabilising_solution(*each), (*self.model, *weights))

    def law(self, weights: Weights) -> Law:
        """Factor once for each mode."""
        local = (*self.model, symmetric(jnp.asarray(weights.R)), self.terminal_costs(weights))
        by_mode = [jnp.broadcast_to(a, (len(self.x_trim), *a.shape[1:])) for a in local]
        return lax.map(lambda each: condense(self.shape, *each), (*by_mode, self.limits))


class WarmStart(NamedTuple):
    working: WorkingSet
    plan: Float[Array, " variables"]  # the last step's solution
    mode: Int[Array, ""]  # whose rows the set holds, or -1

    @staticmethod
    def cold(design: Design) -> "WarmStart":
        shape = design.shape
        working = WorkingSet.empty(shape.variables, shape.rows, design.x_trim.dtype)
        return WarmStart(working, jnp.zeros_like(working.normals[0]), jnp.int32(-1))


class Optimum(NamedTuple):
    """A step's solution, and how its first move responds while the working set stays the same."""

    point: Float[Array, "*steps variables"]
    dual: Float[Array, "*steps rows"]  # point = G' dual; positive at a lower bound
    to_levels: Float[Array, "*steps m rows"]
    to_gradient: Float[Array, "*steps m variables"]


class Move(NamedTuple):
    u: Float[Array, "*steps m"]
    kind: Int[Array, "*steps"]
    optimum: Optimum | None


class _Step(NamedTuple):
    working: WorkingSet
    plan: Float[Array, " variables"]
    move: Move


def control(
    design: Design,
    law: Law,
    warm: WarmStart,
    x: Float[Array, " n"],
    last_u: Float[Array, " m"],
    mode: Int[Array, ""],
    *,
    as_predicted: Bool[Array, ""] | None = None,
    keep_optimum: bool = False,
) -> tuple[WarmStart, Move]:
    """`as_predicted` says that the plant is the model, so that `x` is where the last plan led.

    `keep_optimum` also returns what the derivative needs.
    """
    shape, limits = design.shape, design.limits
    dx, u_trim = x - pick(design.x_trim, mode), pick(design.u_trim, mode)
    z = jnp.concatenate([dx, last_u - u_trim])
    lqr = u_trim - vecmat(dx, pick(law.gain, mode))
    move = Move(lqr, jnp.int32(FREE), no_optimum(shape, x.dtype) if keep_optimum else None)
    if shape.signals == 0:
        return warm, move
    least_distance = SOLVERS["active-set" if keep_optimum else design.solver]
    cap = default_iteration_cap(shape.variables + shape.slacks, shape.rows)
    rows = HardRows(shape, law, mode)
    doubtful = ~(jnp.sum(jnp.abs(z) * pick(law.reach, mode)) < 1)

    def first_input(plan: Float[Array, " variables"]) -> Float[Array, " m"]:
        return lqr + vecmat(plan[: shape.inputs], pick(law.root, mode))

    def finished(iterate: Iterate, kind: int) -> Move:
        solved = iterate.status == Status.SOLVED
        return Move(
            jnp.where(solved, first_input(iterate.point), jnp.nan),
            jnp.where(solved, kind, UNSOLVED).astype(jnp.int32),
            _optimum(shape, iterate) if keep_optimum else None,
        )

    def check(state: _Step) -> _Step:
        free = vecmat(z, pick(law.free, mode))
        lower, upper = pick(limits.lower, mode) - free, pick(limits.upper, mode) - free
        # Under vmap every lane runs this, so each `when` repeats the conditions around it.
        violated = doubtful & _any((lower > 0) | (upper < 0))

        def margin() -> Float[Array, " rows"]:
            return feasibility_tolerance(x.dtype) * pick(limits.size, mode)

        def follow(last: tuple[Array, Move]) -> tuple[Array, Move]:
            # Bellman's principle: the rest of the last plan is optimal if it is still feasible.
            plan = pad_to(last[0][shape.inputs :], len(last[0]))
            values = rows.times(plan)
            broken = _any((values < lower - margin()) | (values > upper + margin()))
            kind = jnp.where(broken, FREE, CONSTRAINED).astype(jnp.int32)
            return plan, Move(first_input(plan), kind, None)

        if as_predicted is not None and design.solver == "active-set" and not keep_optimum:
            on_course = violated & as_predicted & (warm.mode == mode)
            state = _Step(state.working, *when(on_course, follow, (state.plan, state.move)))
        unsettled = violated & (state.move.kind == FREE)

        def solve(state: _Step) -> _Step:
            start = state.working.kept_if(warm.mode == mode)
            bounds = Bounds(lower, upper, margin(), pick(law.reciprocal_norm, mode))
            hard = least_distance(rows, bounds, start, cap, unsettled)
            infeasible = hard.status == Status.INFEASIBLE

            def soften(_: Move) -> Move:
                start = WorkingSet.empty(
                    padded_size(shape.variables) + shape.slacks, shape.rows, x.dtype
                )
                rows_with_slack = SoftRows(rows)
                soft_bounds = Bounds(lower, upper, margin(), rows_with_slack.reciprocal_norm())
                soft = least_distance(rows_with_slack, soft_bounds, start, cap, infeasible)
                return finished(soft, SOFTENED)

            move = finished(hard, CONSTRAINED)
            move = when(infeasible, soften, move) if shape.slacks else move
            return _Step(hard.working, hard.point, move)

        return when(unsettled, solve, state)

    working, plan, move = when(doubtful, check, _Step(warm.working, warm.plan, move))
    return WarmStart(working, plan, jnp.where(move.kind == CONSTRAINED, mode, -1)), move


def _any(flags: Bool[Array, " rows"]) -> Bool[Array, ""]:
    # A sum of full-width integers vectorises, where `any` goes byte by byte.
    return jnp.sum(folded(jnp.add, flags.astype(int))) > 0


def no_optimum(shape: Shape, dtype: jnp.dtype, *steps: int) -> Optimum:
    variables, rows, inputs = shape.variables, shape.rows, shape.inputs
    sizes = [(variables,), (rows,), (inputs, rows), (inputs, variables)]
    return Optimum(*(jnp.zeros((*steps, *size), dtype) for size in sizes))


def _optimum(shape: Shape, iterate: Iterate) -> Optimum:
    working = iterate.working
    first = jnp.where(working.used[:, None], working.inverse[:, : shape.inputs], 0)
    by_slot = jnp.column_stack([working.multiplier, first])
    by_row = working.spread(by_slot, shape.rows).T
    projection = matmul(first.T, working.normals[:, : shape.variables])
    return Optimum(
        point=iterate.point[: shape.variables],
        dual=by_row[0],
        to_levels=by_row[1:],
        to_gradient=jnp.eye(shape.inputs, shape.variables, dtype=first.dtype) - projection,
    )
