"""Gain scheduling: a Kalman filter for each operating point, and the choice among them."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.estimators.interface import Estimate, Estimator, Observation
from jaxtune.estimators.kalman import KalmanFilter
from jaxtune.linalg.small import matvec, pick
from jaxtune.scenarios.schedule import BY_MEASUREMENT


class Scheduler(NamedTuple):
    """The scheduling signals are `of_measurements @ (y, d)`. They and `at` are scaled."""

    of_measurements: Float[Data, "signals measurements+measured_d"]
    at: Float[Data, "points signals"]
    hysteresis: Float[Data, ""]

    def point_in_charge(self, y: Array, d: Array, last: Int[Array, ""] | int) -> Int[Array, ""]:
        """The nearest, unless it is nearer than the `last` one by no more than the hysteresis."""
        signals = matvec(jnp.asarray(self.of_measurements), jnp.concatenate([y, d]))
        squares = jnp.sum((self.at - jax.lax.stop_gradient(signals)) ** 2, axis=1)
        is_last = jnp.arange(len(squares)) == last
        return jnp.argmin(jnp.sqrt(squares) - self.hysteresis * is_last).astype(jnp.int32)


class BankState(NamedTuple):
    predictions: Float[Array, "points z"]
    mode: Int[Array, ""]  # the point that was in charge; at first, none


class FilterBank(Estimator):
    """Every filter runs all the time on the applied input, so each is ready to take over."""

    chooses_mode: ClassVar[bool] = True

    filters: KalmanFilter  # stacked
    scheduler: Scheduler | None  # None where only the scenarios choose

    def init(self, x0_estimate: Array | None) -> BankState:
        predictions = jax.vmap(KalmanFilter.init, (0, None))(self.filters, x0_estimate)
        return BankState(predictions, jnp.int32(BY_MEASUREMENT))

    def correct(
        self, gain: Array | None, prediction: BankState, observation: Observation
    ) -> Estimate:
        correct_each = jax.vmap(KalmanFilter.correct, (0, 0, 0, None))
        each = correct_each(self.filters, gain, prediction.predictions, observation).z
        mode = observation.mode
        if self.scheduler is not None:
            signals = observation.y, observation.disturbance
            measured = self.scheduler.point_in_charge(*signals, prediction.mode)
            mode = jnp.where(mode == BY_MEASUREMENT, measured, mode)
        return Estimate(pick(each, mode), mode, each)

    def predict(self, estimate: Estimate, u: Array) -> BankState:
        assert estimate.of_each_mode is not None

        def predict_one(own: KalmanFilter, z: Array) -> Array:
            return own.predict(Estimate(z, estimate.mode), u)

        return BankState(jax.vmap(predict_one)(self.filters, estimate.of_each_mode), estimate.mode)

    def with_other_input(self, prediction: BankState, change: Array) -> BankState:
        moved = jax.vmap(KalmanFilter.with_other_input, (0, 0, None))
        return prediction._replace(predictions=moved(self.filters, prediction.predictions, change))
