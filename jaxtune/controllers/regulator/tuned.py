"""The MPC for one choice of weights, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtune.controllers.mpc.parametric_qp import Law
from jaxtune.controllers.mpc.sensitivity import slope
from jaxtune.controllers.mpc.solving import SOFTENED, Move, WarmStart, control
from jaxtune.controllers.mpc.step_qp import Design, Question
from jaxtune.controllers.weights import Weights
from jaxtune.errors import InputError, SimulationError, whole_number
from jaxtune.fields import measurement, vector
from jaxtune.linalg.riccati import REQUIREMENTS
from jaxtune.linalg.small import matvec
from jaxtune.mpc.regulator.kernel import RegulatorKernel

_factor = eqx.filter_jit(RegulatorKernel.factored)


@eqx.filter_jit
def _move(design: Design, law: Law, dx: Any, last_u: Any, mode: Any, *, keep: bool = False) -> Move:
    z = jnp.concatenate([dx, last_u - design.u_trim[mode]])
    return control(
        Question(design, law, z, last_u, mode), WarmStart.cold(design), keep_optimum=keep
    )[1]


def _differentiable_input(design: Design, law: Law, x: Array, last_u: Array, mode: Array) -> Array:
    @jax.custom_jvp
    def next_input(x: Array, last_u: Array, mode: Array) -> Array:
        return _move(design, law, x, last_u, mode).u

    @next_input.defjvp
    def with_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        move = _move(design, law, *primals, keep=True)
        assert move.optimum is not None
        local = jax.tree.map(lambda table: jnp.asarray(table)[primals[2]], law)
        return move.u, matvec(slope(local, move.optimum.to_levels), jnp.concatenate(tangents[:2]))

    return next_input(x, last_u, mode)


class TunedMPC:
    """`mpc(x, last_u, mode)` gives the next input, in absolute units.

    `Q`, `R`, `P` and `K` have one matrix for each mode. While no bound is active, the input is
    `u_trim - K (x - x_trim)`. On plain arrays a call works in float64, raises if no input exists,
    and sets `softened`. Under `jit`, `vmap` or `grad` it follows the caller's precision, and gives
    NaN where it would raise.
    """

    def __init__(self, kernel: RegulatorKernel, weights: Weights) -> None:
        self._design = design = kernel.design
        with jax.core.eval_context(), jax.enable_x64():
            weights = kernel.full_weights(weights)
            self._law, terminal = jax.device_get(_factor(kernel, weights))
        self.x_trim, self.u_trim = np.array(kernel.x_trim), np.array(design.u_trim)
        self.Q, self.R, self.P, self.K = (
            np.broadcast_to(np.asarray(a), (len(self.x_trim), *a.shape[1:])).copy()
            for a in (*weights, terminal, self._law.gain.mT)
        )
        unusable = np.isnan(self.K).any(axis=(1, 2))
        if unusable.any():
            raise InputError(
                f"These weights give no stabilising Riccati solution in mode {unusable.argmax()}. "
                + REQUIREMENTS
            )
        self.softened = False

    def __call__(
        self, x: Float[ArrayLike, " n"], last_u: Float[ArrayLike, " m"], mode: Any = 0
    ) -> Any:
        if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((x, last_u, mode))):
            x, last_u = jnp.asarray(x, float), jnp.asarray(last_u, float)
            if x.size != self.x_trim.shape[1]:
                raise InputError(f"x has shape {x.shape}. Give {self.x_trim.shape[1]} states.")
            dx, local = x - jnp.asarray(self.x_trim)[mode], jnp.asarray(mode, jnp.int32)
            u = _differentiable_input(self._design, self._law, dx, last_u, local)
            return jnp.where((mode >= 0) & (mode < len(self.K)), u, jnp.nan)
        modes, inputs, states = self.K.shape
        x, last_u = measurement("x", x, states), vector("last_u", last_u, inputs)
        index = np.array(whole_number("mode", mode, 0, modes - 1), np.int32)
        with jax.core.eval_context(), jax.enable_x64():
            move = jax.device_get(
                _move(self._design, self._law, x - self.x_trim[index], last_u, index)
            )
        if np.isnan(move.u).any():
            raise SimulationError(
                f"No input was found in mode {mode}, even with the state bounds softened. "
                "Check that last_u is within one slew of the input bounds."
            )
        self.softened = bool(move.kind == SOFTENED)
        return np.array(move.u)


def law_of(mpc: TunedMPC) -> Law:
    return mpc._law
