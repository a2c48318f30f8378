"""The tracking MPC: an offset-free Kalman filter, and a QP in the errors from the set-points."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import Limits, QPLayout
from jaxtune.controllers.search_space import logarithmic_parametrisation
from jaxtune.controllers.tracking.building import fields_of
from jaxtune.controllers.tracking.condensing import Prediction, condense
from jaxtune.controllers.tracking.definition import TrackingDefinition, define
from jaxtune.controllers.weights import FIRST_GUESS, TrackingWeights
from jaxtune.errors import InputError, JaxtuneWarning
from jaxtune.estimators.interface import Estimator
from jaxtune.estimators.kalman import KalmanFilter
from jaxtune.linalg.small import jitted
from jaxtune.plants.named_model import unnamed
from jaxtune.plants.state_space import checked_state_space
from jaxtune.scenarios.known_signals import KnownSignal, known_signals


class LinearMPC(MPC):
    """The tracking MPC, with an offset-free Kalman filter. Its parameters are `TrackingWeights`.

    `A`, `B`, `C`, `Bd`, `x_trim`, `u_trim` and `d_trim` are its model, as in `LinearPlant`. Any
    array may be a tracer. A signal is an index, and the keywords are those of a problem file:

    - `horizon`, `control_horizon`, `terminal`, `solver`, `preview`: The plan, and what it foresees.
    - `u_min`, `u_max`, `slew`, `slew_min`, `slew_max`, `E`, `h`: Hard bounds on the inputs.
    - `y_min`, `y_max`, `slack_weight`, `softness`: Soft bounds on the outputs.
    - `measured_outputs`, `measured_disturbances`, `tracked_outputs`, `u_target`: Its signals.
    - `estimator`, `offset_model`, `process_noise`: The filter. A traced model is not tested for
      detectability, so one that integrates needs `offset_model="input"`.
    - `x_scale`, `u_scale`, `d_scale`, `y_scale`: The signals' typical sizes.
    """

    prediction: Prediction
    shapes: TrackingWeights = eqx.field(static=True)

    def __init__(
        self,
        A: Float[ArrayLike, "n n"],
        B: Float[ArrayLike, "n m"],
        C: Float[ArrayLike, "p n"] | None = None,
        *,
        horizon: int = 10,
        control_horizon: Any = None,
        terminal: Any = None,
        solver: str = "active-set",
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
        Bd: Any = None,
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
        with jax.default_matmul_precision("highest"):
            named = unnamed(*checked_state_space(A, B, C, Bd, x_trim, u_trim, d_trim), dt=1.0)
            d = with_known_signals(define(given, named, [named.model]))
            guesses = zip(TrackingWeights._fields, FIRST_GUESS, strict=True)
            first = (np.full(len(d.weighed_signals(name)), guess) for name, guess in guesses)
            for name, value in fields_of(d, TrackingWeights._make(first), None).items():
                setattr(self, name, value)
        for text in d.warnings:
            warnings.warn(text, JaxtuneWarning, stacklevel=3)

    def complete(self, parameters: Any) -> TrackingWeights:
        """With a value for each signal."""
        return completed_weights(self.shapes, parameters)

    @jitted
    def prepare(self, parameters: TrackingWeights) -> PreparedMPC:
        """Find the filter's gain, and condense the QP."""
        limits = Limits(*(each[0] for each in self.constraints.limits))
        point = self.estimator, self.prediction, limits, self.complete(parameters)
        parametric, gain = prepare_point(self.constraints.layout, *point)
        return PreparedMPC(jax.tree.map(lambda each: each[None], parametric), gain)

    def parametrisation(self, start: TrackingWeights) -> tuple[TrackingWeights, Callable]:
        return logarithmic_parametrisation(self.complete(start))


def completed_weights(shapes: TrackingWeights, parameters: Any) -> TrackingWeights:
    if not isinstance(parameters, tuple) or len(parameters) != len(shapes):
        raise InputError(
            f"weights must be a jaxtune.mpc.TrackingWeights, not {type(parameters).__name__}."
        )
    found = []
    for name, part, shape in zip(shapes._fields, parameters, shapes, strict=True):
        array = jnp.asarray(part if shape[-1] else 0, float)  # such a weight weighs nothing
        if array.shape not in ((), (1,), shape[-1:], shape, (*shape[:-1], 1)):
            rows = f", or a row of those for each of {shape[0]} points" if len(shape) > 1 else ""
            raise InputError(
                f"weights.{name} has shape {array.shape}. Give one number or {shape[-1]}{rows}."
            )
        found.append(jnp.broadcast_to(array, shape))
    return TrackingWeights._make(found)


def with_known_signals(d: TrackingDefinition) -> TrackingDefinition:
    """A fixed target is an entry of `z`, as one from a scenario's table is."""
    if timed := sorted({"bounds", "price"} & set(d.preview)):
        raise InputError(
            f'preview has "{timed[0]}", which needs tables over time. State those in a problem\'s '
            "scenario, and take problem.policy."
        )
    known = known_signals([{}], tuple(d.measured_disturbances), d.preview, d.horizon)
    if not isinstance(d.u_target, str | None):
        known += (KnownSignal("u_target", tuple(range(len(d.trim.u))), 0, 1),)
    return replace(d, known=known)


def prepare_point(
    layout: QPLayout,
    estimator: Estimator,
    prediction: Prediction,
    limits: Limits,
    weights: TrackingWeights,
) -> PreparedMPC:
    """The QP and the filter's gain at one operating point, with no axis for the mode."""
    assert isinstance(layout, DenseLayout)
    assert isinstance(estimator, KalmanFilter)
    variances = jnp.concatenate([weights.process, weights.drift])
    gain = estimator.gain(jnp.where(variances >= 0, variances, jnp.nan))
    return PreparedMPC(condense(layout, prediction, limits, weights), gain)
