"""One step of the MPC: from what the controller knows to the next input."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtune.linalg import Data
from jaxtune.linalg.small import any_of, matmul, pad_to, padded_size, pick, pick_each, vecmat, when
from jaxtune.mpc.law import Law, Limits, Structure
from jaxtune.qp import Status, active_set, boxosqp
from jaxtune.qp.active_set import (
    Bounds,
    Iterate,
    Rows,
    default_iteration_cap,
    feasibility_tolerance,
    noise,
    rounding_tolerance,
)
from jaxtune.qp.working_set import WorkingSet

SOLVERS = {"active-set": active_set.least_distance, "boxosqp": boxosqp.least_distance}

# How a step's input was found.
FREE, CONSTRAINED, SOFTENED, UNSOLVED = range(4)
# The last resort's state is at most this share of the distance at which accuracy is lost.
_NEARER = 1e-2
# With fewer, room for a softened step's working set costs every run more than it saves.
_SLACKS_WORTH_KEEPING = 64
# By the bits of the type: the worst error of an input that is accepted, as a share of its range.
_ACCURACY = {64: 1e-6, 32: 2e-2}


class Actuators(NamedTuple):
    """The bounds on each input alone, in absolute units."""

    lower: Float[Data, "*modes m"]
    upper: Float[Data, "*modes m"]
    slew: Float[Data, "*modes m"]

    def limited(self, u: Float[Array, " m"], last_u: Array, error: Array) -> Float[Array, " m"]:
        """`u` inside its bounds, and exactly on one that it is within its rounding `error` of."""
        for lower, upper in ((last_u - self.slew, last_u + self.slew), (self.lower, self.upper)):
            near = jnp.minimum(error, (upper - lower) / 4)
            u = jnp.where(u < lower + near, lower, jnp.where(u > upper - near, upper, u))
        return u


class Design(eqx.Module):
    """The MPC's bounds and sizes, which the weights do not change."""

    u_trim: Float[Data, "modes m"]
    limits: Limits
    actuators: Actuators
    shape: Structure = eqx.field(static=True)
    solver: str = eqx.field(static=True)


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
    move: Move


class Question(NamedTuple):
    """One step's QP, and the way from its plan to the input."""

    design: Design
    law: Law
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    mode: Int[Array, ""]
    known_rows: Float[Array, " rows"] | None = None

    def free_rows(self) -> Float[Array, " rows"]:
        """The bounded signals under the free plan."""
        known = self.known_rows
        return vecmat(self.z, pick(self.law.free, self.mode)) if known is None else known

    def free_input(self) -> Float[Array, " m"]:
        """The optimum where no bound is active."""
        gain = pick(self.law.gain, self.mode)
        return pick(self.design.u_trim, self.mode) - vecmat(self.z[: len(gain)], gain)

    def bounds(self) -> Bounds:
        limits, info = pick_each(self.design.limits, self.mode), jnp.finfo(self.z.dtype)
        free = self.free_rows()
        accuracy = _ACCURACY[info.bits] * pick(self.law.widest_move, self.mode)
        return Bounds(
            lower=limits.lower - free,
            upper=limits.upper - free,
            margin=feasibility_tolerance(self.z.dtype) * limits.size,
            reciprocal_norm=pick(self.law.reciprocal_norm, self.mode),
            accuracy=jnp.minimum(accuracy, info.max),
        )

    def is_doubtful(self) -> Bool[Array, ""]:
        """Whether a bound may be active, by the quickest test that the law has."""
        if self.law.reach is None:
            return _excludes_zero(self.bounds())
        return ~(jnp.sum(jnp.abs(self.z) * pick(self.law.reach, self.mode)) < 1)

    def first_input(self, plan: Float[Array, " variables"], free_input: Array) -> Array:
        root = pick(self.law.root, self.mode)
        error = noise(plan) * jnp.sum(jnp.abs(root), axis=0)
        u = free_input + vecmat(plan[: len(root)], root)
        return pick_each(self.design.actuators, self.mode).limited(u, self.last_u, error)

    def softened(self, bounds: Bounds) -> Bounds:
        give = pick(self.law.give, self.mode)
        return bounds._replace(reciprocal_norm=lax.rsqrt(bounds.reciprocal_norm**-2 + give**2))

    def shortened(self, bounds: Bounds, stages: Array) -> tuple[Array, Array, Array]:
        """Bounds on the first `stages` alone, and the free input.

        With no stages, only the first input is bounded, from a nearer state if need be.
        """
        z, stage = self.z, pick(self.design.limits.stage, self.mode)
        free = self.free_rows()
        distance = jnp.max(jnp.where(stage < 0, jnp.abs(free * bounds.reciprocal_norm), 0))
        share = _NEARER * bounds.accuracy / rounding_tolerance(z.dtype) / distance
        share = jnp.where(stages == 0, jnp.minimum(share, 1), 1)
        is_state = jnp.arange(len(z)) < len(z) - len(self.last_u)
        nearer = self._replace(z=z * jnp.where(is_state, share, 1), known_rows=None)
        lower, upper, *_ = nearer.bounds()
        kept = stage < stages
        return (
            jnp.where(kept, lower, -jnp.inf),
            jnp.where(kept, upper, jnp.inf),
            nearer.free_input(),
        )


def _excludes_zero(bounds: Bounds) -> Bool[Array, ""]:
    return any_of((bounds.lower > 0) | (bounds.upper < 0))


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
    unsettled = needed & _excludes_zero(bounds)

    def finished(iterate: Iterate, kind: ArrayLike, free_input: Array) -> Move:
        solved = iterate.status == Status.SOLVED
        return Move(
            jnp.where(solved, question.first_input(iterate.point, free_input), jnp.nan),
            jnp.where(solved, kind, UNSOLVED).astype(jnp.int32),
            _optimum(shape, iterate) if keep_optimum else None,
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


def no_optimum(shape: Structure, dtype: jnp.dtype, *steps: int) -> Optimum:
    variables, rows, inputs = shape.variables, shape.rows, shape.inputs
    sizes = [(variables,), (rows,), (inputs, rows), (inputs, variables)]
    return Optimum(*(jnp.zeros((*steps, *size), dtype) for size in sizes))


def _optimum(shape: Structure, iterate: Iterate) -> Optimum:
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


def slope(law: Law, to_levels: Float[Array, "*steps m rows"]) -> Float[Array, "*steps m z"]:
    """Of the input, with respect to `z`. `law` is one mode's."""
    first_move = -jnp.einsum("...mr,zr->...mz", to_levels, law.free, precision="highest")
    lqr = pad_to(law.gain.T, len(law.free))
    return jnp.einsum("mu,...mz->...uz", law.root, first_move, precision="highest") - lqr
