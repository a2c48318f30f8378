"""PID loops in the positional form of Astrom and Hagglund, each from one output to one input.

In deviations from the trim, with `b` the set-point weight and `N` the derivative's filter:

    D = (td D - kp td N (y - last y)) / (td + N dt)
    v = kp (b r - y) + I + D
    u = v, within its bounds
    I = I + (dt / ti) kp (r - y) + min(dt / ti, 1) (u - v)

The last term unwinds the integral while the input is on a bound. With a gain above 1 it would
overshoot, and above 2 it would be unstable.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.controllers.interface import (
    Controller,
    LinearController,
    Move,
    Start,
    StepStatus,
    linearised,
)
from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.pid.definition import define, fields_of, signals_for
from jaxtune.controllers.search_space import logarithmic_parametrisation
from jaxtune.controllers.weights import PIDGains
from jaxtune.controllers.wiring import Wiring
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation
from jaxtune.linalg.small import jitted, vecmat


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
    u: Any = None  # the input that it gave


class PID(Controller):
    """PID loops with anti-windup, sampled every `dt`. Its parameters are `PIDGains`.

    Any array may be a tracer. The keywords are those of [pid]:

    - `loops`: Pairs of the index of a measurement, and that of its input. By default there is one.
    - `derivative_filter`: The derivative's greatest gain, as a multiple of `kp`.
    - `u_min`, `u_max`, `slew`, `slew_min`, `slew_max`: Bounds on the input, and on its change.
    - `u_trim`, `y_trim`: The operating point.
    """

    wiring: Wiring
    # These matrices of zeros and ones take signals to the loops, and back.
    of_measurements: Float[Data, "measurements loops"]
    of_references: Float[Data, "loops loops"]
    to_inputs: Float[Data, "loops m"]
    y_trim: Float[Data, " loops"]
    u_trim: Float[Data, " m"]
    actuators: Actuators  # whose `shift` acts on the known signals
    derivative_filter: Float[Data, " loops"]
    dt: Float[Data, ""]

    def __init__(
        self,
        dt: Any,
        *,
        loops: Any = None,
        derivative_filter: Any = 10.0,
        u_min: Any = None,
        u_max: Any = None,
        slew: Any = None,
        slew_min: Any = None,
        slew_max: Any = None,
        u_trim: Any = 0.0,
        y_trim: Any = 0.0,
    ) -> None:
        given = dict(locals())
        for name, value in fields_of(define(given, signals_for(given)), ()).items():
            setattr(self, name, value)

    def complete(self, parameters: Any) -> PIDGains:
        """With a value for each loop."""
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
        """The coefficients of the difference equations."""
        kp, ti, td, b = self.complete(parameters)
        kp = jnp.where((ti >= 0) & (td >= 0), kp, jnp.nan)
        reset = jnp.where(ti > 0, self.dt / jnp.where(ti > 0, ti, 1), 0)
        decay = td / (td + self.derivative_filter * self.dt)
        return Coefficients(kp, b, reset, decay, kp * self.derivative_filter * decay)

    def init(self, prepared: Coefficients, start: Start) -> PIDState:
        """At rest on its set-point, a loop with an integral keeps the input that was acting."""
        state = self.at_rest(prepared, start)
        return state._replace(integral=jnp.where(prepared.reset > 0, state.integral, 0))

    def at_rest(self, prepared: Coefficients, start: Start) -> PIDState:
        """The state for a bumpless start. A loop with no integral gets a bias."""
        if not isinstance(prepared, Coefficients):
            raise InputError("init takes what prepare(gains) returns, and not the gains.")
        (kp, b, *_), (y, u, _) = prepared, self.wiring.checked_start(start)
        y, held = self._of_measurements(y), self._of_inputs(u - self.u_trim)
        return PIDState(held + kp * (1 - b) * y, jnp.zeros_like(y), y, jnp.asarray(u))

    @jitted
    def step(
        self, prepared: Coefficients, state: PIDState, observation: Observation
    ) -> tuple[PIDState, Move]:
        """The next state, and the input. A loop whose measurement is missing holds its input."""
        seen, actuators = self.wiring.completed(observation), self.actuators
        if actuators.shift is not None:
            actuators = actuators.at(jnp.concatenate(seen.known))

        def within_bounds(v: Array) -> Array:
            v = jnp.clip(v, seen.last_u + actuators.slew_min, seen.last_u + actuators.slew_max)
            return jnp.clip(v, actuators.lower, actuators.upper)

        # The integral also unwinds where another input acted than the one that was given.
        unwinding = jnp.minimum(prepared.reset, 1) * self._of_inputs(seen.last_u - state.u)
        before = state._replace(integral=state.integral + unwinding, u=None)
        y = seen.y if seen.missing is None else jnp.where(seen.missing, 0, seen.y)
        state, (u, _, constrained, _) = self._step(
            prepared, within_bounds, before, seen._replace(y=y)
        )
        status = jnp.where(jnp.all(jnp.isfinite(u)), StepStatus.FINE, StepStatus.NO_SOLUTION)
        is_bad = ~jnp.all(jnp.isfinite(y))
        if seen.missing is not None:
            waits = vecmat(seen.missing * 1.0, jnp.asarray(self.of_measurements)) > 0
            state = jax.tree.map(partial(jnp.where, waits), before, state)
            holds = (vecmat(waits * 1.0, jnp.asarray(self.to_inputs)) > 0) | jnp.all(waits)
            u, is_bad = jnp.where(holds, within_bounds(seen.last_u), u), is_bad | jnp.any(waits)
        status = jnp.where(is_bad, StepStatus.BAD_MEASUREMENT, status).astype(jnp.int32)
        return state._replace(u=u), Move(u, status, constrained)

    def linearise(self, prepared: Coefficients, point: Observation) -> LinearController:
        """While no bound is active."""
        state = self.init(prepared, Start(point.y, point.last_u))._replace(u=None)
        unbounded = partial(self._step, prepared, lambda v: v)
        return linearised(unbounded, state, self.wiring.completed(point))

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
        unwinding = self._of_inputs(u - v) / jnp.maximum(reset, 1)
        integral = state.integral + reset * (kp * (r - y) + unwinding)
        return PIDState(integral, derivative, y), Move(u, constrained=jnp.any(u != v))

    def _of_measurements(self, y: Float[Array, " measurements"]) -> Float[Array, " loops"]:
        return vecmat(y, jnp.asarray(self.of_measurements)) - self.y_trim

    def _of_inputs(self, u: Float[Data, " m"]) -> Float[Array, " loops"]:
        return vecmat(jnp.asarray(u), jnp.asarray(self.to_inputs).T)
