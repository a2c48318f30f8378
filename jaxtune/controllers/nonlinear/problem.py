"""The optimal control problem of one sample, in the form of multiple shooting.

Stage `k` has the input `u[k]`, and the state `x[k]` and the outputs `y[k]` that it leads to.

    minimise    sum over k of  output_weight (y[k] - reference)^2 + move_weight (u[k] - u[k-1])^2
                               + input_weight (u[k] - u_target)^2 + price u[k]
                + slack^2
    subject to  x[k] = following(x[k-1], u[k])
                lower <= rows(u[k], u[k] - u[k-1], y[k]) + softening slack <= upper
                u[k] = u[k-1]  where the input is held
"""

from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtune.base.arrays import Data
from jaxtune.estimators.extended import AugmentedModel
from jaxtune.plants.equations.model import Scalars, stacked
from jaxtune.plants.sampled_model import with_slopes


class Plan(NamedTuple):
    x: Float[Array, "horizon n"]
    u: Float[Array, "horizon m"]
    slack: Float[Array, ""]

    def moved(self, step: "Plan", length: Array | float) -> "Plan":
        return jax.tree.map(lambda own, change: own + length * change, self, step)


class Predicted(NamedTuple):
    """What the model makes of each stage of a plan."""

    gap: Float[Array, "horizon n"]  # how far the model's next state is from the plan's
    y: Float[Array, "horizon p"]


class Slopes(NamedTuple):
    """By the state before each stage and its input; and by the state after it."""

    of_next_state: Float[Array, "horizon n n+m"]
    of_outputs: Float[Array, "horizon p n"]


class RowLayout(eqx.Module):
    """The signals that are bounded at each stage, in the order of the rows."""

    E: Float[Data, "s m"]
    inputs: tuple[int, ...] = eqx.field(static=True)
    moves: tuple[int, ...] = eqx.field(static=True)
    outputs: tuple[int, ...] = eqx.field(static=True)  # one with both bounds stands twice
    output_count: int = eqx.field(static=True)

    @property
    def on_inputs(self) -> int:
        return len(self.inputs) + len(self.moves) + len(self.E)

    @property
    def count(self) -> int:
        return self.on_inputs + len(self.outputs)

    def matrices(self) -> tuple[Array, Array, Array]:
        """The rows of a stage, as products with its input, its move and its outputs."""
        inputs = self.E.shape[1]
        u, move, y = np.split(np.eye(2 * inputs + self.output_count), [inputs, 2 * inputs])
        parts = u[list(self.inputs)], move[list(self.moves)], self.E @ u, y[list(self.outputs)]
        by_u, by_move, by_y = jnp.split(jnp.vstack(parts), [inputs, 2 * inputs], axis=1)
        return by_u, by_move, by_y


class Cost(NamedTuple):
    """The weights are those of the signals in their own units."""

    output_weight: Float[Array, "horizon tracked"]
    move_weight: Float[Array, " m"]
    input_weight: Float[Array, " m"]
    reference: Float[Array, "horizon tracked"]
    u_target: Float[Array, "horizon m"]
    price: Float[Array, "horizon m"]


class RowBounds(NamedTuple):
    lower: Float[Array, "horizon rows"]
    upper: Float[Array, "horizon rows"]
    softening: Float[Array, " rows"]
    size: Float[Array, " rows"]  # that tolerances are relative to


class ControlProblem(eqx.Module):
    model: AugmentedModel
    x0: Float[Array, " n"]
    xi: Float[Array, " integrators"]
    last_u: Float[Array, " m"]
    d: Float[Array, "horizon+1 measured_d"]
    cost: Cost
    rows: RowLayout
    bounds: RowBounds
    scale: Float[Array, " n+m"]  # of the states and the inputs
    tracked: tuple[int, ...] = eqx.field(static=True)
    move_stages: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_move(self) -> Bool[np.ndarray, " horizon"]:
        return np.isin(np.arange(len(self.d) - 1), self.move_stages)

    def moves(self, u: Float[Array, "horizon m"]) -> Float[Array, "horizon m"]:
        return u - jnp.concatenate([self.last_u[None], u[:-1]])

    def errors(self, y: Float[Array, "horizon p"]) -> Float[Array, "horizon tracked"]:
        return columns_of([y[:, index] for index in self.tracked], len(y)) - self.cost.reference

    def cost_of(self, plan: Plan, y: Float[Array, "horizon p"]) -> Float[Array, ""]:
        cost = self.cost
        of_inputs = cost.input_weight * (plan.u - cost.u_target) ** 2 + cost.price * plan.u
        of_inputs += cost.move_weight * self.moves(plan.u) ** 2
        return (
            jnp.sum(cost.output_weight * self.errors(y) ** 2) + jnp.sum(of_inputs) + plan.slack**2
        )

    def rows_of(self, u: Array, y: Array) -> Float[Array, "horizon rows"]:
        """Without the slack."""
        signals, matrices = (u, self.moves(u), y), self.rows.matrices()
        used = range(u.shape[1]), self.rows.moves, sorted(set(self.rows.outputs))
        each = zip(signals, matrices, used, strict=True)
        return reduce(jnp.add, [a[:, i, None] * M[:, i] for a, M, indices in each for i in indices])

    def violation(self, plan: Plan, y: Array) -> Float[Array, "horizon rows"]:
        rows = self.rows_of(plan.u, y) + self.bounds.softening * plan.slack
        return jnp.maximum(jnp.maximum(self.bounds.lower - rows, rows - self.bounds.upper), 0)

    def predicted(self, plan: Plan) -> Predicted:
        following = self._following(self._before_each_stage(plan))
        return Predicted(stacked(following) - plan.x, stacked(self._outputs(tuple(plan.x.T))))

    def linearised(self, plan: Plan) -> tuple[Predicted, Slopes]:
        following, of_next_state = with_slopes(self._following, self._before_each_stage(plan))
        y, of_outputs = with_slopes(self._outputs, tuple(plan.x.T))
        slopes = (jnp.stack(each).transpose(2, 0, 1) for each in (of_next_state, of_outputs))
        return Predicted(stacked(following) - plan.x, stacked(y)), Slopes(*slopes)

    def _before_each_stage(self, plan: Plan) -> Scalars:
        return *jnp.concatenate([self.x0[None], plan.x[:-1]]).T, *plan.u.T

    def _following(self, point: Scalars) -> Scalars:
        x, u, xi = point[: len(self.x0)], point[len(self.x0) :], tuple(self.xi)
        return jax.vmap(self.model.following, (0, None, 0, 0))(x, xi, u, tuple(self.d[:-1].T))

    def _outputs(self, x: Scalars) -> Scalars:
        return jax.vmap(self.model.outputs, (0, None, 0))(x, tuple(self.xi), tuple(self.d[1:].T))


def columns_of(signals: list[Array], stages: int) -> Float[Array, "stages k"]:
    return jnp.stack(signals, axis=1) if signals else jnp.zeros((stages, 0))
