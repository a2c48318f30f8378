"""The MPC for one choice of weights, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.sensitivity import input_gain
from jaxtune.controllers.mpc.solving import SOFTENED, StepSolution, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.controllers.regulator.controller import Regulator
from jaxtune.controllers.weights import Weights
from jaxtune.errors import InputError, SimulationError, whole_number
from jaxtune.linalg.riccati import REQUIREMENTS
from jaxtune.linalg.small import matvec
from jaxtune.mpc.kernel import MPCKernel
from jaxtune.mpc.running import SignalReader, StepStatus

_factor = eqx.filter_jit(Regulator.factored)


@eqx.filter_jit
def _move(
    constraints: Constraints,
    parametric: ParametricQP,
    dx: Any,
    last_u: Any,
    mode: Any,
    *,
    keep: bool = False,
) -> StepSolution:
    z = jnp.concatenate([dx, last_u - constraints.u_trim[mode]])
    return solve_step(
        StepQP(constraints, parametric, z, last_u, mode),
        WarmStart.cold(constraints),
        with_sensitivity=keep,
    )[1]


def _differentiable_input(
    constraints: Constraints, parametric: ParametricQP, x: Array, last_u: Array, mode: Array
) -> Array:
    @jax.custom_jvp
    def next_input(x: Array, last_u: Array, mode: Array) -> Array:
        return _move(constraints, parametric, x, last_u, mode).u

    @next_input.defjvp
    def with_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        solution = _move(constraints, parametric, *primals, keep=True)
        assert solution.sensitivity is not None
        local = jax.tree.map(lambda table: jnp.asarray(table)[primals[2]], parametric)
        return solution.u, matvec(
            input_gain(local, solution.sensitivity.dw_dbounds), jnp.concatenate(tangents[:2])
        )

    return next_input(x, last_u, mode)


class TunedMPC:
    """`mpc(x, last_u, mode)` gives the next input, in absolute units.

    `Q`, `R`, `P` and `K` have one matrix for each mode. While no bound is active, the input is
    `u_trim - K (x - x_trim)`. On plain arrays a call works in float64, raises if no input exists,
    and sets `status` and `softened`. Unless it is `strict`, it holds the last input within its
    bounds in place of raising. Under `jit`, `vmap` or `grad` it follows the caller's precision, and
    gives NaN where it would raise.
    """

    def __init__(self, kernel: MPCKernel, weights: Weights, strict: bool = True) -> None:
        regulator = kernel.controller
        assert isinstance(regulator, Regulator)
        self._constraints = constraints = regulator.constraints
        with jax.core.eval_context(), jax.enable_x64():
            weights = kernel.full_weights(weights)
            self._parametric, terminal = jax.device_get(_factor(regulator, weights))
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
        if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((x, last_u, mode))):
            x, last_u = jnp.asarray(x, float), jnp.asarray(last_u, float)
            if x.size != self.x_trim.shape[1]:
                raise InputError(f"x has shape {x.shape}. Give {self.x_trim.shape[1]} states.")
            dx, local = x - jnp.asarray(self.x_trim)[mode], jnp.asarray(mode, jnp.int32)
            u = _differentiable_input(self._constraints, self._parametric, dx, last_u, local)
            return jnp.where((mode >= 0) & (mode < len(self.K)), u, jnp.nan)
        return self._step(x, last_u, mode)

    def _step(self, x: Any, last_u: Any, mode: Any) -> Float[np.ndarray, " m"]:
        modes, inputs, states = self.K.shape
        read, limit = SignalReader(self.strict), np.finfo(float).max
        x = read.sensors("x", x, states)
        last_u = read.or_last(read.rows("last_u", last_u, inputs, 0, 1)[0], self._last_u, limit)
        index = np.array(whole_number("mode", mode, 0, modes - 1), np.int32)
        u: Any = last_u
        is_solved, self.softened = True, False
        if read.is_good(x, limit):
            with jax.core.eval_context(), jax.enable_x64():
                solution = jax.device_get(
                    _move(
                        self._constraints, self._parametric, x - self.x_trim[index], last_u, index
                    )
                )
            is_solved, self.softened = (
                np.isfinite(solution.u).all(),
                bool(solution.kind == SOFTENED),
            )
            u = solution.u if is_solved else last_u
        if self.strict and not is_solved:
            raise SimulationError(
                f"No input was found in mode {mode}, even with the state bounds softened. "
                "Check that last_u is within one slew of the input bounds."
            )
        actuators = self._constraints.actuators
        self._last_u = np.clip(u, actuators.lower[index], actuators.upper[index])
        self.status = read.status(self.softened, is_solved)
        return self._last_u.copy()


def parametric_qp_of(mpc: TunedMPC) -> ParametricQP:
    return mpc._parametric
