"""The parametric QP that both forms of MPC solve at each step.

Its parameter `z` holds all that the controller knows: see `estimators/interface.py`. The planned
moves are written in variables `w` in which the MPC's cost is `|w|^2` plus a constant. That leaves a
least-distance problem, whose rows are the bounded signals over the horizon:

    minimise    |w|^2
    subject to  lower <= z @ unconstrained_response + G w <= upper

    u = u_trim - z @ gain + w[:m] @ input_scaling

So `w = 0` is the unconstrained optimum. Matrices are stored transposed, as `z @ M` vectorises best.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.qp.active_set import Rows


class Limits(NamedTuple):
    """The bounds on the rows, as deviations from the trim; a leading axis is the mode."""

    lower: Float[Data, "*modes rows"]
    upper: Float[Data, "*modes rows"]
    size: Float[Data, "*modes rows"]  # the magnitude that tolerances are relative to
    stage: Int[Data, "*modes rows"]  # -1 for the hard bounds on the first input


class ParametricQP(NamedTuple):
    """The matrices of the QP for one choice of weights; a leading axis is the mode."""

    gain: Float[Array, "*modes z m"]  # it may stop short of the last entries of z
    input_scaling: Float[Array, "*modes m m"]
    unconstrained_response: Float[Array, "*modes z rows"]
    columns: Float[Array, "*modes a b"]  # G, as its `QPLayout` keeps it for products
    rows: Float[Array, "*modes c d"]  # and for taking rows
    reciprocal_norm: Float[Array, "*modes rows"]  # of each row of G
    slack_scale: Float[Array, "*modes rows"]  # how far a unit of slack moves a softened row
    # No bound is active while `validity_weights @ |z| < 1`. None if the form has no such test.
    validity_weights: Float[Array, "*modes z"] | None
    widest_move: Float[Array, "*modes"]  # the largest first move, in `w`, that the bounds allow


class HardRows(Rows, Protocol):
    def added_to(self, values: Array, point: Float[Array, " n"]) -> Float[Array, " rows"]:
        """`values + G point`, in a loop, so that XLA does not compute `values` again."""


class QPLayout(Protocol):
    """The static sizes of a form's QP, and how it lays out `G`."""

    @property
    def horizon(self) -> int: ...
    @property
    def inputs(self) -> int: ...
    @property
    def variables(self) -> int: ...
    @property
    def slacks(self) -> int: ...  # the variables that softening adds
    @property
    def rows(self) -> int: ...
    @property
    def stage_rows(self) -> int: ...  # where each stage's rows are the last one's, delayed; or 0

    def hard_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> HardRows: ...
    def soft_rows(self, parametric: ParametricQP, mode: Int[Array, ""]) -> Rows: ...
    def hard_matrix(
        self, parametric: ParametricQP, mode: Int[Array, ""]
    ) -> Float[Array, "rows n"]: ...
    def dense_rows(
        self, parametric: ParametricQP, mode: Int[Array, ""], soft: Bool[Array, ""]
    ) -> Float[Array, "rows n"]: ...  # the soft rows, whose slacks do nothing unless `soft`
    def dense_transpose(self, columns: Float[Array, "a b"]) -> Float[Array, "variables rows"]: ...


def widest_move(limits: Limits, norm_squared: Float[Array, " rows"]) -> Float[Array, ""]:
    levels = lax.stop_gradient(jnp.abs(jnp.stack([limits.lower, limits.upper])))
    moves = jnp.min(jnp.where(levels > 0, levels, jnp.inf), axis=0) / jnp.sqrt(norm_squared)
    move = jnp.max(jnp.where(jnp.isfinite(moves) & (limits.stage < 0), moves, 0), initial=0)
    return jnp.where(move > 0, move, jnp.inf)
