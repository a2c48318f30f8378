"""Plants as transfer functions with dead time, discretised exactly for any delay."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.errors import InputError, finite_number, whole_number
from jaxtune.files.expressions import Expression, parse, refusal
from jaxtune.linalg import Data
from jaxtune.linalg.exponential import balanced_exponential, exponential
from jaxtune.linalg.small import put_block, vecmat
from jaxtune.linalg.structure import without_hidden_integrators
from jaxtune.mpc.fields import MOST_STATES, vector
from jaxtune.mpc.parameters import Parameters, Values
from jaxtune.mpc.templates import nominal
from jaxtune.mpc.tracking.model import Dynamics, Linear, Model, Simulated, Trim
from jaxtune.mpc.tracking.rational import terms_of
from jaxtune.mpc.types import Plant

_MOST_TERMS = 400


class _Path(NamedTuple):
    """One term of one entry. Channels are the inputs, then the disturbances."""

    field: str
    expression: Expression
    term: int
    output: int
    channel: int
    zeros: int
    poles: int


class _Sampled(NamedTuple):
    """Each path as `x+ = A x + early c[k - whole] + late c[k - whole - 1]`, for its channel `c`.

    Its output is `C x + direct c[k - ceil(delay)]`. States past a path's order stay at zero.
    """

    A: Float[Data, "paths order order"]
    early: Float[Data, "paths order"]
    late: Float[Data, "paths order"]
    C: Float[Data, "paths order"]
    direct: Float[Data, " paths"]
    delay: Float[Data, " paths"]  # in steps


def _sampled(
    paths: tuple[_Path, ...], values: Values, dt: Any, xp: Any, expm: Callable
) -> _Sampled:
    order, rows = max(1, *(path.poles for path in paths)), []
    for path in paths:
        numerator, denominator, delay = terms_of(path.expression, values, xp)[path.term]
        # With the step as the unit of time, the companion matrix is well scaled.
        b, a = (
            xp.stack([c * dt ** (path.poles - k) for k, c in enumerate(part)])
            / denominator[path.poles]
            for part in (
                [*numerator[: path.zeros + 1], *[0.0] * (path.poles - path.zeros)],
                denominator[: path.poles + 1],
            )
        )
        spare, last = (0, order - path.poles), np.arange(order + 1) == path.poles - 1
        joint = xp.pad(np.eye(path.poles, k=1), (0, order + 1 - path.poles))
        joint += xp.outer(last, xp.concatenate([xp.pad(-a[:-1], spare), xp.ones(1)]))
        C = xp.pad((b - b[-1] * a)[:-1], spare)
        rows.append((joint, C, b[-1], (0.0 if delay is None else delay) / dt))
    joint, C, direct, delay = (xp.stack(column) for column in zip(*rows, strict=True))
    slip = xp.where(xp.abs(delay - xp.round(delay)) < 1e-9, delay - xp.round(delay), 0)
    delay -= slip if xp is np else lax.stop_gradient(slip)
    share = xp.where(delay >= 0, 1 - (delay - xp.floor(delay)), xp.nan)
    whole, part = xp.split(expm(xp.concatenate([joint, joint * share[:, None, None]])), 2)
    early = part[:, :-1, -1]
    return _Sampled(whole[:, :-1, :-1], early, whole[:, :-1, -1] - early, C, direct, delay)


def _exponentials(joint: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    if joint.shape[1] > 2:
        return lax.map(exponential, joint)
    pole = joint[:, 0, 0]
    tiny = jnp.abs(pole) < 1e-8
    held = jnp.where(tiny, 1 + pole / 2, jnp.expm1(pole) / jnp.where(tiny, 1, pole))
    top = jnp.stack([jnp.exp(pole), joint[:, 0, 1] * held], axis=1)
    return jnp.stack([top, jnp.broadcast_to(jnp.array([0.0, 1.0]), top.shape)], axis=1)


class _Plant(Simulated):
    """Its state holds each channel's whole past, so that no delay is too long."""

    sampled: _Sampled
    channel: Int[Data, " paths"]
    outputs: Float[Data, "paths p"]
    trim: Trim
    has_direct: bool = eqx.field(static=True)

    def start(self, disturbances: Array) -> tuple[Array, Array]:
        past = jnp.pad(disturbances - self.trim.d, ((1, 0), (len(self.trim.u), 0)))
        return jnp.zeros_like(self.sampled.C), past.ravel()

    def signals(self, state: tuple, d: Array, step: Array) -> tuple[Array, Array]:
        x, past = state
        each = jnp.sum(self.sampled.C * x, axis=1)
        if self.has_direct:
            each += self.sampled.direct * self._earlier(past, step, jnp.ceil(self.sampled.delay))
        return x.ravel(), self.trim.y + vecmat(each, jnp.asarray(self.outputs))

    def advanced(self, state: tuple, u: Array, d: Array, step: Array) -> tuple[Array, Array]:
        (x, past), (A, early, late, *_, delay) = state, self.sampled
        past = put_block(past, (step + 1) * (len(u) + len(d)), u - self.trim.u)
        new, old = (self._earlier(past, step, jnp.floor(delay) + lag)[:, None] for lag in (0, 1))
        return jnp.sum(A * x[:, None], axis=2) + early * new + late * old, past

    def _earlier(self, past: Array, step: Array, lag: Array) -> Float[Array, " paths"]:
        row = jnp.clip(step + 1 - lag.astype(jnp.int32), 0, step + 1)
        place = row * (len(self.trim.u) + len(self.trim.d)) + self.channel
        return past.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Transfer(Dynamics):
    dt: Float[Data, ""]
    trim: Trim
    paths: tuple[_Path, ...] = eqx.field(static=True)

    def plant(self, values: Values, errors: Plant | None) -> Simulated:
        return _Plant(
            _sampled(self.paths, values, self.dt, jnp, _exponentials),
            jnp.array([path.channel for path in self.paths], jnp.int32),
            jnp.eye(len(self.trim.y))[np.array([path.output for path in self.paths])],
            self.trim,
            any(path.zeros == path.poles for path in self.paths),
        )


