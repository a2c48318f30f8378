"""A closed-loop run, as users and metrics see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.solving import SOFTENED, UNCONSTRAINED, UNSOLVED


class Trajectory(NamedTuple):
    """A closed-loop run: states `x`, inputs `u` and outputs `y`, in absolute units.

    `reference` is each output's set-point, or its trim. A step is `constrained` if the free plan
    broke a bound, `softened` if the QP as stated had no solution that could be trusted, and
    `unsolved` if no input was found. From there on, the run is NaN.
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
