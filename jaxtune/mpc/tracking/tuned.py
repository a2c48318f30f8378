"""The tracking MPC for one choice of weights, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.mpc.parametric_qp import ParametricQP
from jaxtune.controllers.mpc.solving import SOFTENED, StepSolution, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import Constraints, StepQP
from jaxtune.controllers.tracking.controller import TrackingController
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, SimulationError
from jaxtune.fields import measurement, numbers, vector
from jaxtune.mpc.unit_kernel import UnitKernel

_prepare = eqx.filter_jit(TrackingController.prepare)


@eqx.filter_jit
def _move(constraints: Constraints, parametric: ParametricQP, z: Any, last_u: Any) -> StepSolution:
    return solve_step(
        StepQP(constraints, parametric, z, last_u, jnp.int32(0)), WarmStart.cold(constraints)
    )[1]


class TrackingMPC:
    """Call `mpc(y, reference, disturbance)` once a step for the next input, in absolute units.

    It is what `problem.controller(weights)` gives for a `kernel` and its `definition`. It keeps the
    filter's `estimate`, with the integrators last, and the `last_u` that it gave; `reset` starts
    again. `weights` has them in full, `filter_gain` is the filter's, and `softened` says that the
    last step had to leave out far stages. It works in float64.
    """

    def __init__(
        self, kernel: UnitKernel, definition: TrackingDefinition, weights: TrackingWeights
    ) -> None:
        controller = kernel.controller
        assert isinstance(controller, TrackingController)
        self._constraints, self._definition = controller.constraints, definition
        with jax.core.eval_context(), jax.enable_x64():
            self.weights = jax.device_get(kernel.full_weights(weights))
            self._parametric, gain = jax.device_get(_prepare(controller, self.weights))
        self.filter_gain = np.array(gain.T[definition.z_layout.estimate])
        if not np.isfinite(self._parametric.gain).all():
            raise InputError(
                "These weights give no single best plan. None may be negative, and a move that no "
                "tracked output sees needs a move weight above 0."
            )
        if not np.isfinite(gain).all():
            raise InputError("These weights give no stable filter. Put process and drift above 0.")
        self.reset()

    def reset(self) -> None:
        """Forget the past: the filter is at the trim, and the last input is the scenario's `u0`."""
        self.estimate = self._predicted = np.zeros(len(self.filter_gain))
        self.last_u, self.softened = self._definition.u0.copy(), False

    def __call__(
        self,
        y: Float[ArrayLike, " measurements"],
        reference: Float[ArrayLike, "*stages tracked"] | None = None,
        disturbance: Float[ArrayLike, " measured_disturbances"] | None = None,
    ) -> Float[np.ndarray, " m"]:
        """`y` and `disturbance` hold the measured signals alone. What is left out is at its trim.

        With preview, `reference` may have a row for each coming step, from the next one on.
        """
        d = self._definition
        y = measurement("y", y, len(d.measured_outputs)) - d.trim.y[d.measured_outputs]
        level = d.trim.d[d.measured_disturbances]
        known = np.zeros_like(level)
        if disturbance is not None:
            check = measurement if len(level) else vector
            known = check("disturbance", disturbance, len(level)) - level
        expected = (d.augmented_model.C @ self._predicted + d.augmented_model.Dd @ known)[
            d.measured_outputs
        ]
        estimate = self._predicted + self.filter_gain @ (y - expected)
        z = np.concatenate([estimate, known, self._ahead(reference), self.last_u - d.trim.u])
        with jax.core.eval_context(), jax.enable_x64():
            solution = jax.device_get(_move(self._constraints, self._parametric, z, self.last_u))
        if not np.isfinite(solution.u).all():
            raise SimulationError("No input was found. Check the measurements and the bounds.")
        self.estimate = estimate
        self.last_u = np.array(solution.u)
        self.softened = bool(solution.kind == SOFTENED)
        self._predicted = (
            d.augmented_model.A @ estimate
            + d.augmented_model.B @ (solution.u - d.trim.u)
            + d.augmented_model.Bd @ known
        )
        return self.last_u.copy()

    def _ahead(self, reference: Any) -> np.ndarray:
        d = self._definition
        level = d.trim.y[d.tracked_outputs]
        rows = numbers("reference", level if reference is None else reference)
        if rows.ndim < 2 or not d.preview:
            rows = vector("reference", rows, len(level))[None]
        if rows.shape[1:] != level.shape or not len(rows):
            raise InputError(f"reference has shape {rows.shape}. Give rows of {len(level)}.")
        stages = np.minimum(np.arange(d.horizon if d.preview else 1), len(rows) - 1)
        return (rows[stages] - level).ravel()


def parametric_qp_of(mpc: TrackingMPC) -> ParametricQP:
    return mpc._parametric
