"""A guess at each step's working set, which is proved optimal before it is used.

At the same step, another plant nearly always has the working set of the controller's nominal run.
And in a regulator's run, a step nearly always has the last step's, moved up by a stage. A few small
products give the plan that holds those rows, and show whether it is optimal. If not, the solver
goes on from that set. A guess therefore changes speed alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.parametric_qp import Structure
from jaxtune.controllers.mpc.solving import WarmStart
from jaxtune.controllers.mpc.step_qp import Question
from jaxtune.linalg.small import any_of, extent, pad_to, pick, pick_each, put, put_each, vecmat
from jaxtune.qp.active_set import Bounds, feasibility_tolerance, noise, violations
from jaxtune.qp.working_set import WorkingSet


class Held(NamedTuple):
    """Constraints, as in a `WorkingSet`. Their normals are read afresh from the law."""

    row: Int[Array, "*slots"]
    scale: Float[Array, "*slots"]
    multiplier: Float[Array, "*slots"]
    inverse: Float[Array, "*slots n"]

    @staticmethod
    def of(working: WorkingSet) -> "Held":
        return Held(working.row, working.scale, working.multiplier, working.inverse)

    def bound(self, question: Question) -> Float[Array, ""]:
        lower, upper = (_entry(a, question.mode, self.row) for a in question.design.limits[:2])
        return jnp.where(self.scale > 0, lower, upper)


class Guess(NamedTuple):
    """One step's set, which lies in `held` from `first` to `stop`."""

    held: Held
    first: Int[Array, ""]
    stop: Int[Array, ""]

    @property
    def has_rows(self) -> Bool[Array, ""]:
        return self.first < self.stop

    @property
    def can_move_up(self) -> Bool[Array, ""]:
        return self.has_rows & (2 * self.stop - self.first <= len(self.held.row))

    def replaced(self, working: WorkingSet, wanted: Array) -> "Guess":
        """By the solver's set if that is `wanted`, or else by none."""

        def append(slot: Array, carry: tuple[Held, Array]) -> tuple[Held, Array]:
            each = pick_each(Held.of(working), slot)
            return put_each(*carry, each), carry[1] + (each.scale != 0)

        fits = self.stop + len(working.row) <= len(self.held.row)
        count = extent(working.scale) * (wanted & fits)
        held, stop = lax.fori_loop(jnp.int32(0), count, append, (self.held, self.stop))
        return Guess(held, self.stop, stop)

    def as_start(self, question: Question, warm: WarmStart) -> WarmStart:
        """For the solver, which has `warm` if this set is empty."""
        rows = question.design.shape.hard_rows(question.law, question.mode)

        def restore(each: Held, carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
            whole = WorkingSet(*each[:3], each.scale * rows.row(each.row), each.inverse)
            return put_each(*carry, whole), carry[1] + 1

        current = warm.mode == question.mode
        start = warm.working.kept_if(current & ~self.has_rows), jnp.int32(0)
        working = self.folded(restore, start)[0]
        return WarmStart(working, question.mode, warm.soft and warm.soft.kept_if(current))

    def tried(self, question: Question) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
        """The input that holds this set, and whether it meets the conditions of optimality.

        The plan is built from its multipliers, so it is stationary however worn the inverse is.
        """
        design, law, z, _, mode, _ = question
        rows, free = design.shape.hard_rows(law, mode), question.free_rows()

        def gap(each: Held, values: Float[Array, " rows"]) -> Float[Array, ""]:
            return each.scale * (each.bound(question) - pick(values, each.row))

        def from_multiplier(each: Held, carry: tuple) -> tuple:
            multiplier = jnp.sum(each.inverse * point)
            plan = carry[0] + multiplier * each.scale * rows.row(each.row)
            return plan, carry[1] & (multiplier >= 0)

        def is_tight(each: Held, tight: Array) -> Array:
            margin = feasibility_tolerance(z.dtype) * _entry(design.limits.size, mode, each.row)
            return tight & (jnp.abs(gap(each, values)) <= jnp.abs(each.scale) * margin + error)

        origin = jnp.zeros_like(self.held.inverse[0])
        point = self.folded(lambda each, so_far: so_far + gap(each, free) * each.inverse, origin)
        plan, optimal = self.folded(from_multiplier, (origin, jnp.ones((), bool)))
        values, error = rows.added_to(free, plan), noise(plan)
        optimal = self.folded(is_tight, optimal)
        bounds, limits = question.bounds(), pick_each(design.limits, mode)
        whole = Bounds(limits.lower, limits.upper, bounds.margin * self.has_rows, *bounds[3:])
        optimal &= ~any_of(~(violations(whole, values) <= error)) & (error <= bounds.accuracy)
        return self.input_of(plan, question), optimal

    def input_of(self, plan: Float[Array, " n"], question: Question) -> Float[Array, " m"]:
        u = question.free_input()
        return jnp.where(self.has_rows, question.first_input(plan, u), u)

    def moved_up(self, question: Question) -> "Guess":
        """For the next step, with each row a stage earlier. It is written after this set.

        The first move leaves the plan. Holding it fixed takes one rank-one update of the inverse
        for each input that the set leaves free, and the rest of the inverse is then the new one.
        If the rows that stay are no longer independent, the guess is this set as it is.
        """
        shape, law, mode = question.design.shape, question.law, question.mode
        rows, inputs, width = shape.hard_rows(law, mode), shape.inputs, self.held.inverse.shape[1]
        small = float(jnp.finfo(question.z.dtype).eps) ** 0.5

        def project(each: Held, ways: Float[Array, "m n"]) -> Float[Array, "m n"]:
            return ways - (each.scale * each.inverse[:inputs, None]) * rows.row(each.row)

        def eliminate(index: Array, ways: Float[Array, "m n"]) -> Float[Array, "m n"]:
            way, column = pick(ways, index), lax.dynamic_index_in_dim(ways, index, 1)
            way *= jnp.where(pick(way, index) > small, 1 / pick(way, index), 0)
            return put(ways - column * way, index, way)

        def append(index: Array, carry: tuple) -> tuple:
            held, stop, independent, each = carry  # with `each` here, the update is made in place
            inverse = each.inverse - vecmat(each.inverse[:inputs], ways)
            row = each.row - shape.stage_rows
            independent &= (row < 0) | (jnp.sum(jnp.abs(inverse[:inputs])) < small)
            shrunk = jnp.abs(each.scale) / _entry(law.reciprocal_norm, mode, row)
            inverse = pad_to(shrunk * inverse[inputs:], width)
            new = Held(row, each.scale / shrunk, each.multiplier * shrunk, inverse)
            held = put_each(held, stop, new)
            return held, stop + (row >= 0), independent, pick_each(held, index + 1)

        ways = self.folded(project, jnp.eye(inputs, width, dtype=question.z.dtype))
        ways = lax.fori_loop(jnp.int32(0), jnp.int32(inputs), eliminate, ways)
        carry = self.held, self.stop, jnp.ones((), bool), pick_each(self.held, self.first)
        held, stop, independent, _ = lax.fori_loop(self.first, self.stop, append, carry)
        first = jnp.where(independent, self.stop, self.first)
        return Guess(held, first, jnp.where(independent, stop, self.stop))

    def folded(self, body: Callable[[Held, Any], Any], start: Any) -> Any:
        return lax.fori_loop(
            self.first, self.stop, lambda i, carry: body(pick_each(self.held, i), carry), start
        )


def is_worth_moving_up(working: WorkingSet, shape: Structure) -> Bool[Array, ""]:
    """Not if it reaches the horizon's last stage, as it then mostly gains a row there."""
    furthest = jnp.max(jnp.where(working.used, working.row, 0))
    return furthest < (shape.horizon - 1) * shape.stage_rows


def _entry(table: Any, mode: Array, row: Array) -> Float[Array, ""]:
    return lax.dynamic_slice(table, (mode, row), (1, 1), allow_negative_indices=False)[0, 0]
