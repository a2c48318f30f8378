"""The MPC for one choice of weights, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.base.arrays import is_traced
from jaxtune.controllers.interface import Start, StepStatus
from jaxtune.controllers.moving_bounds import plausible_size
from jaxtune.controllers.mpc.controller import PreparedMPC
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.weights import Weights
from jaxtune.controllers.wiring import as_signal
from jaxtune.errors import InputError, SimulationError, whole_number
from jaxtune.estimators.interface import Observation
from jaxtune.linalg.riccati import REQUIREMENTS
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.signals import SignalReader
from jaxtune.runtime.stepping import Stepper

_factor = eqx.filter_jit(Regulator.factored)


class TunedMPC:
    """`mpc(x, last_u, mode)` gives the next input, in absolute units.

    `Q`, `R`, `P` and `K` have one matrix for each mode. While no bound is active, the input is
    `u_trim - K (x - x_trim)`. On plain arrays a call works in float64, raises if no input exists,
    and sets `status` and `softened`. Unless it is `strict`, it holds the last input within its
    bounds in place of raising. Under `jit`, `vmap` or `grad` it follows the caller's precision, and
    gives NaN where it would raise.
    """

    def __init__(
        self,
        definition: RegulatorDefinition,
        kernel: ClosedLoopKernel,
        weights: Weights,
        strict: bool = True,
    ) -> None:
        self._largest_x, self._largest_u = largest_signals(definition)
        regulator = kernel.controller
        assert isinstance(regulator, Regulator)
        constraints = regulator.constraints
        with jax.core.eval_context(), jax.enable_x64():
            weights = kernel.full_weights(weights)
            self._parametric, terminal = jax.device_get(_factor(regulator, weights))
        self._stepper = Stepper(regulator, PreparedMPC(self._parametric, None))
        self._actuators = constraints.actuators
        self.x_trim = np.array(regulator.estimator.x_trim)
        self.u_trim = np.array(constraints.u_trim)
        self.Q, self.R, self.P, self.K = (
            np.broadcast_to(np.asarray(a), (len(self.x_trim), *a.shape[1:])).copy()
            for a in (*weights, terminal, self._parametric.gain.mT)
        )
        unusable = np.isnan(self.K).any(axis=(1, 2))
        if unusable.any():
            raise InputError(
                f"These weights give no stabilising Riccati solution in mode {unusable.argmax()}. "
                + REQUIREMENTS
            )
        self.strict, self.status, self.softened = strict, StepStatus.FINE, False
        self._last_u: Any = np.array(kernel.scenarios[0].u0)  # for when the one given is bad

    def __call__(
        self, x: Float[ArrayLike, " n"], last_u: Float[ArrayLike, " m"], mode: Any = 0
    ) -> Any:
        if not is_traced(x, last_u, mode):
            return self._step(x, last_u, mode)
        regulator, prepared = self._stepper.controller, self._stepper.prepared
        x = as_signal("x", x, self.x_trim.shape[1])
        state = regulator.init(prepared, Start(x, last_u))
        u = regulator.step(prepared, state, Observation(x, last_u, mode=mode))[1].u
        return jnp.where((mode >= 0) & (mode < len(self.K)), u, jnp.nan)

    def _step(self, x: Any, last_u: Any, mode: Any) -> Float[np.ndarray, " m"]:
        modes, inputs, states = self.K.shape
        read = SignalReader(self.strict)
        x = read.sensors("x", x, states)
        last_u = read.rows("last_u", last_u, inputs, 0, 1)[0]
        last_u = read.or_last("last_u", last_u, self._last_u, self._largest_u)
        index = np.array(whole_number("mode", mode, 0, modes - 1), np.int32)
        is_missing = not read.is_good("x", x, self._largest_x)
        seen = Observation(np.zeros_like(x) if is_missing else x, last_u, mode=index)
        move = self._stepper({}, seen._replace(missing=np.array(is_missing)))[1]
        is_solved = bool(move.status != StepStatus.NO_SOLUTION)
        if self.strict and not is_solved:
            raise SimulationError(
                f"No input was found in mode {mode}, even with the state bounds softened. "
                "Check that last_u is within one slew of the input bounds."
            )
        lower, upper = self._actuators.lower[index], self._actuators.upper[index]
        self._last_u = np.clip(move.u if is_solved else last_u, lower, upper)
        self.softened = bool(move.status == StepStatus.SOFTENED)
        self.status = read.status(self.softened, is_solved)
        return self._last_u.copy()


def largest_signals(d: RegulatorDefinition) -> tuple[np.ndarray, np.ndarray]:
    """The largest state and input that are plausible, in any mode."""
    x, u = (np.abs(trims).max(axis=0) for trims in (d.x_trim, d.u_trim))
    return plausible_size(x, d.x_scale), plausible_size(u, d.u_scale)


def parametric_qp_of(mpc: TunedMPC) -> ParametricQP:
    return mpc._parametric
