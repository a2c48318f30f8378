"""What a measure is given, and the interface of one."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtune.base.arrays import Data


class Trace(NamedTuple):
    """One kind of signal in one run."""

    values: Float[Array, "steps k"]
    reference: Any
    before: Any  # the value before the first step
    trim: Any = None  # the reference before the first step, if that may differ from the first's
    bounds: tuple[Any, ...] = (None, None)  # lower and upper at each step, where they move


class Window(NamedTuple):
    """One signal of one run, from step `first` up to `stop`.

    Those two are data, so that moving a window compiles nothing. The arrays therefore cover every
    step, and a measure looks only `inside`.
    """

    values: Float[Array, " steps"]  # zero outside
    reference: Float[Array, " steps"]
    lower: Float[Array, " steps"]
    upper: Float[Array, " steps"]
    before: Float[Array, ""]  # the value a step before the window
    reference_before: Float[Array, ""]
    first: Int[Data, ""]
    stop: Int[Data, ""]
    dt: Float[Data, ""]
    limit: Float[Data, ""]  # the specification's
    band: Float[Data, ""]  # that the error settles into, as a share of the step

    @property
    def steps(self) -> Int[Array, " steps"]:
        return jnp.arange(len(self.values))

    @property
    def inside(self) -> Bool[Array, " steps"]:
        return (self.steps >= self.first) & (self.steps < self.stop)

    @property
    def error(self) -> Float[Array, " steps"]:
        """Zero outside."""
        return jnp.where(self.inside, self.values - self.reference, 0)

    def mean(self, of: Float[Array, " steps"]) -> Float[Array, ""]:
        """Of something that is zero outside."""
        return jnp.sum(of) / (self.stop - self.first)

    def changes(self, of: Float[Array, " steps"], before: Float[Array, ""]) -> Array:
        """From each step to the next, and zero outside."""
        earlier = jnp.where(self.steps == self.first, before, jnp.roll(of, 1))
        return jnp.where(self.inside, of - earlier, 0)


class Metric(eqx.Module):
    """From a closed loop's response to one number, of which less is better."""

    needs_reference: ClassVar[bool] = False
    needs_step: ClassVar[bool] = False  # in the reference, or else a first error

    def __call__(self, window: Window) -> Float[Array, ""]:
        raise NotImplementedError
