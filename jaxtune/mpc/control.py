"""One step of the MPC: from what the controller knows to the next input."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtune.linalg import Data
from jaxtune.linalg.small import any_of, matmul, pad_to, padded_size, pick, vecmat, when
from jaxtune.mpc.guide import Guide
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
    mode: Int[Array, ""]  # whose rows the set holds, or -1

    @staticmethod
    def cold(design: Design) -> "WarmStart":
        shape = design.shape
        working = WorkingSet.empty(shape.variables, shape.rows, design.u_trim.dtype)
        return WarmStart(working, jnp.int32(-1))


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


def control(
    design: Design,
    law: Law,
    warm: WarmStart,
    z: Float[Array, " z"],
    last_u: Float[Array, " m"],
    mode: Int[Array, ""],
    *,
    guide: tuple[Guide, Array] | None = None,
    keep_optimum: bool = False,
) -> tuple[WarmStart, Move]:
    """`guide` has working sets to start from, and the step at which to look.

    `keep_optimum` also returns what the derivative needs.
    """
    shape, limits = design.shape, design.limits
    u_trim, gain = pick(design.u_trim, mode), pick(law.gain, mode)
    feedback = vecmat(z[: len(gain)], gain)
    move = Move(
        u_trim - feedback, jnp.int32(FREE), no_optimum(shape, z.dtype) if keep_optimum else None
    )
    if shape.rows == 0:
        return warm, move
    least_distance = SOLVERS["active-set" if keep_optimum else design.solver]
    cap = default_iteration_cap(shape.variables + shape.slacks, shape.rows)
    rows = shape.hard_rows(law, mode)
    doubtful = jnp.ones((), bool)
    if law.reach is not None:
        doubtful = ~(jnp.sum(jnp.abs(z) * pick(law.reach, mode)) < 1)

    actuators = jax.tree.map(lambda table: pick(table, mode), design.actuators)
    if guide is not None and len(guide[0].maps):

        def by_map(_: Move) -> Move:
            local = jax.tree.map(lambda table: pick(table, mode), limits)
            change, optimal = guide[0].tried(guide[1], z, local, shape.inputs)
            u = actuators.limited(
                u_trim + change, last_u, rounding_tolerance(z.dtype) * jnp.abs(change)
            )
            return Move(jnp.where(optimal, u, move.u), jnp.int32(CONSTRAINED) * optimal, None)

        move = when(guide[0].has_map(guide[1]), by_map, move)
        doubtful &= move.kind == FREE

    info = jnp.finfo(z.dtype)
    accuracy = jnp.minimum(_ACCURACY[info.bits] * pick(law.widest_move, mode), info.max)

    def first_input(plan: Float[Array, " variables"], feedback: Array = feedback) -> Array:
        root = pick(law.root, mode)
        change = vecmat(plan[: shape.inputs], root)
        error = noise(plan) * jnp.sum(jnp.abs(root), axis=0)
        return actuators.limited(u_trim - feedback + change, last_u, error)

    def finished(iterate: Iterate, kind: ArrayLike, feedback: Array = feedback) -> Move:
        solved = iterate.status == Status.SOLVED
        return Move(
            jnp.where(solved, first_input(iterate.point, feedback), jnp.nan),
            jnp.where(solved, kind, UNSOLVED).astype(jnp.int32),
            _optimum(shape, iterate) if keep_optimum else None,
        )

    def check(state: _Step) -> _Step:
        free = vecmat(z, pick(law.free, mode))
        lower, upper = pick(limits.lower, mode) - free, pick(limits.upper, mode) - free
        # Under vmap every lane runs this, so each `when` repeats the conditions around it.
        unsettled = doubtful & any_of((lower > 0) | (upper < 0))

        def margin() -> Float[Array, " rows"]:
            return feasibility_tolerance(z.dtype) * pick(limits.size, mode)

        def retreat(rows: Rows, norms: Array, state: _Step, needed: Array, kind: int) -> _Step:
            """Solve, and while rounding defeats that, halve the stages that have bounds.

            Saturated inputs let an unstable state run away, and the far stages then drown the
            first. The last resort bounds the first input alone, from a nearer state if need be.
            """

            def attempt(carry: tuple[_Step, Array, Array]) -> tuple[_Step, Array, Array]:
                state, stages, _ = carry
                whole = stages == shape.horizon

                def shortened(_: tuple) -> tuple[Array, Array, Array]:
                    stage = pick(limits.stage, mode)
                    kept = stage < stages
                    distance = jnp.max(jnp.where(stage < 0, jnp.abs(free * norms), 0))
                    share = _NEARER * accuracy / rounding_tolerance(z.dtype) / distance
                    share = jnp.where(stages == 0, jnp.minimum(share, 1), 1)
                    nearer = z * jnp.where(jnp.arange(len(z)) < len(z) - shape.inputs, share, 1)
                    near = vecmat(nearer, pick(law.free, mode))
                    return (
                        jnp.where(kept, pick(limits.lower, mode) - near, -jnp.inf),
                        jnp.where(kept, pick(limits.upper, mode) - near, jnp.inf),
                        vecmat(nearer[: len(gain)], gain),
                    )

                low, high, pull = when(~whole, shortened, (lower, upper, feedback))
                bounds = Bounds(low, high, margin(), norms, accuracy)
                found = least_distance(rows, bounds, state.working.kept_if(whole), cap, carry[2])
                move = finished(found, jnp.where(whole, kind, SOFTENED), pull)
                again = (move.kind == UNSOLVED) & (stages > 0)
                return _Step(found.working, move), stages >> 1, again

            start = (state, jnp.int32(shape.horizon), needed)
            return lax.while_loop(lambda carry: carry[2], attempt, start)[0]

        def solve(state: _Step) -> _Step:
            norms, guided = (
                pick(law.reciprocal_norm, mode),
                guide is not None and guide[0].has_set(guide[1]),
            )
            start = state.working.kept_if((warm.mode == mode) & ~jnp.asarray(guided))
            if guide is not None:
                start = guide[0].recalled(guide[1], start)
            if not shape.slacks:
                return retreat(rows, norms, state._replace(working=start), unsettled, CONSTRAINED)
            bounds = Bounds(lower, upper, margin(), norms, accuracy)
            hard = least_distance(rows, bounds, start, cap, unsettled)
            failed = unsettled & (hard.status != Status.SOLVED)

            def soften(move: Move) -> Move:
                variables = padded_size(shape.variables) + shape.slacks
                empty = WorkingSet.empty(variables, shape.rows, z.dtype)
                cold = _Step(empty, move)
                soft_norms = lax.rsqrt(norms**-2 + pick(law.give, mode) ** 2)
                return retreat(shape.soft_rows(law, mode), soft_norms, cold, failed, SOFTENED).move

            return _Step(hard.working, when(failed, soften, finished(hard, CONSTRAINED)))

        return when(unsettled, solve, state)

    state = _Step(warm.working, move)
    working, move = check(state) if law.reach is None else when(doubtful, check, state)
    return WarmStart(working, jnp.where((move.kind == CONSTRAINED) & doubtful, mode, -1)), move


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
