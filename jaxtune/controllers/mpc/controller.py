"""An MPC is an estimator and a parametric QP. The two forms differ only in how they `prepare`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.controllers.interface import (
    Controller,
    LinearController,
    Move,
    Start,
    StepStatus,
    linearised,
)
from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.solving import SOFTENED, UNCONSTRAINED, WarmStart
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.controllers.mpc.transformable import solve
from jaxtune.controllers.wiring import Wiring
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Estimate, Estimator, Observation
from jaxtune.linalg.small import jitted


class PreparedMPC(NamedTuple):
    parametric: ParametricQP
    filter_gain: Float[Array, "*modes measurements z"] | None


class MPCState(NamedTuple):
    prediction: PyTree  # the estimator's
    warm: WarmStart
    rows: Float[Array, ""]  # a checksum of the rows that the warm start is for
    y: Float[Array, " measurements"]  # the last of each that arrived
    u: Float[Array, " m"]  # the input that the prediction assumes
    # Of the last step: what the controller knew, whose QP it solved, and how. See `solve_step`.
    z: Float[Array, " z"]
    mode: Int[Array, ""]
    kind: Int[Array, ""]


class MPC(Controller):
    wiring: Wiring
    constraints: Constraints
    estimator: Estimator

    @jitted
    def init(self, prepared: PreparedMPC, start: Start) -> MPCState:
        """The first state. A filter starts at the trim, or at the `x0_estimate` of the `start`."""
        y, u, x0_estimate = self.wiring.checked_start(start)
        prediction, warm = self.estimator.init(x0_estimate), WarmStart.cold(self.constraints)
        z, mode = jnp.zeros(self.estimator.layout.size), jnp.int32(self.wiring.at_trim.mode)
        return MPCState(prediction, warm, jnp.zeros(()), y, u, z, mode, jnp.int32(UNCONSTRAINED))

    def build_qp(
        self, prepared: PreparedMPC, prediction: PyTree, observation: Observation
    ) -> tuple[StepQP, Estimate]:
        seen = self.wiring.completed(observation)
        found = self.estimator.correct(prepared.filter_gain, prediction, seen)
        return StepQP(
            self.constraints, prepared.parametric, found.z, seen.last_u, found.mode
        ), found

    @jitted
    def step(
        self, prepared: PreparedMPC, state: MPCState, observation: Observation
    ) -> tuple[MPCState, Move]:
        """The next state, and the input. That is NaN if the status is `NO_SOLUTION`.

        A filter does without a measurement that is missing. With no filter, the last input is held.
        """
        if not isinstance(prepared, PreparedMPC):
            raise InputError("step takes what prepare(weights) returns, and not the weights.")
        seen = self.wiring.completed(observation)
        if seen.missing is not None:
            seen = seen._replace(y=jnp.where(seen.missing, state.y, seen.y))
        is_missing = jnp.any(False if seen.missing is None else seen.missing)
        prediction = self.estimator.with_other_input(state.prediction, seen.last_u - state.u)
        qp, estimate = self.build_qp(prepared, prediction, seen)
        # A caller may prepare again at each step, as in adaptive MPC.
        columns = lax.stop_gradient(prepared.parametric.columns)
        rows = jnp.sum(columns * (1 + columns))
        warm = state.warm._replace(mode=jnp.where(rows == state.rows, state.warm.mode, -1))
        warm, (u, kind, _) = solve(qp, warm)
        if prediction is None and seen.missing is not None:
            u = jnp.where(is_missing, qp.within_bounds(seen.last_u), u)
            kind = jnp.where(is_missing, UNCONSTRAINED, kind)
        if (modes := len(self.constraints.u_trim)) > 1:
            u = jnp.where((qp.mode >= 0) & (qp.mode < modes), u, jnp.nan)

        is_number, is_found = jnp.all(jnp.isfinite(seen.y)), jnp.all(jnp.isfinite(u))
        status = jnp.where(kind == SOFTENED, StepStatus.SOFTENED, StepStatus.FINE)
        status = jnp.where(is_missing | ~is_number, StepStatus.BAD_MEASUREMENT, status)
        status = jnp.where(is_number & ~is_found, StepStatus.NO_SOLUTION, status)
        # After a failure the filter must stay of use, and the next `last_u` says what was done.
        assumed = jnp.where(is_found, u, seen.last_u)
        prediction = self.estimator.predict(estimate, assumed)
        state = MPCState(prediction, warm, rows, seen.y, assumed, qp.z, qp.mode, kind)
        return state, Move(u, status.astype(jnp.int32), kind != UNCONSTRAINED)

    def linearise(self, prepared: PreparedMPC, point: Observation) -> LinearController:
        """While no bound is active."""

        def unconstrained_step(prediction: PyTree, observation: Observation) -> tuple:
            qp, estimate = self.build_qp(prepared, prediction, observation)
            u = qp.unconstrained_input()
            return self.estimator.predict(estimate, u), Move(u)

        return linearised(
            unconstrained_step, self.estimator.init(None), self.wiring.completed(point)
        )
