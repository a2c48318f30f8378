"""The dual active-set method of Goldfarb and Idnani, for the least-distance problem

    minimise |w|^2 / 2  subject to  lower <= G w <= upper.

The point is always a non-negative combination of the working normals. It is called solved only
when freshly computed rows show every bound met and every working constraint tight, and rounding
could not have hidden an error above the accuracy asked for.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from jaxtune.linalg.small import argmax_nonnegative, pick
from jaxtune.qp.status import Status
from jaxtune.qp.working_set import Direction, WorkingSet, add, drop, split

_RUNNING, _ROUND_OVER = -1, -2
# Rounds of refinement before an inverse that rounding has worn is rebuilt from nothing.
_ROUNDS_BEFORE_RESTART = 4
_MOST_ROUNDS = 12
_MOST_DRIFT = 100  # times the noise


class Rows(Protocol):
    """The matrix `G`, which may have structure."""

    def times(self, point: Float[Array, " n"]) -> Float[Array, " rows"]: ...

    def row(self, index: Int[Array, ""]) -> Float[Array, " n"]: ...


class Bounds(NamedTuple):
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    margin: Float[Array, " rows"]  # a violation up to this size is accepted
    reciprocal_norm: Float[Array, " rows"]  # of each row of G; any positive number for a zero row
    accuracy: Float[Array, ""]  # the largest error of the point that is of any use; finite


class Iterate(NamedTuple):
    point: Float[Array, " n"]
    working: WorkingSet
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    allowance: Float[Array, ""]  # a violation that rounding alone was found to explain


class _Scan(NamedTuple):
    """What the rows show at a point."""

    values: Float[Array, " rows"]
    worst: Int[Array, ""]
    violated: Bool[Array, ""]
    precise: Bool[Array, ""]  # the point only grows, so once this is lost there is no going on


class _Aim(NamedTuple):
    direction: Direction
    gap: Float[Array, ""]
    row: Int[Array, ""]
    scale: Float[Array, ""]  # zero if no row is to be added
    normal: Float[Array, " n"]


def feasibility_tolerance(dtype: DTypeLike) -> float:
    """The accepted violation, relative to the size of a bound."""
    return 1e-11 if jnp.finfo(dtype).bits == 64 else 2e-6


def rounding_tolerance(dtype: DTypeLike) -> float:
    """The error expected of a computed row, relative to the size of its terms."""
    return 1e-14 if jnp.finfo(dtype).bits == 64 else 1e-6


def default_iteration_cap(variables: int, rows: int) -> int:
    return 50 + 10 * (variables + rows)


def least_distance(
    rows: Rows, bounds: Bounds, working: WorkingSet, max_iterations: int, valid: Bool[Array, ""]
) -> Iterate:
    """Solve from `working`: an empty set, or the final one of any problem with the same rows."""
    patience = 2 * (working.normals.shape[1] + len(bounds.lower))  # iterations, with a warm start

    def one_round(state: tuple[Iterate, Int[Array, ""]]) -> tuple[Iterate, Int[Array, ""]]:
        iterate, rounds = state
        keep = rounds != _ROUNDS_BEFORE_RESTART
        iterate = iterate._replace(
            working=iterate.working.kept_if(keep), allowance=jnp.where(keep, iterate.allowance, 0)
        )
        warm = jnp.any(working.used) & (rounds < _ROUNDS_BEFORE_RESTART)
        most = jnp.where(warm, jnp.minimum(patience, max_iterations), max_iterations)

        def improve(state: tuple) -> tuple:
            iterate = _followed(*state[:2])
            scan = _scan(rows, bounds, iterate)
            running = (iterate.status == _RUNNING) & (iterate.iterations < most)
            going = scan.violated & scan.precise & running
            return iterate, _enforcing(rows, bounds, iterate.working, scan, going), scan, going

        # One copy of the walk serves both aims, as a second would be slow to compile.
        yes = jnp.ones((), bool)
        unseen = _Scan(jnp.zeros_like(bounds.lower), jnp.int32(0), yes, yes)
        first = *_tightening(bounds, iterate), unseen, yes
        iterate, _, scan, _ = lax.while_loop(lambda state: state[3], improve, first)
        tight = is_tight(bounds, iterate.working, scan.values, iterate.point)
        tight &= ~warm | _is_stationary(iterate)
        status = jnp.where(iterate.iterations < max_iterations, _RUNNING, Status.ITERATION_CAP)
        status = jnp.where(tight & (iterate.status == Status.INFEASIBLE), Status.INFEASIBLE, status)
        status = jnp.where(
            tight & (iterate.status == _RUNNING) & ~scan.violated, Status.SOLVED, status
        )
        # A warm start may be to blame for any of these, so it gets the restart at once.
        misled = ~scan.precise | (status == Status.INFEASIBLE) | (iterate.iterations >= patience)
        restart = warm & misled
        lost = ~scan.precise | ((status == _RUNNING) & (rounds >= _MOST_ROUNDS))
        status = jnp.where(restart, _RUNNING, jnp.where(lost, Status.BAD_DATA, status))
        rounds = jnp.where(restart, _ROUNDS_BEFORE_RESTART, rounds + 1)
        return iterate._replace(status=status.astype(jnp.int32)), rounds

    start = Iterate(
        point=jnp.zeros(working.normals.shape[1], working.normals.dtype),
        working=working,
        status=jnp.where(valid, _RUNNING, Status.BAD_DATA).astype(jnp.int32),
        iterations=jnp.int32(0),
        allowance=jnp.zeros((), working.normals.dtype),
    )
    return lax.while_loop(lambda s: s[0].status == _RUNNING, one_round, (start, jnp.int32(0)))[0]


def rounding_error(point: Float[Array, " n"]) -> Float[Array, ""]:
    """The error that rounding may leave in a point."""
    return rounding_tolerance(point.dtype) * jnp.sqrt(jnp.sum(point**2))


def violations(bounds: Bounds, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """How far the point must move to meet each bound; negative where it does."""
    below, above = bounds.lower - values, values - bounds.upper
    return (jnp.where(below > above, below, above) - bounds.margin) * bounds.reciprocal_norm


def _scan(rows: Rows, bounds: Bounds, iterate: Iterate) -> _Scan:
    values = rows.times(iterate.point)
    distance = violations(bounds, values)
    worst = argmax_nonnegative(distance)
    error, farthest = rounding_error(iterate.point) + iterate.allowance, pick(distance, worst)
    return _Scan(values, worst, ~(farthest <= error), error <= bounds.accuracy)


def levels(bounds: Bounds, working: WorkingSet) -> Float[Array, " slots"]:
    bound = jnp.where(working.scale > 0, working.gather(bounds.lower), working.gather(bounds.upper))
    return jnp.where(working.used, working.scale * bound, 0)


def is_tight(bounds: Bounds, working: WorkingSet, values: Array, point: Array) -> Bool[Array, ""]:
    """Whether the rows' `values` at `point` are on the bounds that the working set holds."""
    error = jnp.abs(levels(bounds, working) - working.scale * working.gather(values))
    return jnp.all(
        error <= jnp.abs(working.scale) * working.gather(bounds.margin) + rounding_error(point)
    )


