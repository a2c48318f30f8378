"""Overshoot, settling time and rise time. Each is the worst over the steps in its window.

A step is a change of set-point. In a window with no change, it is the first error. Times are
interpolated between samples, so that they have a slope.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtune.metrics.interface import Metric, Window

_RISE_FROM, _RISE_TO = 0.1, 0.9
_NO_STEP = 1e18  # a plant with no step to make has missed it without limit, if it moves


class _Response(NamedTuple):
    error: Float[Array, " steps"]  # as a share of the latest step: -1 at its start, 0 before any
    age: Float[Array, " steps"]  # the samples since that step
    is_last: Bool[Array, " steps"]  # before the next step, or the window's end


class _OfSteps(Metric):
    needs_reference: ClassVar[bool] = True
    needs_step: ClassVar[bool] = True

    def __call__(self, window: Window) -> Float[Array, ""]:
        error, is_first = window.error, window.steps == window.first
        changes = window.changes(window.reference, window.reference_before)
        # At the start of a run, the plant need not be at the reference that came before.
        from_rest = is_first & (changes != 0) & (window.first == 0)
        changes = jnp.where(from_rest, -error, changes)
        changes = jnp.where(is_first & ~jnp.any(changes != 0), -error, changes)

        def latest(carry: tuple[Array, Array], change: Array) -> tuple[tuple, tuple]:
            step, age = carry
            now = jnp.where(change != 0, change, step), jnp.where(change != 0, 0, age + 1)
            return now, now

        zero = jnp.zeros_like(error[0])
        step, age = lax.scan(latest, (zero, zero), changes)[1]
        share = jnp.where(step != 0, error / jnp.where(step != 0, step, 1), 0)
        is_last = jnp.roll(changes != 0, -1) | (window.steps == window.stop - 1)
        found = self.of_response(_Response(share, age, is_last & window.inside), window)
        return jnp.where(step[-1] != 0, found, jnp.max(jnp.abs(error)) * _NO_STEP)

    def of_response(self, response: _Response, window: Window) -> Float[Array, ""]:
        raise NotImplementedError


class Overshoot(_OfSteps):
    """`max (y - r) / step`."""

    def of_response(self, response: _Response, window: Window) -> Array:
        return jnp.maximum(jnp.max(response.error), 0)


class SettlingTime(_OfSteps):
    """The time from the step until `|y - r| <= band |step|` for good."""

    def of_response(self, response: _Response, window: Window) -> Array:
        excess = jnp.abs(response.error) / window.band - 1
        following = jnp.minimum(jnp.roll(excess, -1), 0)
        is_outside = excess > 0
        crossing = response.age + excess / jnp.where(is_outside, excess - following, 1)
        unsettled = _unfinished(response, window, jnp.log1p(jnp.maximum(excess, 0)))
        times = jnp.where(response.is_last, unsettled, crossing * window.dt)
        return jnp.max(jnp.where(is_outside, times, 0))


class RiseTime(_OfSteps):
    """The time from first reaching 10% of the step to first reaching 90%."""

    def of_response(self, response: _Response, window: Window) -> Array:
        levels, progress = jnp.array([_RISE_FROM, _RISE_TO]), 1 + response.error

        def one_sample(carry: tuple, now: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (before, highest, times), (progress, age) = carry, now
            highest = jnp.where(age == 0, progress, highest)
            crosses = (highest < levels) & (progress >= levels)
            crossing = age - (progress - levels) / jnp.where(crosses, progress - before, 1)
            times = jnp.where(crosses, crossing, jnp.where(age == 0, 0, times))
            highest = jnp.maximum(highest, progress)
            return (progress, highest, times), (highest, times[1] - times[0])

        start = progress[0], progress[0], jnp.zeros_like(levels)
        highest, rise = lax.scan(one_sample, start, (progress, response.age))[1]
        unrisen = _unfinished(response, window, _RISE_TO - highest)
        times = jnp.where(highest >= _RISE_TO, rise * window.dt, unrisen)
        return jnp.max(jnp.where(response.is_last, times, 0))


def _unfinished(response: _Response, window: Window, shortfall: Array) -> Float[Array, " steps"]:
    """For a response that has not got there: over the limit, and the more so the further off."""
    return jnp.maximum((response.age + 1) * window.dt, window.limit) * (1 + shortfall)
