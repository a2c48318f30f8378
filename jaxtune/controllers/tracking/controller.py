"""The tracking MPC: an offset-free Kalman filter, and a QP in the errors from the set-points."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtune.controllers.mpc.controller import MPC, PreparedMPC
from jaxtune.controllers.tracking.condensing import DenseLayout, Prediction, condense
from jaxtune.controllers.weights import TrackingWeights
from jaxtune.errors import InputError
from jaxtune.estimators.kalman import KalmanFilter

# Refinement may change each weight by at most e to this power.
_MOST_STRETCH = 14.0


class TrackingController(MPC):
    estimator: KalmanFilter
    prediction: Prediction
    sizes: TrackingWeights = eqx.field(static=True)

    def complete(self, parameters: Any) -> TrackingWeights:
        if not isinstance(parameters, tuple) or len(parameters) != len(self.sizes):
            raise InputError(
                f"weights must be a jaxtune.mpc.TrackingWeights, not {type(parameters).__name__}."
            )
        arrays = [jnp.asarray(part, float) for part in parameters]
        for name, array, size in zip(self.sizes._fields, arrays, self.sizes, strict=True):
            if array.shape not in ((), (1,), (size,)):
                raise InputError(
                    f"weights.{name} has shape {array.shape}. Give one number or {size}."
                )
        return TrackingWeights._make(map(jnp.broadcast_to, arrays, zip(self.sizes)))

    def prepare(self, parameters: TrackingWeights) -> PreparedMPC:
        weights, layout = self.complete(parameters), self.constraints.layout
        assert isinstance(layout, DenseLayout)
        variances = jnp.concatenate([weights.process, weights.drift])
        gain = self.estimator.gain(jnp.where(variances >= 0, variances, jnp.nan))
        return PreparedMPC(
            condense(layout, self.prediction, self.constraints.limits, weights), gain
        )

    def parametrisation(self, start: TrackingWeights) -> tuple[TrackingWeights, Callable]:
        """The logarithm of each weight's ratio to the start, so that a zero stays zero."""
        start = self.complete(start)

        def moved(weight: Array, change: Array) -> Array:
            return weight * jnp.exp(_MOST_STRETCH * jnp.tanh(change / _MOST_STRETCH))

        origin = jax.tree.map(jnp.zeros_like, start)
        return origin, lambda change: jax.tree.map(moved, start, change)