def _is_stationary(iterate: Iterate) -> Bool[Array, ""]:
    """Whether the multipliers still give the point, which a worn inverse would spoil."""
    point, working, *_ = iterate
    drift = point - working.combine(working.multiplier, working.normals)
    return jnp.sum(drift**2) <= (_MOST_DRIFT * rounding_error(point)) ** 2


def _tightening(bounds: Bounds, iterate: Iterate) -> tuple[Iterate, _Aim]:
    """For where the working constraints are tight: both warm start and iterative refinement."""
    working = iterate.working
    point = working.combine(working.multiplier, working.normals)
    error = levels(bounds, working) - working.products(working.normals, point)
    change = working.combine(error, working.inverse)
    direction, one = Direction(change, working.coordinates(change)), jnp.ones((), point.dtype)
    return iterate._replace(point=point), _Aim(direction, one, jnp.int32(0), 0 * one, point)


def _enforcing(rows: Rows, bounds: Bounds, working: WorkingSet, scan: _Scan, needed: Array) -> _Aim:
    """For the most violated constraint."""
    value = pick(scan.values, scan.worst)
    lower, upper = pick(bounds.lower, scan.worst), pick(bounds.upper, scan.worst)
    scale = jnp.where(value < lower, 1, -1) * pick(bounds.reciprocal_norm, scan.worst)
    gap = scale * (jnp.where(value < lower, lower, upper) - value)
    normal = scale * rows.row(scan.worst)
    return _Aim(split(working, normal, needed), gap, scan.worst, scale, normal)


