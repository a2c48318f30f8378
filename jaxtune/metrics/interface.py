"""What a measure is given, and the interface of one."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxtune.linalg import Data


class Trace(NamedTuple):
    """One kind of signal in one run."""

    values: Float[Array, "steps k"]
    reference: Any
    before: Any  # the value before the first step
    trim: Any = None  # the reference before the first step, if that may differ from the first's
    bounds: tuple[Any, ...] = (None, None)  # lower and upper at each step, where they move


class Window(NamedTuple):
    """One signal of one run, over some of its steps."""

    trace: Trace
    bounds: tuple[Float[Data, "1_or_steps k"], Float[Data, "1_or_steps k"]]  # over those steps
    signal: int
    steps: slice
    dt: Float[Data, ""]
    limit: Float[Data, ""]  # the specification's
    band: float  # that the error settles into, as a share of the step

    @property
    def values(self) -> Float[Array, " steps"]:
        return self.trace.values[self.steps, self.signal]

    @property
    def error(self) -> Float[Array, " steps"]:
        return self.values - self.trace.reference[self.steps, self.signal]


class Metric(eqx.Module):
    """From a closed loop's response to one number, of which less is better."""

    needs_reference: ClassVar[bool] = False
    needs_step: ClassVar[bool] = False  # in the reference, or else a first error

    def __call__(self, window: Window) -> Float[Array, ""]:
        raise NotImplementedError
