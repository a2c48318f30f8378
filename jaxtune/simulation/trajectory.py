"""A closed-loop run, as users and metrics see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.base.leaves import saved_by_name
from jaxtune.controllers.mpc.solving import SOFTENED, UNCONSTRAINED, UNSOLVED


@saved_by_name
class Trajectory(NamedTuple):
    """A closed-loop run: states `x`, inputs `u` and outputs `y`, in absolute units.

    `reference` is each output's set-point, or its trim. A step is `constrained` if the free plan
    broke a bound, `softened` if the QP as stated had no solution that could be trusted, and
    `unsolved` if no input was found. From there on, a linear MPC's run is NaN. A nonlinear MPC
    goes on with its last plan.
    """

    x: Float[Array, "steps n"]
    u: Float[Array, "steps m"]
    y: Float[Array, "steps p"]
    reference: Float[Array, "steps p"]
    constrained: Bool[Array, " steps"]
    softened: Bool[Array, " steps"]
    unsolved: Bool[Array, " steps"]


def trajectory(
    x: Array, u: Array, y: Array, reference: Array, kind: Int[Array, " steps"]
) -> Trajectory:
    # NaN from a finite state is a solver's failure, such as the Riccati equation's.
    unsolved = (kind == UNSOLVED) | (jnp.isnan(u[:, 0]) & jnp.all(jnp.isfinite(x), axis=1))
    return Trajectory(x, u, y, reference, kind != UNCONSTRAINED, kind == SOFTENED, unsolved)


def set_points(
    references: Float[Array, "steps tracked"], tracked: tuple[int, ...], trim: Float[Data, " p"]
) -> Float[Array, "steps p"]:
    """An output that is not tracked has its trim."""
    columns = [jnp.full(len(references), level) for level in trim]
    for place, output in enumerate(tracked):
        columns[output] = references[:, place]
    return jnp.stack(columns, axis=1)
