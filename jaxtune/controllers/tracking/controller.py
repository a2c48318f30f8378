"""The tracking MPC: an offset-free Kalman filter, and a QP in the errors from the set-points."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.mpc.dense import DenseLayout
from jaxtune.controllers.mpc.parametric_qp import Limits, QPLayout
from jaxtune.controllers.search_space import logarithmic_parametrisation
from jaxtune.controllers.tracking.condensing import Prediction, condense
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Estimator
from jaxtune.estimators.kalman import KalmanFilter


class TrackingController(MPC):
    prediction: Prediction
    shapes: TrackingWeights = eqx.field(static=True)

    def complete(self, parameters: Any) -> TrackingWeights:
        if not isinstance(parameters, tuple) or len(parameters) != len(self.shapes):
            raise InputError(
                f"weights must be a jaxtune.mpc.TrackingWeights, not {type(parameters).__name__}."
            )
        found = []
        for name, part, shape in zip(self.shapes._fields, parameters, self.shapes, strict=True):
            array = jnp.asarray(part if shape[-1] else 0, float)  # such a weight weighs nothing
            if array.shape not in ((), (1,), shape[-1:], shape, (*shape[:-1], 1)):
                rows = f", or a row of those for each of {shape[0]} points" * (len(shape) > 1)
                raise InputError(
                    f"weights.{name} has shape {array.shape}. Give one number or {shape[-1]}{rows}."
                )
            found.append(jnp.broadcast_to(array, shape))
        return TrackingWeights._make(found)

    def prepare(self, parameters: TrackingWeights) -> PreparedMPC:
        limits = Limits(*(each[0] for each in self.constraints.limits))
        point = self.estimator, self.prediction, limits, self.complete(parameters)
        parametric, gain = prepare_point(self.constraints.layout, *point)
        return PreparedMPC(jax.tree.map(lambda each: each[None], parametric), gain)

    def parametrisation(self, start: TrackingWeights) -> tuple[TrackingWeights, Callable]:
        return logarithmic_parametrisation(self.complete(start))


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
