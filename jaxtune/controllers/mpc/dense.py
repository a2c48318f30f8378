"""A QP whose matrix `G` has no structure to use, and is kept whole."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.linalg.small import padded_size, pick, vecmat, when


class DenseLayout(NamedTuple):
    """The variables are the moves by stage, and then the slack if the cost has one."""

    horizon: int
    inputs: int
    moves: int
    variables: int
    rows: int
    soft: tuple[int, ...] = ()  # the rows that get a slack each if the QP has no solution
    stage_rows: int = 0

    @property
    def slacks(self) -> int:
        return len(self.soft)

    def hard_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> "DenseRows":
        return DenseRows(pick(parametric.columns, mode), pick(parametric.rows, mode))

    def soft_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> "DenseRows":
        rows = self.dense_rows(parametric, mode, jnp.ones((), bool))
        return DenseRows(rows.T, rows)

    def hard_matrix(self, parametric: ParametricQP, mode: Int[Array, ""]) -> Float[Array, "rows n"]:
        return pick(parametric.rows, mode)

    def dense_rows(
        self, parametric: ParametricQP, mode: Int[Array, ""], soft: Array
    ) -> Float[Array, "rows n"]:
        hard = self.hard_matrix(parametric, mode)
        if not self.slacks:
            return hard
        own = np.zeros((self.rows, padded_size(self.slacks)), bool)
        own[self.soft, np.arange(self.slacks)] = True
        return jnp.hstack([hard, own * (soft * pick(parametric.slack_scale, mode))[:, None]])

    def dense_transpose(self, columns: Float[Array, "variables rows"]) -> Array:
        return columns


class DenseRows(NamedTuple):
    columns: Float[Array, "variables rows"]
    rows: Float[Array, "rows padded"]

    def times(self, point: Float[Array, " padded"]) -> Float[Array, " rows"]:
        return vecmat(point[: len(self.columns)], self.columns)

    def added_to(self, values: Array, point: Float[Array, " padded"]) -> Float[Array, " rows"]:
        return when(jnp.any(point != 0), lambda values: values + self.times(point), values)

    def row(self, index: Int[Array, ""]) -> Float[Array, " padded"]:
        return pick(self.rows, index)