def _followed(iterate: Iterate, aim: _Aim) -> Iterate:
    """Close the gap and add the aim's row to the working set, or prove that it cannot be met."""
    least_length = float(jnp.finfo(aim.gap.dtype).eps) ** 1.4

    def gain(working: WorkingSet, direction: Direction) -> Float[Array, ""]:
        length = jnp.sum(direction.point**2)
        independent = length > least_length * (1 + jnp.sum(direction.multiplier**2))
        return jnp.where(aim.scale == 0, 1, jnp.where(independent & working.has_room, length, 0))

    iterate, direction, gap, travelled, rate, *_ = _advance(iterate, aim.direction, aim.gap, gain)
    # A row that depends on the working rows inherits their rounding errors, times its coordinates.
    arrived = rate > 0
    excused = ~arrived & (
        gap < rounding_error(iterate.point) * (1 + jnp.sum(jnp.abs(direction.multiplier)))
    )
    stuck = jnp.where(excused, _ROUND_OVER, Status.INFEASIBLE)
    return Iterate(
        point=iterate.point,
        working=add(
            iterate.working, aim.row, arrived * aim.scale, travelled, aim.normal, direction
        ),
        status=jnp.where(arrived, iterate.status, stuck).astype(jnp.int32),
        iterations=iterate.iterations + 1,
        allowance=jnp.where(excused, 2 * (gap + iterate.allowance), iterate.allowance),
    )


class _Walk(NamedTuple):
    iterate: Iterate
    direction: Direction
    gap: Float[Array, ""]
    travelled: Float[Array, ""]
    rate: Float[Array, ""]  # how fast the gap closes along the direction
    blocker: Int[Array, ""]  # the slot whose multiplier reaches zero first
    urgency: Float[Array, ""]  # the reciprocal of the step at which it does


def _advance(
    iterate: Iterate,
    direction: Direction,
    gap: Float[Array, ""],
    gain: Callable[[WorkingSet, Direction], Float[Array, ""]],
) -> _Walk:
    """Walk until `gap` is closed, dropping each constraint whose multiplier reaches zero.

    It ends with a rate of zero, and the gap that is left, if the gap cannot be closed.
    """
    limits = jnp.finfo(gap.dtype)

    def look(iterate: Iterate, direction: Direction, gap: Array, travelled: Array) -> _Walk:
        falling = direction.multiplier < -limits.eps
        urgency = -direction.multiplier / (iterate.working.multiplier + limits.tiny**0.5)
        urgency = jnp.where(falling, urgency, 0)
        blocker = argmax_nonnegative(urgency)
        rate = gain(iterate.working, direction)
        return _Walk(iterate, direction, gap, travelled, rate, blocker, pick(urgency, blocker))

    def move(walk: _Walk, step: Float[Array, ""]) -> Iterate:
        point, working, *rest = walk.iterate
        multiplier = working.multiplier + step * walk.direction.multiplier
        working = working._replace(multiplier=jnp.where(multiplier > 0, multiplier, 0))
        return Iterate(point + step * walk.direction.point, working, *rest)

    def unblock(walk: _Walk) -> _Walk:
        step = 1 / walk.urgency
        iterate = move(walk, step)
        working, direction = drop(iterate.working, walk.blocker, walk.direction)
        iterate = iterate._replace(working=working, iterations=iterate.iterations + 1)
        return look(iterate, direction, walk.gap - step * walk.rate, walk.travelled + step)

    # Each pass frees a slot, so the loop ends within as many passes as there are slots.
    walk = look(iterate, direction, gap, jnp.zeros_like(gap))
    walk = lax.while_loop(lambda w: w.gap * w.urgency > w.rate, unblock, walk)
    step = jnp.where(walk.rate > 0, walk.gap / walk.rate, 0)
    return walk._replace(iterate=move(walk, step), travelled=walk.travelled + step)
