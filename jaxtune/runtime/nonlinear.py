"""The nonlinear MPC for one choice of weights, ready to run."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads `optimize` when it is first used
from jaxtyping import Array, Float

from jaxtune.controllers.interface import Start, StepStatus
from jaxtune.controllers.nonlinear.controller import NonlinearMPC
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError, whole_number
from jaxtune.estimators.interface import Observation
from jaxtune.plants.equations.model import stacked
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.runtime.set_point_mpc import SetPointMPC
from jaxtune.runtime.stepping import Stepper, in_float64


class TunedNonlinearMPC(SetPointMPC):
    """Call `mpc(y, reference, disturbance)` once a step for the next input, in absolute units.

    It is what `problem.controller(weights)` gives for a `kernel` and its `definition`. It keeps the
    filter's `estimate`, in absolute units with the integrators last, the `last_u` that it gave, the
    last step's `status`, and whether that `converged`. `weights` has them in full. `softened` says
    that the last step had to leave out far stages. It works in float64.

    If it is `strict`, a bad measurement or a step with no solution raises an error. If not, the
    `status` says so, and the input is the last plan's next one, within its bounds.
    """

    def __init__(
        self,
        kernel: ClosedLoopKernel,
        definition: TrackingDefinition,
        weights: TrackingWeights,
        strict: bool = True,
    ) -> None:
        super().__init__(kernel, definition, weights, strict)
        if not all(np.all(np.isfinite(each) & (each >= 0)) for each in self.weights):
            raise InputError("These weights give no controller. Make each finite, and 0 or more.")
        self._stepper, scenario = Stepper(kernel.controller, self.weights), kernel.scenarios[0]
        x0, estimate = scenario.x0.nominal, scenario.x0_estimate
        self._first_x = definition.trim.x
        if estimate is not None:
            x = estimate.fixed + estimate.of_x0 @ x0
            self._first_x = np.where(np.isnan(x), definition.trim.x, x)
        self.reset()

    def reset(self) -> None:
        """Forget the past, and begin as the first scenario does: from its `u0` and its estimate."""
        d = self._definition
        self._begin(self._first_x, np.zeros(len(d.integrators)), d.u0)
        self._forget(d.u0)

    def _begin(self, x: np.ndarray, xi: np.ndarray, u: np.ndarray) -> None:
        start = Start(self._definition.trims[0], u, x)
        state = in_float64(self._stepper.controller.init, self.weights, start)
        self._state = state._replace(belief=state.belief._replace(xi=xi))._asdict()
        self.estimate, self.converged = np.concatenate([x, xi]), True

    def _rest_at(self, y: np.ndarray | None, u: np.ndarray | None, d: np.ndarray | None) -> None:
        """By least squares from the first estimate, so the nearest rest is found."""
        own, trims = self._definition, self._definition.trims
        y, u, d = (
            trim if each is None else each for each, trim in zip((y, u, d), trims, strict=False)
        )
        guess = np.pad(y if own.measures_state else self._first_x, (0, len(own.integrators)))
        at = partial(in_float64, _unrest, self._stepper.controller, y, u, d)
        z = guess
        if (own.integrators or not own.measures_state) and np.isfinite(at(guess)[0]).all():
            z = scipy.optimize.least_squares(
                lambda z: at(z)[0],
                guess,
                lambda z: at(z)[1],
                x_scale="jac",
                gtol=None,
                xtol=1e-14,
                ftol=1e-14,
            ).x
        self._begin(z[: len(own.trim.x)], z[len(own.trim.x) :], u)

    def _chosen_mode(self, asked: int | None) -> int:
        return whole_number("mode", asked or 0, 0, 0)

    def _advance(self, seen: Observation) -> tuple[np.ndarray, bool]:
        state, move = self._stepper(self._state, seen)
        is_solved, belief = self._is_solved(move), state["belief"]
        self._state, self.estimate = state, np.concatenate([belief.x, belief.xi])
        self.softened, self.converged = (
            bool(move.status == StepStatus.SOFTENED),
            bool(move.converged),
        )
        return np.array(move.u), is_solved


@eqx.filter_jit
def _unrest(
    controller: NonlinearMPC, y: Array, u: Array, d: Array, z: Array
) -> tuple[Float[Array, " n+measurements"], Float[Array, "n+measurements z"]]:
    """How far the estimate `z` is from rest and from the measurements, and the slopes of that."""
    own, states = controller.estimator, len(controller.x_trim)

    def residuals(z: Any) -> Array:
        x, xi = tuple(z[:states]), tuple(z[states:])
        drift = stacked(own.model.following(x, xi, tuple(u), tuple(d))) - z[:states]
        outputs = stacked(own.model.outputs(x, xi, tuple(d)))
        seen = z[:states] if own.outputs is None else outputs[np.array(own.outputs)]
        return jnp.concatenate([drift / controller.stages.scales.x, (seen - y) / own.y_scale])

    return residuals(z), jax.jacfwd(residuals)(z)
