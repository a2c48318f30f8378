"""The active-set method as one pass of fixed cost, with no loop or branch, for lanes in lock step.

It keeps the working set of `active_set`, and calls a point solved by the same tests. What that
method mends by restarting or excusing a row, this one hands back as `STUCK`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg.small import pick
from jaxtune.qp.active_set import Bounds, rounding_error, violations
from jaxtune.qp.working_set import WorkingSet

RUNNING, SOLVED, INFEASIBLE, STUCK = np.arange(4, dtype=np.int32)


class Progress(NamedTuple):
    point: Float[Array, " n"]
    working: WorkingSet
    entering: Int[Array, ""]  # the row that is on its way into the set, or -1
    travelled: Float[Array, ""]  # its multiplier so far
    status: Int[Array, ""]


def started(empty: WorkingSet) -> Progress:
    point = jnp.zeros(empty.normals.shape[1], empty.normals.dtype)
    return Progress(point, empty, jnp.int32(-1), jnp.zeros((), point.dtype), jnp.int32(RUNNING))


def one_pass(G: Float[Array, "rows n"], bounds: Bounds, progress: Progress) -> Progress:
    """Walk towards the working bounds if they are slack, else towards the most violated one.

    With the working normals as the rows of `N`, and `inverse N' = I`, a pass is one of:

        restoring:  direction = inverse' slack               change = inverse direction
        adding:     direction = (I - N' inverse) normal      change = -inverse normal

        point += step direction        multiplier += step change

    The step ends on the bound, and an entering row then joins the set. Or it ends where a
    multiplier reaches zero: that row leaves, and the next pass goes on with the same entering row.
    If no step is possible, the status is decided, and from then on nothing moves.
    """
    point, working, entering, travelled, status = progress
    used, limits, error = working.used, jnp.finfo(point.dtype), rounding_error(point)
    mask, running, midway = used.astype(point.dtype), status == RUNNING, entering >= 0
    values = _products(G, point)
    below, above = bounds.lower - values, values - bounds.upper
    excess = jnp.maximum(below, above)
    distance = (excess - bounds.margin) * bounds.reciprocal_norm
    row = lax.select(midway, entering, lax.argmax(distance, 0, jnp.int32))
    slack = lax.select(working.scale > 0, working.gather(below), working.gather(above))
    size = jnp.abs(working.scale)
    slack = jnp.where(used, size * slack, 0)
    tight = jnp.max(jnp.abs(slack) - size * working.gather(bounds.margin)) <= error
    adding = midway | tight
    solved = ~midway & tight & (jnp.max(distance) <= error)
    moving = running & ~solved

    scale = pick(lax.select(below > above, bounds.reciprocal_norm, -bounds.reciprocal_norm), row)
    gap, normal = jnp.where(adding, jnp.abs(scale) * pick(excess, row), 1), scale * pick(G, row)
    direction = lax.select(adding, normal, _combined(slack, working.inverse))
    change = _products(working.inverse, direction) * mask
    rest = direction - _combined(change, working.normals)
    # A second projection restores the digits that the first one cancels.
    again = _products(working.inverse, rest) * mask
    direction = lax.select(adding, rest - _combined(again, working.normals), direction)
    change = lax.select(adding, -(change + again), change)

    length = _combined(direction, direction)
    independent = length > float(limits.eps) ** 1.4 * (1 + _combined(change, change))
    rate = lax.select(adding, length * (independent & (jnp.sum(mask) < len(mask) - 1)), gap)
    urgency = change / (-(limits.tiny**0.5) - working.multiplier) * (change < -limits.eps)
    blocker, urgency = lax.argmax(urgency, 0, jnp.int32), jnp.max(urgency)
    blocked = moving & (gap * urgency > rate)
    moved = blocked | (moving & (rate > 0))
    step = jnp.where(moved, lax.select(blocked, 1 / urgency, gap / rate), 0)
    travelled += step * adding
    multiplier = jnp.maximum(working.multiplier + step * change, 0)

    # Dropping and adding are each one update of rank one.
    changed, leaving = blocked | (moved & adding), pick(working.inverse, blocker)
    new = lax.select(blocked, leaving, direction)
    new *= jnp.where(changed, 1 / _combined(new, new), 0)
    column = lax.select(blocked, -_products(working.inverse, leaving) * mask, change)
    slot = lax.select(blocked, blocker, lax.argmin(used, 0, jnp.int32))
    here = changed & (np.arange(len(used), dtype=np.int32) == slot)
    kept = (~blocked).astype(point.dtype)
    whole_row = lax.broadcast_in_dim(here, working.normals.shape, (0,))
    working = WorkingSet(
        row=jnp.where(here, row, working.row),
        scale=jnp.where(here, scale * kept, working.scale),
        multiplier=jnp.where(here, travelled * kept, multiplier),
        normals=jnp.where(whole_row, normal, working.normals),
        inverse=jnp.where(whole_row, new, working.inverse + jnp.outer(column, new)),
    )

    # A row that depends on the working rows inherits their rounding errors, times its coordinates.
    proved = tight & (gap >= error * (1 + jnp.sum(jnp.abs(change))))
    found = jnp.where(solved, SOLVED, jnp.where(proved, INFEASIBLE, STUCK)) * ~moved
    found = jnp.where(error <= bounds.accuracy, found, STUCK)
    return Progress(
        point=lax.select(moved, point + step * direction, point),
        working=working,
        entering=jnp.where(blocked & adding, row, -1),
        travelled=travelled * blocked,
        status=lax.select(running, found, status),
    )


def held_by(
    G: Float[Array, "rows n"], bounds: Bounds, working: WorkingSet
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The point that holds another problem's working set, and whether it solves this problem.

    With the working normals as the rows of `N`, and `levels` their bounds here:

        multipliers = inverse inverse' levels     dual feasibility: none is negative
        point       = N' multipliers              stationarity, however worn the inverse is
        N point     = levels                      complementarity
        lower <= G point <= upper                 primal feasibility

    Under `vmap` over the bounds, each line is one matrix product for all lanes.
    """
    inverse = jnp.where(working.used[:, None], working.inverse, 0)
    to_slots = (jnp.arange(len(G))[:, None] == working.row) * working.scale
    side = jnp.sum(to_slots, axis=1)  # of each row: positive if its lower bound is held
    held = jnp.where(side > 0, bounds.lower, jnp.where(side < 0, bounds.upper, 0))
    gram_inverse = _products(inverse, inverse.T)
    multipliers = _combined(held, _products(to_slots, gram_inverse))
    point = _combined(multipliers, working.normals)
    if point.dtype == jnp.float32:
        # These products square the condition number of N, and few points would be tight enough.
        # One step of iterative refinement restores the digits.
        residual = _combined(held, to_slots) - _products(working.normals, point)
        correction = _combined(residual, gram_inverse)
        multipliers += correction
        point += _combined(correction, working.normals)
    tight = bounds._replace(
        lower=jnp.where(side < 0, held, bounds.lower), upper=jnp.where(side > 0, held, bounds.upper)
    )
    error = rounding_error(point)
    optimal = jnp.all(multipliers >= 0) & jnp.all(violations(tight, _products(G, point)) <= error)
    return point, optimal & (error <= bounds.accuracy)


def _products(matrix: Float[Array, "a n"], vector: Float[Array, " n"]) -> Float[Array, " a"]:
    return jnp.dot(matrix, vector, precision="highest")


def _combined(weights: Float[Array, " a"], matrix: Float[Array, "a n"]) -> Float[Array, " n"]:
    return jnp.dot(weights, matrix, precision="highest")
