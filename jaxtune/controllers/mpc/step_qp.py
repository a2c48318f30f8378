"""The QP of one step: the parametric QP at one value of `z`."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.controllers.mpc.parametric_qp import Limits, ParametricQP, QPLayout
from jaxtune.linalg.small import any_of, pick, pick_each, vecmat
from jaxtune.qp.active_set import Bounds, feasibility_tolerance, rounding_error, rounding_tolerance

# The last resort's state is at most this share of the distance at which accuracy is lost.
NEARER = 1e-2

# By the bits of the type: the worst error of an input that is accepted, as a share of its range.
ACCURACY = {64: 1e-6, 32: 2e-2}


class Actuators(NamedTuple):
    """The bounds on each input alone, in absolute units."""

    lower: Float[Data, "*modes m"]
    upper: Float[Data, "*modes m"]
    slew_min: Float[Data, "*modes m"]
    slew_max: Float[Data, "*modes m"]
    # Where bounds change in time, `z @ shift` is added to the lower and then the upper ones.
    shift: Float[Data, "*modes z 2m"] | None = None

    def at(self, z: Float[Array, " z"]) -> "Actuators":
        if self.shift is None:
            return self
        below, above = jnp.split(vecmat(z, jnp.asarray(self.shift)), 2)
        return self._replace(lower=self.lower + below, upper=self.upper + above)

    def limited(self, u: Float[Array, " m"], last_u: Array, error: Array) -> Float[Array, " m"]:
        """`u` inside its bounds, and exactly on one that it is within its rounding `error` of."""
        reachable = last_u + self.slew_min, last_u + self.slew_max
        for lower, upper in (reachable, (self.lower, self.upper)):
            near = jnp.minimum(error, (upper - lower) / 4)
            u = jnp.where(u < lower + near, lower, jnp.where(u > upper - near, upper, u))
        return u


class Constraints(eqx.Module):
    """The MPC's bounds and sizes, which the weights do not change."""

    u_trim: Float[Data, "modes m"]
    limits: Limits
    actuators: Actuators
    layout: QPLayout = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    @property
    def uses_active_sets(self) -> bool:
        return self.layout.rows > 0 and self.solver == "active-set"


class StepQP(NamedTuple):
    """One step's QP, and the way from its plan to the input."""

    constraints: Constraints
    parametric: ParametricQP
    z: Float[Array, " z"]
    last_u: Float[Array, " m"]
    mode: Int[Array, ""]
    known_rows: Float[Array, " rows"] | None = None  # `unconstrained_rows`, if already computed

    def unconstrained_rows(self) -> Float[Array, " rows"]:
        """The bounded signals under the unconstrained plan."""
        known = self.known_rows
        return (
            vecmat(self.z, pick(self.parametric.unconstrained_response, self.mode))
            if known is None
            else known
        )

    def unconstrained_input(self) -> Float[Array, " m"]:
        """The optimum where no bound is active."""
        gain = pick(self.parametric.gain, self.mode)
        return pick(self.constraints.u_trim, self.mode) - vecmat(self.z[: len(gain)], gain)

    def bounds(self) -> Bounds:
        """On `G w`."""
        limits, info = pick_each(self.constraints.limits, self.mode), jnp.finfo(self.z.dtype)
        unconstrained = self.unconstrained_rows()
        accuracy = ACCURACY[info.bits] * pick(self.parametric.widest_move, self.mode)
        return Bounds(
            lower=limits.lower - unconstrained,
            upper=limits.upper - unconstrained,
            margin=feasibility_tolerance(self.z.dtype) * limits.size,
            reciprocal_norm=pick(self.parametric.reciprocal_norm, self.mode),
            accuracy=jnp.minimum(accuracy, info.max),
        )

    def may_be_constrained(self) -> Bool[Array, ""]:
        """Whether a bound may be active, by the quickest test that the form has."""
        if self.parametric.validity_weights is None:
            return excludes_zero(self.bounds())
        return ~(jnp.sum(jnp.abs(self.z) * pick(self.parametric.validity_weights, self.mode)) < 1)

    def first_input(self, plan: Float[Array, " variables"], unconstrained_input: Array) -> Array:
        """`unconstrained_input + w[:m] @ input_scaling`, exactly within the actuators' bounds."""
        input_scaling = pick(self.parametric.input_scaling, self.mode)
        error = rounding_error(plan) * jnp.sum(jnp.abs(input_scaling), axis=0)
        u = unconstrained_input + vecmat(plan[: len(input_scaling)], input_scaling)
        actuators = pick_each(self.constraints.actuators, self.mode).at(self.z)
        return actuators.limited(u, self.last_u, error)

    def within_bounds(self, u: Float[Array, " m"]) -> Float[Array, " m"]:
        actuators = pick_each(self.constraints.actuators, self.mode).at(self.z)
        return jnp.clip(u, actuators.lower, actuators.upper)

    def softened(self, bounds: Bounds) -> Bounds:
        """A slack adds an entry to its row of `G`, and so to that row's norm."""
        slack_scale = pick(self.parametric.slack_scale, self.mode)
        return bounds._replace(
            reciprocal_norm=lax.rsqrt(bounds.reciprocal_norm**-2 + slack_scale**2)
        )

    def shortened(self, bounds: Bounds, stages: Array) -> tuple[Array, Array, Array]:
        """Bounds on the first `stages` alone, and the unconstrained input.

        With no stages, only the first input is bounded, from a nearer state if need be.
        """
        z, stage = self.z, pick(self.constraints.limits.stage, self.mode)
        unconstrained = self.unconstrained_rows()
        distance = jnp.max(jnp.where(stage < 0, jnp.abs(unconstrained * bounds.reciprocal_norm), 0))
        share = NEARER * bounds.accuracy / rounding_tolerance(z.dtype) / distance
        share = jnp.where(stages == 0, jnp.minimum(share, 1), 1)
        is_state = jnp.arange(len(z)) < len(z) - len(self.last_u)
        if (shift := self.constraints.actuators.shift) is not None:
            is_state &= ~jnp.any(shift != 0, axis=(0, 2))
        nearer = self._replace(z=z * jnp.where(is_state, share, 1), known_rows=None)
        moved = nearer.bounds()
        kept = stage < stages
        return (
            jnp.where(kept, moved.lower, -jnp.inf),
            jnp.where(kept, moved.upper, jnp.inf),
            nearer.unconstrained_input(),
        )


def excludes_zero(bounds: Bounds) -> Bool[Array, ""]:
    """Whether the unconstrained optimum, `w = 0`, breaks a bound."""
    return any_of((bounds.lower > 0) | (bounds.upper < 0))
