"""The QP of one step: the parametric QP at one value of `z`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.mpc.parametric_qp import Law, Limits, Structure
from jaxtune.linalg import Data
from jaxtune.linalg.small import any_of, pick, pick_each, vecmat
from jaxtune.qp.active_set import Bounds, feasibility_tolerance, noise, rounding_tolerance

# The last resort's state is at most this share of the distance at which accuracy is lost.
_NEARER = 1e-2

# By the bits of the type: the worst error of an input that is accepted, as a share of its range.
_ACCURACY = {64: 1e-6, 32: 2e-2}


class Actuators(NamedTuple):
    """The bounds on each input alone, in absolute units."""

    lower: Float[Data, "*modes m"]
    upper: Float[Data, "*modes m"]
    slew: Float[Data, "*modes m"]

    def limited(self, u: Float[Array, " m"], last_u: Array, error: Array) -> Float[Array, " m"]:
        """`u` inside its bounds, and exactly on one that it is within its rounding `error` of."""
        for lower, upper in ((last_u - self.slew, last_u + self.slew), (self.lower, self.upper)):
            near = jnp.minimum(error, (upper - lower) / 4)
            u = jnp.where(u < lower + near, lower, jnp.where(u > upper - near, upper, u))
        return u


class Design(eqx.Module):
    """The MPC's bounds and sizes, which the weights do not change."""

    u_trim: Float[Data, "modes m"]
    limits: Limits
    actuators: Actuators
    shape: Structure = eqx.field(static=True)
    solver: str = eqx.field(static=True)


class Question(NamedTuple):
    """One step's QP, and the way from its plan to the input."""

    design: Design
    law: Law
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    mode: Int[Array, ""]
    known_rows: Float[Array, " rows"] | None = None

    def free_rows(self) -> Float[Array, " rows"]:
        """The bounded signals under the free plan."""
        known = self.known_rows
        return vecmat(self.z, pick(self.law.free, self.mode)) if known is None else known

    def free_input(self) -> Float[Array, " m"]:
        """The optimum where no bound is active."""
        gain = pick(self.law.gain, self.mode)
        return pick(self.design.u_trim, self.mode) - vecmat(self.z[: len(gain)], gain)

    def bounds(self) -> Bounds:
        limits, info = pick_each(self.design.limits, self.mode), jnp.finfo(self.z.dtype)
        free = self.free_rows()
        accuracy = _ACCURACY[info.bits] * pick(self.law.widest_move, self.mode)
        return Bounds(
            lower=limits.lower - free,
            upper=limits.upper - free,
            margin=feasibility_tolerance(self.z.dtype) * limits.size,
            reciprocal_norm=pick(self.law.reciprocal_norm, self.mode),
            accuracy=jnp.minimum(accuracy, info.max),
        )

    def is_doubtful(self) -> Bool[Array, ""]:
        """Whether a bound may be active, by the quickest test that the law has."""
        if self.law.reach is None:
            return excludes_zero(self.bounds())
        return ~(jnp.sum(jnp.abs(self.z) * pick(self.law.reach, self.mode)) < 1)

    def first_input(self, plan: Float[Array, " variables"], free_input: Array) -> Array:
        root = pick(self.law.root, self.mode)
        error = noise(plan) * jnp.sum(jnp.abs(root), axis=0)
        u = free_input + vecmat(plan[: len(root)], root)
        return pick_each(self.design.actuators, self.mode).limited(u, self.last_u, error)

    def softened(self, bounds: Bounds) -> Bounds:
        give = pick(self.law.give, self.mode)
        return bounds._replace(reciprocal_norm=lax.rsqrt(bounds.reciprocal_norm**-2 + give**2))

    def shortened(self, bounds: Bounds, stages: Array) -> tuple[Array, Array, Array]:
        """Bounds on the first `stages` alone, and the free input.

        With no stages, only the first input is bounded, from a nearer state if need be.
        """
        z, stage = self.z, pick(self.design.limits.stage, self.mode)
        free = self.free_rows()
        distance = jnp.max(jnp.where(stage < 0, jnp.abs(free * bounds.reciprocal_norm), 0))
        share = _NEARER * bounds.accuracy / rounding_tolerance(z.dtype) / distance
        share = jnp.where(stages == 0, jnp.minimum(share, 1), 1)
        is_state = jnp.arange(len(z)) < len(z) - len(self.last_u)
        nearer = self._replace(z=z * jnp.where(is_state, share, 1), known_rows=None)
        lower, upper, *_ = nearer.bounds()
        kept = stage < stages
        return (
            jnp.where(kept, lower, -jnp.inf),
            jnp.where(kept, upper, jnp.inf),
            nearer.free_input(),
        )


def excludes_zero(bounds: Bounds) -> Bool[Array, ""]:
    return any_of((bounds.lower > 0) | (bounds.upper < 0))
