"""The measures of a trajectory that a specification can put a limit on."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.linalg.small import column_maxima
from jaxtune.metrics.interface import Metric, Window
from jaxtune.metrics.step_response import Overshoot, RiseTime, SettlingTime

# By the bits of the type: the share of a bound by which rounding alone may pass it.
_ROUNDING = {64: 1e-8, 32: 2e-5}


class MaxError(Metric):
    """`max |y - r|`."""

    needs_reference: ClassVar[bool] = True

    def __call__(self, window: Window) -> Array:
        return jnp.max(jnp.abs(window.error))


class RmsError(Metric):
    """`sqrt(mean (y - r)^2)`, with a finite slope at zero."""

    needs_reference: ClassVar[bool] = True

    def __call__(self, window: Window) -> Array:
        square = window.mean(window.error**2)
        return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


class IntegralAbsoluteError(Metric):
    """`sum |y - r| dt`."""

    needs_reference: ClassVar[bool] = True

    def __call__(self, window: Window) -> Array:
        return jnp.sum(jnp.abs(window.error)) * window.dt


class Mean(Metric):
    """Of the signal itself, with its sign."""

    def __call__(self, window: Window) -> Array:
        return window.mean(window.values)


class Peak(Metric):
    """`max |y|`."""

    def __call__(self, window: Window) -> Array:
        return jnp.max(jnp.abs(window.values))


class Travel(Metric):
    """`sum |y[k] - y[k-1]|`."""

    def __call__(self, window: Window) -> Array:
        return jnp.sum(jnp.abs(window.changes(window.values, window.before)))


class Violation(Metric):
    """`max(lower - y, y - upper)`, or 0."""

    def __call__(self, window: Window) -> Array:
        excess = jnp.maximum(window.lower - window.values, window.values - window.upper)
        furthest = jnp.max(jnp.where(window.inside, excess, 0))
        return _beyond_rounding(furthest, jnp.max(jnp.abs(window.values)))


def violations_of(
    values: Float[Array, "steps k"],
    lower: Float[Data, "1_or_steps k"],
    upper: Float[Data, "1_or_steps k"],
) -> Float[Array, " k"]:
    """`max(lower - y, y - upper)` over the steps, or 0 where that is only rounding."""
    excess = column_maxima(jnp.maximum(lower - values, values - upper))
    return _beyond_rounding(excess, column_maxima(jnp.abs(values)))


def _beyond_rounding(excess: Array, peak: Array) -> Array:
    return jnp.where(excess <= _ROUNDING[jnp.finfo(excess.dtype).bits] * peak, 0, excess)


# By their names in a problem file.
METRICS: dict[str, Metric] = {
    "max_error": MaxError(),
    "rms_error": RmsError(),
    "iae": IntegralAbsoluteError(),
    "overshoot": Overshoot(),
    "settling_time": SettlingTime(),
    "rise_time": RiseTime(),
    "mean": Mean(),
    "peak": Peak(),
    "travel": Travel(),
    "violation": Violation(),
}
