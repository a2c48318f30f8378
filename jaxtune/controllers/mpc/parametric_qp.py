"""The least-distance problem that both forms of MPC solve at each step.

A form gathers what it knows in a vector `z`, which ends with the last input. The plan is written so
that its cost is `|w|^2`. The input is then `u_trim - z @ gain + w[:m] @ root`, and the bounded
signals over the horizon are the rows `z @ free + G w`.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg import Data
from jaxtune.qp.active_set import Rows


class Limits(NamedTuple):
    """The bounds on the rows, as deviations from the trim; a leading axis is the mode."""

    lower: Float[Data, "*modes rows"]
    upper: Float[Data, "*modes rows"]
    size: Float[Data, "*modes rows"]  # the magnitude that tolerances are relative to
    stage: Int[Data, "*modes rows"]  # -1 for the hard bounds on the first input


class Law(NamedTuple):
    """All that a control step needs of one controller; a leading axis is the mode."""

    gain: Float[Array, "*modes z m"]  # for the first entries of z
    root: Float[Array, "*modes m m"]
    free: Float[Array, "*modes z rows"]
    columns: Float[Array, "*modes a b"]  # G, laid out by its form for products
    rows: Float[Array, "*modes c d"]  # and for taking rows
    reciprocal_norm: Float[Array, "*modes rows"]
    give: Float[Array, "*modes rows"]  # how far a unit of slack moves a row that is softened
    reach: Float[Array, "*modes z"] | None  # no bound is active while reach @ |z| < 1
    widest_move: Float[Array, "*modes"]  # the largest first move, in `w`, that the bounds allow


class HardRows(Rows, Protocol):
    def added_to(self, values: Array, point: Float[Array, " n"]) -> Float[Array, " rows"]:
        """`values + G point`, in a loop, so that XLA does not compute `values` again."""


class Structure(Protocol):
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

    def hard_rows(self, law: Law, mode: Int[Array, ""]) -> HardRows: ...
    def soft_rows(self, law: Law, mode: Int[Array, ""]) -> Rows: ...
    def dense_rows(
        self, law: Law, mode: Int[Array, ""], soft: Bool[Array, ""]
    ) -> Float[Array, "rows n"]: ...  # the soft rows, whose slacks do nothing unless `soft`
    def dense_transpose(self, columns: Float[Array, "a b"]) -> Float[Array, "variables rows"]: ...


def widest_move(limits: Limits, norm_squared: Float[Array, " rows"]) -> Float[Array, ""]:
    levels = lax.stop_gradient(jnp.abs(jnp.stack([limits.lower, limits.upper])))
    moves = jnp.min(jnp.where(levels > 0, levels, jnp.inf), axis=0) / jnp.sqrt(norm_squared)
    move = jnp.max(jnp.where(jnp.isfinite(moves) & (limits.stage < 0), moves, 0), initial=0)
    return jnp.where(move > 0, move, jnp.inf)