def transfer(given: dict[str, Any], parameters: Parameters, dt: float) -> Model:
    if "s" in parameters.known:
        raise InputError("parameters.s hides the s of the transfer functions. Rename it.")
    G = _entries("G", given["G"], None)
    Gd = _entries("Gd", given["Gd"], len(G)) if given["Gd"] is not None else [[]] * len(G)
    inputs, probes, paths = len(G[0]), parameters.probes(), []
    for output, row in enumerate(a + b for a, b in zip(G, Gd, strict=True)):
        for channel, text in enumerate(row):
            key, column = ("G", channel) if channel < inputs else ("Gd", channel - inputs)
            field = f"model.{key}[{output}][{column}]"
            expression = parse(field, text, ["s", *parameters.known])
            try:
                shapes = _shapes(expression, probes, from_input=key == "G")
            except InputError as error:
                raise refusal(field, text, str(error)) from None
            paths += [_Path(field, expression, t, output, channel, *s) for t, s in shapes.items()]
            whole_number("The number of terms in model.G", len(paths), 0, _MOST_TERMS)
    if not any(path.channel < inputs for path in paths):
        raise InputError("model.G is zero, so no input does anything. Check its entries.")
    sizes = {"u_trim": inputs, "d_trim": len(Gd[0]), "y_trim": len(G)}
    u, d, y = (vector(key, nominal(key, given[key], parameters), n) for key, n in sizes.items())
    trim, values = Trim(np.zeros(0), u, d, y), parameters.completed(parameters.nominal(), np)
    with np.errstate(all="ignore"):
        sampled = _sampled(
            tuple(paths),
            values,
            dt,
            np,
            np.vectorize(balanced_exponential, signature="(n,n)->(n,n)"),
        )
    if not all(np.isfinite(part).all() for part in sampled):
        raise InputError("model.G grows past any number within model.dt. Check their units.")
    _check_unstable_poles(paths, sampled)
    linear = partial(_linear, paths, sampled, trim)
    return Model(_Transfer(sampled.C.size, np.array(dt), trim, tuple(paths)), linear, trim, {})


def _entries(key: str, given: Any, rows: int | None) -> list[list[str]]:
    table = np.array(given, object)
    if table.ndim < 2:
        table = table.reshape((-1, 1) if rows == table.size else (1, -1))
    ragged = any(isinstance(entry, list | tuple) for entry in table.flat)
    if table.ndim != 2 or not table.size or ragged or rows not in (None, len(table)):
        raise InputError(f"model.{key} needs a row for each output, and rows of one length.")
    return [
        [a if isinstance(a, str) else repr(finite_number(f"model.{key}", a)) for a in row]
        for row in table
    ]


def _shapes(expression: Expression, probes: Values, from_input: bool) -> dict[int, tuple[int, int]]:
    """The degrees of each term that is not zero. The first probe is the nominal plant."""
    with np.errstate(all="ignore"):
        terms = terms_of(expression, probes, np)
    shapes: dict[int, tuple[int, int]] = {}
    for index, (numerator, denominator, delay) in enumerate(terms):
        zeros, poles = (
            max((k for k, c in enumerate(part) if np.any(c != 0)), default=-1)
            for part in (numerator, denominator)
        )
        delay = 0.0 if delay is None else delay
        if not all(np.isfinite(np.ravel(c)[0]) for c in (*numerator, *denominator, delay)):
            raise InputError("the nominal value is not a finite number")
        if poles < 0 or np.ravel(denominator[poles])[0] == 0:
            raise InputError("the denominator, or its highest coefficient, is zero")
        if zeros > poles:
            raise InputError(
                f"the transfer function is improper: degree {zeros} over {poles}. Add a lag"
            )
        if np.any(delay < 0):
            raise InputError(
                f"the delay can be negative: {np.nanmin(delay):.4g}. Write exp(-delay * s), and "
                "keep an uncertain delay above 0 with min and max"
            )
        if zeros == poles and from_input and np.any(delay <= 0):
            raise InputError("there is direct feed-through from the input. Add a lag or a delay")
        shapes |= {index: (zeros, poles)} if zeros >= 0 else {}
    return shapes


def _check_unstable_poles(paths: list[_Path], sampled: _Sampled) -> None:
    """Copies of one unstable pole would run away from each other, unseen."""
    poles = [
        (path, p) for path, A in zip(paths, sampled.A, strict=True) for p in np.linalg.eigvals(A)
    ]
    for (one, a), (other, b) in combinations([e for e in poles if abs(e[1]) > 1 + 1e-4], 2):
        linked = one.output == other.output or one.channel == other.channel
        if one is not other and linked and abs(a - b) < 1e-6:
            raise InputError(
                f"{one.field} and {other.field} share an unstable pole, which separate transfer "
                "functions cannot simulate. Give this plant as A, B and C, or as dxdt."
            )


def _linear(paths: list[_Path], sampled: _Sampled, trim: Trim, measured: list[int]) -> Linear:
    """The paths' states, then one line of past values for each channel."""
    inputs = len(trim.u)
    channels = [*range(inputs), *(inputs + index for index in measured)]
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

    step, read = (np.zeros((rows, states + len(channels))) for rows in (states, len(trim.y)))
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
    A, B, C = without_hidden_integrators(step[:, :states], step[:, states:], read[:, :states])
    return Linear(A, B[:, :inputs], B[:, inputs:], C, read[:, states + inputs :])
