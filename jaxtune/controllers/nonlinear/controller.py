"""The nonlinear MPC: an extended Kalman filter, and a few iterations of SQP at each sample."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtune.base.arrays import Data
from jaxtune.controllers.interface import (
    LinearController,
    LinearisedAtEnds,
    Move,
    Start,
    StepStatus,
)
from jaxtune.controllers.nonlinear import sqp
from jaxtune.controllers.nonlinear.building import defined_by_functions, fields_of
from jaxtune.controllers.nonlinear.linearisation import frozen_controller
from jaxtune.controllers.nonlinear.problem import Plan
from jaxtune.controllers.nonlinear.stages import Stages
from jaxtune.controllers.nonlinear.subproblem import within_rows
from jaxtune.controllers.search_space import logarithmic_parametrisation
from jaxtune.controllers.tracking.controller import completed_weights
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.controllers.wiring import Wiring, as_signal
from jaxtune.errors import JaxtuneWarning
from jaxtune.estimators.extended import Belief, ExtendedKalmanFilter
from jaxtune.estimators.interface import Observation
from jaxtune.linalg.small import jitted
from jaxtune.qp.active_set import rounding_tolerance


class NonlinearState(NamedTuple):
    """All is of the last step. Before the first, the `belief` is the first prediction."""

    belief: Belief  # after its correction
    d: Float[Array, " measured_d"]
    plan: Plan  # which starts with the input that was given
    has_begun: Bool[Array, ""]
    has_plan: Bool[Array, ""]  # whose states are of any use


class NonlinearMPC(LinearisedAtEnds):
    """The tracking MPC on `x' = dxdt(x, u, d)`, with an extended Kalman filter.

    Its parameters are `TrackingWeights`. The outputs are `outputs(x, d)`, or else the states. Both
    functions may close over tracers, or be modules with parameters. `dt` is the sample time.

    - `states`, `inputs`, `disturbances`: How many there are. Each may be left out if a trim, a
      scale or a bound has a number for each. There are no disturbances by default.
    - `substeps`: The Runge-Kutta steps in a sample of the prediction.
    - `iterations`: The most SQP iterations in a sample. The first sample runs until it converges.
    - `x_trim`, `u_trim`, `d_trim`: The first estimate, the inputs' target, and the disturbances
      that are not measured. They need not be an equilibrium.

    The other keywords are as in `LinearMPC`, but `terminal` and `u_target` must be numbers:
    `horizon`, `control_horizon`, `preview`, `u_min`, `u_max`, `slew`, `slew_min`, `slew_max`, `E`,
    `h`, `y_min`, `y_max`, `slack_weight`, `softness`, `measured_outputs`, `measured_disturbances`,
    `tracked_outputs`, `estimator`, `offset_model`, `process_noise`, `x_scale`, `u_scale`,
    `d_scale` and `y_scale`.
    """

    wiring: Wiring
    estimator: ExtendedKalmanFilter
    stages: Stages
    x_trim: Float[Data, " n"]
    iterations: Any  # an array, so that another number needs no other code
    shapes: TrackingWeights = eqx.field(static=True)

    def __init__(
        self,
        dxdt: Callable[[Array, Array, Array], Any],
        dt: Any,
        outputs: Callable[[Array, Array], Any] | None = None,
        *,
        states: int | None = None,
        inputs: int | None = None,
        disturbances: int | None = None,
        horizon: int = 10,
        control_horizon: Any = None,
        terminal: Any = None,
        substeps: int = 4,
        iterations: int = 2,
        u_min: Any = None,
        u_max: Any = None,
        slew: Any = None,
        slew_min: Any = None,
        slew_max: Any = None,
        E: Any = None,
        h: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        slack_weight: Any = 1e5,
        softness: Any = 1.0,
        u_target: Any = None,
        preview: Any = False,
        estimator: str = "kalman",
        offset_model: Any = None,
        process_noise: str = "input",
        measured_outputs: Any = None,
        measured_disturbances: Any = None,
        tracked_outputs: Any = None,
        x_trim: Any = 0.0,
        u_trim: Any = 0.0,
        d_trim: Any = 0.0,
        x_scale: Any = 1.0,
        u_scale: Any = 1.0,
        d_scale: Any = 1.0,
        y_scale: Any = 1.0,
    ) -> None:
        given = dict(locals())
        d, model = defined_by_functions(given)
        for name, value in fields_of(d, model, iterations).items():
            setattr(self, name, value)
        for text in d.warnings:
            warnings.warn(text, JaxtuneWarning, stacklevel=3)

    @property
    def has_user_code(self) -> bool:
        return self.estimator.model.model.has_user_code

    def complete(self, parameters: Any) -> TrackingWeights:
        """With a value for each signal."""
        return completed_weights(self.shapes, parameters)

    def parametrisation(self, start: TrackingWeights) -> tuple[TrackingWeights, Callable]:
        return logarithmic_parametrisation(self.complete(start))

    def prepare(self, parameters: TrackingWeights) -> TrackingWeights:
        """The weights themselves. With a negative one, every step has no solution."""
        return jax.tree.map(lambda w: jnp.where(w >= 0, w, jnp.nan), self.complete(parameters))

    @jitted
    def init(self, prepared: TrackingWeights, start: Start) -> NonlinearState:
        """The first estimate is the `x0_estimate`, or else the measured state, or else the trim."""
        y, u, x0_estimate = self.wiring.checked_start(start)
        x, d = jnp.asarray(self.x_trim), jnp.asarray(self.wiring.at_trim.disturbance)
        for better in (y if self.wiring.outputs is None else None, x0_estimate):
            if better is not None:
                better = as_signal("Start.x0_estimate", better, len(x))
                x = jnp.where(jnp.isfinite(better), better, x)
        u = _finite_or(u, jnp.asarray(self.wiring.at_trim.last_u))
        belief = self.estimator.init(_variances(self.complete(prepared)), x, u, d)
        no = jnp.zeros((), bool)
        return NonlinearState(belief, d, self._at_rest(x, u), no, no)

    @jitted
    def step(
        self, prepared: TrackingWeights, state: NonlinearState, observation: Observation
    ) -> tuple[NonlinearState, Move]:
        """The next state, and an input that is always finite and within its hard bounds.

        With the status `NO_SOLUTION`, that is the last plan's next input. The filter does without
        a measurement that is missing or not finite.
        """
        weights, seen = self.complete(prepared), self.wiring.completed(observation)
        missing = ~jnp.isfinite(seen.y) | (False if seen.missing is None else seen.missing)
        seen = seen._replace(last_u=_finite_or(seen.last_u, state.plan.u[0]))
        belief = self._estimated(_variances(weights), state, seen, missing)
        problem = self.stages.problem(self.estimator.model, weights, belief, seen)
        iterations = jnp.where(state.has_begun, self.iterations, sqp.MOST_ITERATIONS)
        found = sqp.solve(problem, self._guess(state, belief.x, seen.last_u), iterations)
        u = within_rows(problem, found.plan.u[0]) if len(problem.rows.E) else found.plan.u[0]
        rounding = rounding_tolerance(u.dtype) * jnp.abs(u)
        u = self.stages.actuators(seen).limited(u, seen.last_u, rounding)

        status = jnp.where(found.is_shortened, StepStatus.SOFTENED, StepStatus.FINE)
        status = jnp.where(jnp.any(missing), StepStatus.BAD_MEASUREMENT, status)
        status = jnp.where(found.is_solved, status, StepStatus.NO_SOLUTION).astype(jnp.int32)
        d = _finite_or(seen.disturbance, state.d)
        state = NonlinearState(belief, d, found.plan, jnp.ones((), bool), found.is_solved)
        return state, Move(u, status, found.is_constrained, found.has_converged)

    @property
    def point_size(self) -> int:
        signals = self.x_trim, self.estimator.drift_scale, self.wiring.at_trim.last_u
        return sum(map(len, signals)) + len(self.wiring.disturbances)

    def point_of(self, state: NonlinearState, u: Float[Array, " m"]) -> Float[Array, " point"]:
        """The estimate, its integrators, the input and the measured disturbances."""
        return jnp.concatenate([state.belief.x, state.belief.xi, u, state.d])

    def parts_of(self, point: Any) -> list[Any]:
        sizes = len(self.x_trim), len(self.estimator.drift_scale), len(self.wiring.at_trim.last_u)
        return jnp.split(point, np.cumsum(sizes), axis=-1)

    def linearise_at(self, prepared: TrackingWeights, point: Array) -> LinearController:
        x, xi, u, d = self.parts_of(point)
        belief, weights = Belief(x, xi, jnp.zeros((0, 0))), self.complete(prepared)
        seen = self.wiring.completed(Observation(self.wiring.at_trim.y, u, disturbance=d))
        problem = self.stages.problem(self.estimator.model, weights, belief, seen)
        linear_filter = self.estimator.linearised(_variances(weights), belief, u, d)
        return frozen_controller(problem, linear_filter)

    def linearise(self, prepared: TrackingWeights, point: Observation) -> LinearController:
        """With the model's slopes at the first estimate, while no bound is active."""
        seen = self.wiring.completed(point)
        x = seen.y if self.wiring.outputs is None else self.x_trim
        xi = jnp.zeros(len(self.estimator.drift_scale))
        return self.linearise_at(prepared, jnp.concatenate([x, xi, seen.last_u, seen.disturbance]))

    def _estimated(
        self, variances: Array, state: NonlinearState, seen: Observation, missing: Array
    ) -> Belief:
        """The prediction waits until now, when the input that really acted is known.

        A belief that is not finite would stay so for good, so the one before it is kept.
        """
        predicted = self.estimator.predict(variances, state.belief, seen.last_u, state.d)
        predicted = _if_finite(predicted, state.belief, state.has_begun)
        corrected = self.estimator.correct(predicted, seen.y, seen.disturbance, missing)
        return _if_finite(corrected, predicted)

    def _at_rest(self, x: Array, u: Array) -> Plan:
        stages = self.stages.horizon
        return Plan(jnp.tile(x, (stages, 1)), jnp.tile(u, (stages, 1)), jnp.zeros(()))

    def _guess(self, state: NonlinearState, x: Array, last_u: Array) -> Plan:
        """The last plan, a stage later. With none, the estimate stands at every stage."""
        stages, plan, first = self.stages, state.plan, self._at_rest(x, last_u)
        held = np.searchsorted(stages.move_stages, np.arange(stages.horizon), "right") - 1
        sources = np.minimum(np.array(stages.move_stages)[held] + 1, stages.horizon - 1)
        return Plan(
            x=jnp.where(state.has_plan, jnp.concatenate([plan.x[1:], plan.x[-1:]]), first.x),
            u=jnp.where(state.has_begun, plan.u.at[sources].get(mode="promise_in_bounds"), first.u),
            slack=plan.slack,
        )


def _variances(weights: TrackingWeights) -> Float[Array, " variances"]:
    return jnp.concatenate([weights.process, weights.drift])


def _finite_or(signal: Array, other: Array) -> Array:
    return jnp.where(jnp.isfinite(signal), signal, other)


def _if_finite(new: Belief, old: Belief, wanted: Any = True) -> Belief:
    wanted &= jnp.isfinite(sum(jnp.sum(each) for each in jax.tree.leaves(new)))
    return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), new, old)
