"""What stands between a controller and its plant: the effects of an actuator or of a sensor."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.base.arrays import is_traced, namespace
from jaxtune.base.fields import numbers
from jaxtune.base.leaves import Part
from jaxtune.errors import InputError, whole_number
from jaxtune.linalg.small import pick, put

MOST_DELAY = 5000  # samples

Signal = Float[Array, ""]


class Block(Part):
    """One effect of an actuator or a sensor, on one signal in absolute units.

    A subclass needs `step`, which must be pure and keep the shapes of the state. One with a state
    also needs `init`. Its fields are declared as in a dataclass. The search uses gradients through
    it only if it sets the class variable `is_smooth`.
    """

    is_smooth: ClassVar[bool] = False

    def init(self, signal: Signal) -> PyTree:
        """The state at rest, with this `signal` coming in. By default there is none."""
        return None

    def step(self, state: PyTree, signal: Signal) -> tuple[PyTree, Signal]:
        """The next state, and the signal that goes out in this sample."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(state, signal).")

    def linear(self, signal: Signal) -> Any:
        """What stands for it in the linear loop: a gain, or a discrete `(A, B, C, D)`.

        By default that is the Jacobians of `step`, at rest on `signal`. A block whose slope
        misleads there, as in a dead band, should return its gain over large moves.
        """
        reals, rest = eqx.partition(self.init(signal), eqx.is_inexact_array)
        first, as_state = ravel_pytree(reals)

        def flat_step(state: Array, signal: Signal) -> tuple[Array, Signal]:
            following, out = self.step(eqx.combine(as_state(state), rest), signal)
            return ravel_pytree(eqx.filter(following, eqx.is_inexact_array))[0], jnp.reshape(
                out, ()
            )

        (A, B), (C, D) = jax.jacfwd(flat_step, (0, 1))(first.astype(signal.dtype), signal)
        return A, B, C, D


class _Line(NamedTuple):
    earlier: Float[Array, " longest+1"]  # a ring
    oldest: Int[Array, ""]


class Delay(Block):
    """`v[k] = (1 - f) u[k - n] + f u[k - n - 1]`, where `samples` is `n + f`.

    If `samples` is a tracer, give the whole number that it cannot exceed as `longest`. Beyond
    that, the signal is NaN.
    """

    is_smooth: ClassVar[bool] = True
    whole: Any
    fraction: Any
    longest: int = eqx.field(static=True)

    def __init__(self, samples: Any, longest: int | None = None) -> None:
        samples = _size("samples", samples)
        if longest is None and is_traced(samples):
            raise InputError("Delay.samples is a tracer, so give the most that it can be: longest.")
        longest = math.ceil(samples) if longest is None else longest
        self.longest = whole_number("The longest delay, in samples,", longest, 0, MOST_DELAY)
        xp = namespace(samples)
        whole = xp.floor(xp.where(samples <= longest, samples, 0))
        self.whole = whole.astype(xp.int32)
        self.fraction = xp.where(samples <= longest, samples - whole, xp.nan)

    def init(self, signal: Signal) -> _Line:
        return _Line(jnp.full(self.longest + 1, signal), jnp.int32(0))

    def step(self, state: _Line, signal: Signal) -> tuple[_Line, Signal]:
        whole, fraction, size = self.whole, self.fraction, self.longest + 1

        def ago(steps: Array) -> Signal:
            place = state.oldest - steps
            return pick(state.earlier, jnp.where(place < 0, place + size, place))

        newer = jnp.where(whole == 0, signal, ago(whole))
        delayed = newer + fraction * (ago(whole + 1) - newer)
        following = jnp.where(state.oldest == self.longest, 0, state.oldest + 1)
        return _Line(put(state.earlier, state.oldest, signal), following), delayed


class _WithWidth(Block):
    """The linear loop takes it as 1."""

    width: Any

    def __post_init__(self) -> None:
        self.width = _size("width", self.width)

    def linear(self, signal: Signal) -> float:
        return 1.0


class DeadBand(_WithWidth):
    """`v = u - clip(u - trim, -width / 2, width / 2)`."""

    trim: Any = 0.0

    def step(self, state: None, signal: Signal) -> tuple[None, Signal]:
        return None, signal - jnp.clip(signal - self.trim, -self.width / 2, self.width / 2)


class Backlash(_WithWidth):
    """`v = clip(last v, u - width / 2, u + width / 2)`."""

    def init(self, signal: Signal) -> Signal:
        return signal

    def step(self, state: Signal, signal: Signal) -> tuple[Signal, Signal]:
        moved = jnp.clip(state, signal - self.width / 2, signal + self.width / 2)
        return moved, moved


class Stiction(_WithWidth):
    """`v = u` if `|u - last v| > width`, and otherwise `v = last v`."""

    def init(self, signal: Signal) -> Signal:
        return signal

    def step(self, state: Signal, signal: Signal) -> tuple[Signal, Signal]:
        moved = jnp.where(jnp.abs(signal - state) <= self.width, state, signal) + 0 * self.width
        return moved, moved


class Quantiser(_WithWidth):
    """`v = width round(u / width)`, or `u` if the `width` is 0."""

    def step(self, state: None, signal: Signal) -> tuple[None, Signal]:
        width = jnp.where(self.width == 0, 1, self.width)
        return None, jnp.where(self.width == 0, signal, width * jnp.round(signal / width))


class Gain(Block):
    """`v = trim + gain (u - trim)`."""

    is_smooth: ClassVar[bool] = True
    gain: Any
    trim: Any = 0.0

    def step(self, state: None, signal: Signal) -> tuple[None, Signal]:
        return None, self.trim + self.gain * (signal - self.trim)


class Offset(Block):
    """`v = u + offset`."""

    is_smooth: ClassVar[bool] = True
    offset: Any

    def step(self, state: None, signal: Signal) -> tuple[None, Signal]:
        return None, signal + self.offset


BUILT_IN = (Delay, DeadBand, Backlash, Stiction, Quantiser, Gain, Offset)


def _size(name: str, given: Any) -> Any:
    """A tracer cannot be refused, so a negative one gives NaN, which fails the plant."""
    if (value := numbers(name, given)).shape:
        raise InputError(f"{name} has shape {value.shape}. Give one number.")
    if is_traced(value):
        return jnp.where(value >= 0, value, jnp.nan)
    if value < 0:
        raise InputError(f"{name} is {value:g}, and cannot be negative. Use 0 for none.")
    return value
