"""The measures that a specification can put a limit on."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtune.linalg import Data
from jaxtune.linalg.small import column_maxima

# By the bits of the type: the share of a bound by which rounding alone may pass it.
_ROUNDING = {64: 1e-8, 32: 2e-5}


class Trace(NamedTuple):
    """One kind of signal in one run."""

    values: Float[Array, "steps k"]
    reference: Any
    before: Any  # the value before the first step
    trim: Any = None  # the reference before the first step, if that may differ from the first's


def _overshoot(error: Float[Array, " steps"], changes: Float[Array, " steps"]) -> Float[Array, ""]:
    """The greatest `(y - r) / (the latest change of r)`, from the first change on.

    With no change in the window, the first error is the step that is still to be made.
    """

    def one_step(carry: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, None]:
        (step, worst), (error, change) = carry, now
        step = jnp.where(change != 0, change, step)
        share = jnp.where(step != 0, error / jnp.where(step != 0, step, 1), 0)
        return (step, jnp.maximum(worst, share)), None

    first_step = jnp.where(jnp.any(changes != 0), 0, -error[0])
    (step, worst), _ = lax.scan(
        one_step, (first_step, jnp.zeros_like(first_step)), (error, changes)
    )
    # A plant with no step at all to make has overshot without limit, if it moves.
    return jnp.where(step != 0, worst, jnp.max(jnp.abs(error)) * 1e18)


class Window(NamedTuple):
    """One signal of one run, over some of its steps."""

    trace: Trace
    bounds: tuple[Float[Data, "1_or_steps k"], Float[Data, "1_or_steps k"]]  # over those steps
    signal: int
    steps: slice

    @property
    def values(self) -> Float[Array, " steps"]:
        return self.trace.values[self.steps, self.signal]

    @property
    def error(self) -> Float[Array, " steps"]:
        return self.values - self.trace.reference[self.steps, self.signal]


class Metric(eqx.Module):
    """From a closed loop's response to one number, of which less is better."""

    needs_reference: ClassVar[bool] = False

    def __call__(self, window: Window) -> Float[Array, ""]:
        raise NotImplementedError


class MaxError(Metric):
    """`max |y - r|`."""

    needs_reference: ClassVar[bool] = True

    def __call__(self, window: Window) -> Array:
        return jnp.max(jnp.abs(window.error))


class RmsError(Metric):
    """`sqrt(mean (y - r)^2)`, with a finite slope at zero."""

    needs_reference: ClassVar[bool] = True

    def __call__(self, window: Window) -> Array:
        square = jnp.mean(window.error**2)
        return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


class Overshoot(Metric):
    needs_reference: ClassVar[bool] = True

    def __call__(self, window: Window) -> Array:
        trace, error = window.trace, window.error
        reference = trace.reference[:, window.signal]
        at_rest = reference[0] if trace.trim is None else trace.trim[window.signal]
        changes = jnp.diff(reference, prepend=at_rest)[window.steps]
        if window.steps.start == 0:  # the plant need not start at the trim
            changes = jnp.concatenate([jnp.where(changes[:1] != 0, -error[:1], 0), changes[1:]])
        return _overshoot(error, changes)


class Peak(Metric):
    """`max |y|`."""

    def __call__(self, window: Window) -> Array:
        return jnp.max(jnp.abs(window.values))


class Travel(Metric):
    """`sum |y[k] - y[k-1]|`."""

    def __call__(self, window: Window) -> Array:
        trace, first = window.trace, window.steps.start
        before = trace.values[first - 1] if first else trace.before
        return jnp.sum(jnp.abs(jnp.diff(window.values, prepend=before[window.signal])))


class Violation(Metric):
    def __call__(self, window: Window) -> Array:
        return violations_of(window.trace.values[window.steps], *window.bounds)[window.signal]


def violations_of(
    values: Float[Array, "steps k"],
    lower: Float[Data, "1_or_steps k"],
    upper: Float[Data, "1_or_steps k"],
) -> Float[Array, " k"]:
    """`max(lower - y, y - upper)` over the steps, or 0 where that is only rounding."""
    excess = column_maxima(jnp.maximum(lower - values, values - upper))
    rounding = _ROUNDING[jnp.finfo(values.dtype).bits] * column_maxima(jnp.abs(values))
    return jnp.where(excess <= rounding, 0, excess)


# By their names in a problem file.
METRICS: dict[str, Metric] = {
    "max_error": MaxError(),
    "rms_error": RmsError(),
    "overshoot": Overshoot(),
    "peak": Peak(),
    "travel": Travel(),
    "violation": Violation(),
}
