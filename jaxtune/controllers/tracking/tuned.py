"""The tracking MPC for one choice of weights, ready to run or to export."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.mpc.parametric_qp import Law
from jaxtune.controllers.mpc.solving import SOFTENED, Move, WarmStart, control
from jaxtune.controllers.mpc.step_qp import Design, Question
from jaxtune.controllers.tracking.definition import Definition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, SimulationError
from jaxtune.fields import measurement, numbers, vector
from jaxtune.mpc.tracking.kernel import TrackingKernel

_prepared = eqx.filter_jit(TrackingKernel.prepared)


@eqx.filter_jit
def _move(design: Design, law: Law, z: Any, last_u: Any) -> Move:
    return control(Question(design, law, z, last_u, jnp.int32(0)), WarmStart.cold(design))[1]


class TrackingMPC:
    """Call `mpc(y, reference, disturbance)` once a step for the next input, in absolute units.

    It is what `problem.controller(weights)` gives for a `kernel` and its `definition`. It keeps the
    filter's `estimate`, with the integrators last, and the `last_u` that it gave; `reset` starts
    again. `weights` has them in full, `filter_gain` is the filter's, and `softened` says that the
    last step had to leave out far stages. It works in float64.
    """

    def __init__(
        self, kernel: TrackingKernel, definition: Definition, weights: TrackingWeights
    ) -> None:
        self._design, self._definition = kernel.design, definition
        with jax.core.eval_context(), jax.enable_x64():
            self.weights = jax.device_get(kernel.full_weights(weights))
            self._law, gain = jax.device_get(_prepared(kernel, self.weights))
        self.filter_gain = np.array(gain.T[: len(definition.whole.A)])
        if not np.isfinite(self._law.gain).all():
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
        expected = (d.whole.C @ self._predicted + d.whole.Dd @ known)[d.measured_outputs]
        estimate = self._predicted + self.filter_gain @ (y - expected)
        z = np.concatenate([estimate, known, self._ahead(reference), self.last_u - d.trim.u])
        with jax.core.eval_context(), jax.enable_x64():
            move = jax.device_get(_move(self._design, self._law, z, self.last_u))
        if not np.isfinite(move.u).all():
            raise SimulationError("No input was found. Check the measurements and the bounds.")
        self.estimate, self.last_u, self.softened = (
            estimate,
            np.array(move.u),
            bool(move.kind == SOFTENED),
        )
        self._predicted = (
            d.whole.A @ estimate + d.whole.B @ (move.u - d.trim.u) + d.whole.Bd @ known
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


def law_of(mpc: TrackingMPC) -> Law:
    return mpc._law
