"""A guess at each step's working set, which is proved optimal before it is used.

At the same step, another plant nearly always has the working set of the controller's nominal run.
And in a regulator's run, a step nearly always has the last step's, shifted by a stage. A few small
products give the plan that holds those rows, and show whether it is optimal. If not, the solver
goes on from that set. A guess therefore changes speed alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtune.base.arrays import Data
from jaxtune.controllers.mpc.parametric_qp import QPLayout
from jaxtune.controllers.mpc.solving import WarmStart
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.linalg.small import any_of, extent, pad_to, pick, pick_each, put, put_each, vecmat
from jaxtune.qp.active_set import feasibility_tolerance, rounding_error, violations
from jaxtune.qp.working_set import WorkingSet


class ActiveRow(NamedTuple):
    """A bound in an active set, as in a `WorkingSet`, whose normal is `scale * G[row]`.

    `scale` is negative at an upper bound. The rows `inverse` of a set make `inverse N' = I`.
    """

    row: Int[Array, "*slots"]
    scale: Float[Array, "*slots"]
    multiplier: Float[Array, "*slots"]
    inverse: Float[Array, "*slots n"]

    @staticmethod
    def of(working: WorkingSet) -> "ActiveRow":
        return ActiveRow(working.row, working.scale, working.multiplier, working.inverse)

    def bound(self, qp: StepQP) -> Float[Array, ""]:
        limits = qp.constraints.limits
        lower, upper = (_entry(side, qp.mode, self.row) for side in (limits.lower, limits.upper))
        return jnp.where(self.scale > 0, lower, upper)


class ActiveSetGuess(NamedTuple):
    """One step's set, which lies in `active` from `first` to `stop`."""

    active: ActiveRow
    first: Int[Array, ""]
    stop: Int[Array, ""]

    @property
    def has_rows(self) -> Bool[Array, ""]:
        return self.first < self.stop

    @property
    def can_shift(self) -> Bool[Array, ""]:
        """Whether `active` has room for a shifted copy after this set."""
        return self.has_rows & (2 * self.stop - self.first <= len(self.active.row))

    def replaced_by(self, working: WorkingSet, wanted: Array) -> "ActiveSetGuess":
        """By the solver's set if that is `wanted`, or else by none."""

        def append(slot: Array, carry: tuple[ActiveRow, Array]) -> tuple[ActiveRow, Array]:
            each = pick_each(ActiveRow.of(working), slot)
            active, stop = carry
            return put_each(active, stop, each), stop + (each.scale != 0)  # an empty slot has 0

        fits = self.stop + len(working.row) <= len(self.active.row)
        count = extent(working.scale) * (wanted & fits)
        active, stop = lax.fori_loop(jnp.int32(0), count, append, (self.active, self.stop))
        return ActiveSetGuess(active, self.stop, stop)

    def as_warm_start(self, qp: StepQP, warm: WarmStart) -> WarmStart:
        """For the solver, which has `warm` if this set is empty."""
        rows = qp.constraints.layout.hard_rows(qp.parametric, qp.mode)

        def restore(each: ActiveRow, carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
            working, slot = carry
            normal = each.scale * rows.row(each.row)
            entry = WorkingSet(each.row, each.scale, each.multiplier, normal, each.inverse)
            return put_each(working, slot, entry), slot + 1

        current = warm.mode == qp.mode
        start = warm.working.kept_if(current & ~self.has_rows), jnp.int32(0)
        working = self.fold_over_rows(restore, start)[0]
        return WarmStart(working, qp.mode, warm.soft and warm.soft.kept_if(current))

    def check_kkt(self, qp: StepQP) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
        """The input that holds this set, and whether it meets the conditions of optimality.

        With the active normals as the rows of `N`, and `gap` their distances from their bounds:

            point       = inverse' gap
            multipliers = inverse point     dual feasibility: none is negative
            plan        = N' multipliers    stationarity, however worn the inverse is
            N plan      = gap               complementarity: each active row is on its bound
            lower <= rows <= upper          primal feasibility
        """
        constraints, parametric, z, mode = qp.constraints, qp.parametric, qp.z, qp.mode
        rows, unconstrained = (
            constraints.layout.hard_rows(parametric, mode),
            qp.unconstrained_rows(),
        )

        def gap(each: ActiveRow, values: Float[Array, " rows"]) -> Float[Array, ""]:
            return each.scale * (each.bound(qp) - pick(values, each.row))

        def from_multiplier(each: ActiveRow, carry: tuple) -> tuple:
            plan, dual_feasible = carry
            multiplier = jnp.sum(each.inverse * point)
            plan += multiplier * each.scale * rows.row(each.row)
            return plan, dual_feasible & (multiplier >= 0)

        def is_tight(each: ActiveRow, tight: Array) -> Array:
            margin = feasibility_tolerance(z.dtype) * _entry(
                constraints.limits.size, mode, each.row
            )
            return tight & (jnp.abs(gap(each, values)) <= jnp.abs(each.scale) * margin + error)

        origin = jnp.zeros_like(self.active.inverse[0])
        point = self.fold_over_rows(
            lambda each, so_far: so_far + gap(each, unconstrained) * each.inverse, origin
        )
        plan, optimal = self.fold_over_rows(from_multiplier, (origin, jnp.ones((), bool)))
        values, error = rows.added_to(unconstrained, plan), rounding_error(plan)
        optimal = self.fold_over_rows(is_tight, optimal)
        bounds, limits = qp.bounds(), pick_each(constraints.limits, mode)
        margin = bounds.margin * self.has_rows
        on_values = bounds._replace(lower=limits.lower, upper=limits.upper, margin=margin)
        optimal &= ~any_of(~(violations(on_values, values) <= error)) & (error <= bounds.accuracy)
        return self.input_of(plan, qp), optimal

    def input_of(self, plan: Float[Array, " n"], qp: StepQP) -> Float[Array, " m"]:
        u = qp.unconstrained_input()
        return jnp.where(self.has_rows, qp.first_input(plan, u), u)

    def shift_one_stage(self, qp: StepQP) -> "ActiveSetGuess":
        """For the next step, with each row a stage earlier. It is written after this set.

        `G` is block Toeplitz. So a row's normal a stage earlier is its own without the first move,
        `w[:m]`, and the rows of the first stage drop out. The inverse follows with no factoring:

            directions = (I - inverse' N)[:m]             along which no active row moves
            directions <- Gauss-Jordan elimination, until directions[:, :m] = I where it can be
            inverse    <- (inverse - inverse[:, :m] directions)[:, m:]

        Each row is then scaled back to a unit normal. If the elimination leaves some first move in
        a row that stays, the rows are no longer independent, and the guess is this set as it is.
        """
        layout, parametric, mode = qp.constraints.layout, qp.parametric, qp.mode
        rows = layout.hard_rows(parametric, mode)
        inputs = layout.inputs
        width = self.active.inverse.shape[1]
        small = float(jnp.finfo(qp.z.dtype).eps) ** 0.5

        def project(each: ActiveRow, directions: Float[Array, "m n"]) -> Float[Array, "m n"]:
            return directions - (each.scale * each.inverse[:inputs, None]) * rows.row(each.row)

        def eliminate(index: Array, directions: Float[Array, "m n"]) -> Float[Array, "m n"]:
            direction = pick(directions, index)
            column = lax.dynamic_index_in_dim(directions, index, 1)
            direction *= jnp.where(pick(direction, index) > small, 1 / pick(direction, index), 0)
            return put(directions - column * direction, index, direction)

        def append(index: Array, carry: tuple) -> tuple:
            active, stop, independent, each = carry  # with `each` here, the update is made in place
            inverse = each.inverse - vecmat(each.inverse[:inputs], directions)
            row = each.row - layout.stage_rows
            independent &= (row < 0) | (jnp.sum(jnp.abs(inverse[:inputs])) < small)
            shrunk = jnp.abs(each.scale) / _entry(parametric.reciprocal_norm, mode, row)
            inverse = pad_to(shrunk * inverse[inputs:], width)
            new = ActiveRow(row, each.scale / shrunk, each.multiplier * shrunk, inverse)
            active = put_each(active, stop, new)
            return active, stop + (row >= 0), independent, pick_each(active, index + 1)

        directions = self.fold_over_rows(project, jnp.eye(inputs, width, dtype=qp.z.dtype))
        directions = lax.fori_loop(jnp.int32(0), jnp.int32(inputs), eliminate, directions)
        carry = self.active, self.stop, jnp.ones((), bool), pick_each(self.active, self.first)
        active, stop, independent, _ = lax.fori_loop(self.first, self.stop, append, carry)
        first = jnp.where(independent, self.stop, self.first)
        return ActiveSetGuess(active, first, jnp.where(independent, stop, self.stop))

    def fold_over_rows(self, body: Callable[[ActiveRow, PyTree], PyTree], start: PyTree) -> PyTree:
        """`body(row, so_far)` for each row of this set in turn."""
        return lax.fori_loop(
            self.first, self.stop, lambda i, carry: body(pick_each(self.active, i), carry), start
        )


def is_worth_shifting(working: WorkingSet, layout: QPLayout) -> Bool[Array, ""]:
    """Not if it reaches the horizon's last stage, as it then mostly gains a row there."""
    furthest = jnp.max(jnp.where(working.used, working.row, 0))
    return furthest < (layout.horizon - 1) * layout.stage_rows


def _entry(table: Float[Data, "modes rows"], mode: Array, row: Array) -> Float[Array, ""]:
    return lax.dynamic_slice(table, (mode, row), (1, 1), allow_negative_indices=False)[0, 0]
