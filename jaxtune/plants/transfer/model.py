"""Plants as transfer functions with dead time, discretised exactly for any delay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.base.fields import MOST_STATES, MOST_STEPS
from jaxtune.errors import InputError
from jaxtune.files.expressions import Expression
from jaxtune.linalg.exponential import exponential
from jaxtune.linalg.small import put_block, vecmat
from jaxtune.plants.interface import (
    Linear,
    OperatingPoint,
    PlantFamily,
    PlantInstance,
    PlantSignals,
    Trim,
)
from jaxtune.plants.open_loop import DelayedTerms
from jaxtune.plants.parameters import Values
from jaxtune.plants.records import Plant
from jaxtune.plants.transfer.cancellation import TermShape, cancelled
from jaxtune.plants.transfer.rational import expand


class Path(NamedTuple):
    """One term of one entry. Channels are the inputs, then the disturbances."""

    field: str
    expression: Expression
    term: int
    output: int
    channel: int
    shape: TermShape

    @property
    def poles(self) -> int:
        return self.shape.order

    @property
    def has_direct(self) -> bool:
        return self.shape.numerator_degree == self.shape.denominator_degree


class Companion(NamedTuple):
    """Each path as `dx/dt = A x + b c(t - delay)` and `C x + direct c(t - delay)`, in steps."""

    joint: Float[Data, "paths order+1 order+1"]  # [[A, b], [0, 0]]
    C: Float[Data, "paths order"]
    direct: Float[Data, " paths"]
    delay: Float[Data, " paths"]


class Sampled(NamedTuple):
    """Each path as `x+ = A x + early c[k - whole] + late c[k - whole - 1]`, for its channel `c`.

    Its output is `C x + direct c[k - ceil(delay)]`. States past a path's order stay at zero.
    """

    A: Float[Data, "paths order order"]
    early: Float[Data, "paths order"]
    late: Float[Data, "paths order"]
    C: Float[Data, "paths order"]
    direct: Float[Data, " paths"]
    delay: Float[Data, " paths"]  # in steps


def companion_form(paths: tuple[Path, ...], values: Values, dt: Any, xp: Any) -> Companion:
    order, rows = max(1, *(path.poles for path in paths)), []
    for path in paths:
        expansion = expand(path.expression, values, xp)
        numerator, denominator, delay = cancelled(expansion, path.term, path.shape)
        # With the step as the unit of time, the companion matrix is well scaled.
        b, a = (
            xp.stack([c * dt ** (path.poles - k) for k, c in enumerate(part)])
            / denominator[path.poles]
            for part in ([*numerator, *[0.0] * (len(denominator) - len(numerator))], denominator)
        )
        spare, last = (0, order - path.poles), np.arange(order + 1) == path.poles - 1
        joint = xp.pad(np.eye(path.poles, k=1), (0, order + 1 - path.poles))
        joint += xp.outer(last, xp.concatenate([xp.pad(-a[:-1], spare), xp.ones(1)]))
        C = xp.pad((b - b[-1] * a)[:-1], spare)
        rows.append((joint, C, b[-1], (0.0 if delay is None else delay) / dt))
    return Companion(*(xp.stack(column) for column in zip(*rows, strict=True)))


def sampled_form(companion: Companion, xp: Any, expm: Callable) -> Sampled:
    """The zero-order hold with a fractional delay, as in Astrom and Wittenmark's textbook.

    Time is in steps. The newer value of the channel acts for the last `share = 1 - frac(delay)` of
    a step, and the older one before that. With `held(t)` the integral of `exp(A s) b` from 0 to t:

        early = held(share)        late = held(1) - held(share)

    Both come from `expm(t [[A, b], [0, 0]]) = [[exp(A t), held(t)], [0, 1]]`. A delay that is a
    whole number but for rounding is made one, and a negative delay gives NaN.
    """
    joint, C, direct, delay = companion
    slip = xp.where(xp.abs(delay - xp.round(delay)) < 1e-9, delay - xp.round(delay), 0)
    delay = delay - (slip if xp is np else lax.stop_gradient(slip))
    share = xp.where(delay >= 0, 1 - (delay - xp.floor(delay)), xp.nan)
    whole, part = xp.split(expm(xp.concatenate([joint, joint * share[:, None, None]])), 2)
    early = part[:, :-1, -1]
    return Sampled(whole[:, :-1, :-1], early, whole[:, :-1, -1] - early, C, direct, delay)


def _exponentials(joint: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    if joint.shape[1] > 2:
        return lax.map(exponential, joint)
    pole = joint[:, 0, 0]
    tiny = jnp.abs(pole) < 1e-8
    held = jnp.where(tiny, 1 + pole / 2, jnp.expm1(pole) / jnp.where(tiny, 1, pole))
    top = jnp.stack([jnp.exp(pole), joint[:, 0, 1] * held], axis=1)
    return jnp.stack([top, jnp.broadcast_to(jnp.array([0.0, 1.0]), top.shape)], axis=1)


class _TransferState(NamedTuple):
    x: Float[Array, "paths order"]
    past: Float[Array, " (steps+1)*channels"]  # all of it, so that no delay is too long
    delayed: Float[Array, " paths"]  # the channel's value that reached each path last


class _TransferPlant(PlantInstance):
    sampled: Sampled
    # From the present row of the past to each path's value, with its delay rounded down and up.
    offsets: tuple[Int[Data, " paths"], Int[Data, " paths"]]
    outputs: Float[Data, "paths p"]
    trim: Trim
    paths: tuple[Path, ...] = eqx.field(static=True)

    def init(self, x0: Array, disturbances: Array) -> _TransferState:
        past = jnp.pad(disturbances - self.trim.d, ((1, 0), (len(self.trim.u), 0)))
        return _TransferState(
            jnp.zeros_like(self.sampled.C), past.ravel(), jnp.zeros(len(self.paths))
        )

    def output(self, state: _TransferState, d: Array, step: Array) -> PlantSignals:
        each = jnp.sum(self.sampled.C * state.x, axis=1)
        if any(path.has_direct for path in self.paths):
            each += self.sampled.direct * self._earlier(state.past, step, self.offsets[1])
        return PlantSignals(state.x.ravel(), self.trim.y + vecmat(each, jnp.asarray(self.outputs)))

    def step(
        self, state: _TransferState, u: Array, d: Array, step: Array, mode: Array
    ) -> _TransferState:
        (x, past, older), (A, early, late, *_) = state, self.sampled
        past = put_block(past, (step + 1) * (len(u) + len(d)), u - self.trim.u)
        newer = self._earlier(past, step, self.offsets[0])
        x = jnp.sum(A * x[:, None], axis=2) + early * newer[:, None] + late * older[:, None]
        return _TransferState(x, past, newer)

    def linearise(self, point: OperatingPoint) -> Linear:
        """Its delays decide the number of states, so this does not work under `jit`."""
        inputs, channels = len(self.trim.u), list(range(len(self.trim.u) + len(self.trim.d)))
        sampled = jax.device_get(self.sampled)
        A, B, C, D = with_delay_lines(list(self.paths), sampled, len(self.trim.y), channels)
        return Linear(A, B[:, :inputs], B[:, inputs:], C, D[:, inputs:])

    def open_loop(self, point: OperatingPoint) -> DelayedTerms:
        paths, order = self.paths, self.sampled.C.shape[1]
        kept = np.flatnonzero([path.channel < len(self.trim.u) for path in paths])
        A, *others = (part[kept] for part in self.sampled)
        is_state = np.arange(order) < np.array([paths[index].poles for index in kept])[:, None]
        inputs = jnp.eye(len(self.trim.u))[np.array([paths[index].channel for index in kept])]
        return DelayedTerms._make(
            [
                A * is_state[:, :, None],
                *others,
                inputs,
                self.outputs[kept],
                np.zeros((len(kept), 0)),
            ]
        )

    def _earlier(self, past: Array, step: Array, offset: Data) -> Float[Array, " paths"]:
        """Before the test began, each channel was at its trim, as the first row is."""
        place = jnp.maximum((step + 1) * (len(self.trim.u) + len(self.trim.d)) + offset, 0)
        return past.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


class TransferFamily(PlantFamily):
    dt: Float[Data, ""]
    trim: Trim
    paths: tuple[Path, ...] = eqx.field(static=True)

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        sampled = sampled_form(companion_form(self.paths, values, self.dt, jnp), jnp, _exponentials)
        channel = np.array([path.channel for path in self.paths], np.int32)
        delay, channels = (
            jnp.clip(sampled.delay, 0, MOST_STEPS + 1),
            len(self.trim.u) + len(self.trim.d),
        )
        down, up = (
            channel - whole(delay).astype(jnp.int32) * channels for whole in (jnp.floor, jnp.ceil)
        )
        return _TransferPlant(
            sampled,
            (down, up),
            jnp.eye(len(self.trim.y))[np.array([path.output for path in self.paths])],
            self.trim,
            self.paths,
        )


def with_delay_lines(
    paths: list[Path], sampled: Sampled, outputs: int, channels: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`A`, `B`, `C` and `D`: the paths' states, then a line of past values for each channel."""
    kept = [(p, *row) for p, *row in zip(paths, *sampled, strict=True) if p.channel in channels]
    lengths = [
        max((np.ceil(r[-1]) for r in kept if r[0].channel == c), default=0) for c in channels
    ]
    first = sum(row[0].poles for row in kept)
    if (states := int(first + sum(lengths))) > MOST_STATES:
        raise InputError(
            f"model.G needs {states:,} states, most for its delays; the limit is {MOST_STATES}. "
            "Use a longer model.dt."
        )
    lines = first + np.cumsum([0, *lengths]).astype(int)

    def place(channel: int, lag: float) -> int:
        index = channels.index(channel)
        return states + index if lag == 0 else lines[index] + int(lag) - 1

    step, read = (np.zeros((rows, states + len(channels))) for rows in (states, outputs))
    for channel, length in zip(channels, lengths, strict=True):
        for lag in range(int(length)):
            step[place(channel, lag + 1), place(channel, lag)] = 1
    start = 0
    for path, A, early, late, C, direct, delay in kept:
        own, n = slice(start, start := start + path.poles), path.poles
        step[own, own], read[path.output, own] = A[:n, :n], C[:n]
        step[own, place(path.channel, np.floor(delay))] += early[:n]
        step[own, place(path.channel, np.ceil(delay))] += late[:n]
        read[path.output, place(path.channel, np.ceil(delay))] += direct
    return step[:, :states], step[:, states:], read[:, :states], read[:, states:]
