"""PID loops in the positional form of Astrom and Hagglund, each from one output to one input.

In deviations from the trim, with `b` the set-point weight and `N` the derivative's filter:

    D = (td D - kp td N (y - last y)) / (td + N dt)
    v = kp (b r - y) + I + D
    u = v, within its bounds
    I = I + (dt / ti) (kp (r - y) + u - v)

The last term unwinds the integral while the input is on a bound.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.controllers.interface import Controller, LinearController, Move, Start, linearised
from jaxtune.controllers.mpc.solving import CONSTRAINED, UNCONSTRAINED
from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.search_space import logarithmic_parametrisation
from jaxtune.controllers.weights import PIDGains
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation
from jaxtune.linalg import Data
from jaxtune.linalg.small import vecmat


class Coefficients(NamedTuple):
    """Of the equations above, for each loop."""

    kp: Float[Array, " loops"]
    b: Float[Array, " loops"]
    reset: Float[Array, " loops"]  # dt / ti
    decay: Float[Array, " loops"]  # td / (td + N dt)
    kick: Float[Array, " loops"]  # kp N decay


class PIDState(NamedTuple):
    integral: Float[Array, " loops"]
    derivative: Float[Array, " loops"]
    last_y: Float[Array, " loops"]


class PIDController(Controller):
    """The matrices of zeros and ones take signals to the loops, and back."""

    of_measurements: Float[Data, "measurements loops"]
    of_references: Float[Data, "loops loops"]
    to_inputs: Float[Data, "loops m"]
    y_trim: Float[Data, " loops"]
    u_trim: Float[Data, " m"]
    actuators: Actuators  # whose `shift` acts on the known signals
    derivative_filter: Float[Data, " loops"]
    dt: Float[Data, ""]

    def complete(self, parameters: Any) -> PIDGains:
        if isinstance(parameters, Mapping) and {"kp", "ti"} <= set(parameters) <= {
            *PIDGains._fields
        }:
            parameters = PIDGains(**parameters)
        if not isinstance(parameters, tuple) or len(parameters) != len(PIDGains._fields):
            raise InputError(
                f"gains must be a jaxtune.pid.PIDGains, not {type(parameters).__name__}."
            )
        loops, arrays = len(self.y_trim), [jnp.asarray(part, float) for part in parameters]
        for name, array in zip(PIDGains._fields, arrays, strict=True):
            if array.shape not in ((), (1,), (loops,)):
                raise InputError(
                    f"gains.{name} has shape {array.shape}. Give one number or {loops}."
                )
        return PIDGains._make(jnp.broadcast_to(array, loops) for array in arrays)

    def parametrisation(self, start: PIDGains) -> tuple[PIDGains, Callable]:
        return logarithmic_parametrisation(self.complete(start))

    def prepare(self, parameters: PIDGains) -> Coefficients:
        kp, ti, td, b = self.complete(parameters)
        kp = jnp.where((ti >= 0) & (td >= 0), kp, jnp.nan)
        reset = jnp.where(ti > 0, self.dt / jnp.where(ti > 0, ti, 1), 0)
        decay = td / (td + self.derivative_filter * self.dt)
        return Coefficients(kp, b, reset, decay, kp * self.derivative_filter * decay)

    def init(self, prepared: Coefficients, start: Start) -> PIDState:
        """An integral starts at the input that was acting, and the derivative has no first kick."""
        held = self._of_inputs(start.u - self.u_trim)
        integral = jnp.where(prepared.reset > 0, held, 0)
        return PIDState(integral, jnp.zeros_like(integral), self._of_measurements(start.y))

    def step(
        self, prepared: Coefficients, state: PIDState, observation: Observation
    ) -> tuple[PIDState, Move]:
        actuators, last_u = self.actuators, observation.last_u
        if actuators.shift is not None:
            actuators = actuators.at(jnp.concatenate(observation.known))

        def within_bounds(v: Array) -> Array:
            v = jnp.clip(v, last_u + actuators.slew_min, last_u + actuators.slew_max)
            return jnp.clip(v, actuators.lower, actuators.upper)

        return self._step(prepared, within_bounds, state, observation)

    def linearise(self, prepared: Coefficients, point: Observation) -> LinearController:
        """While no bound is active."""
        state = self.init(prepared, Start(point.y, point.last_u))
        return linearised(partial(self._step, prepared, lambda v: v), state, point)

    def _step(
        self, prepared: Coefficients, limited: Callable, state: PIDState, observation: Observation
    ) -> tuple[PIDState, Move]:
        kp, b, reset, decay, kick = prepared
        y = self._of_measurements(observation.y)
        r = vecmat(observation.reference, jnp.asarray(self.of_references)) - self.y_trim
        derivative = decay * state.derivative - kick * (y - state.last_y)
        change = kp * (b * r - y) + state.integral + derivative
        v = self.u_trim + vecmat(change, jnp.asarray(self.to_inputs))
        u = limited(v)
        integral = state.integral + reset * (kp * (r - y) + self._of_inputs(u - v))
        kind = jnp.where(jnp.any(u != v), CONSTRAINED, UNCONSTRAINED)
        return PIDState(integral, derivative, y), Move(u, kind)

    def _of_measurements(self, y: Float[Array, " measurements"]) -> Float[Array, " loops"]:
        return vecmat(y, jnp.asarray(self.of_measurements)) - self.y_trim

    def _of_inputs(self, u: Float[Data, " m"]) -> Float[Array, " loops"]:
        return vecmat(jnp.asarray(u), jnp.asarray(self.to_inputs).T)
