"""Plants as transfer functions with dead time, discretised exactly for any delay."""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.errors import InputError, finite_number, whole_number
from jaxtune.fields import MOST_INPUTS, MOST_STATES, MOST_STEPS, check_signals, vector
from jaxtune.files.expressions import Expression, arithmetic, parse, refusal
from jaxtune.linalg import Data
from jaxtune.linalg.exponential import balanced_exponential, exponential
from jaxtune.linalg.minimal import CompanionBlock, without_hidden_modes
from jaxtune.linalg.response import TEST_POINTS, Response, first_mismatch, state_space_response
from jaxtune.linalg.small import put_block, vecmat
from jaxtune.linalg.structure import poles_of
from jaxtune.plants.interface import (
    Linear,
    Model,
    OperatingPoint,
    PlantFamily,
    PlantInstance,
    PlantSignals,
    Trim,
)
from jaxtune.plants.open_loop import DelayedTerms
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.plants.records import Plant
from jaxtune.plants.transfer.cancellation import TermShape, cancelled, degree_of, with_divisions
from jaxtune.plants.transfer.rational import expand, with_fixed_powers
from jaxtune.problem_arguments import ProblemArguments

_MOST_TERMS = 400
_COMPLEX: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "exp": np.exp,
}


class _Path(NamedTuple):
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


class _Companion(NamedTuple):
    """Each path as `dx/dt = A x + b c(t - delay)` and `C x + direct c(t - delay)`, in steps."""

    joint: Float[Data, "paths order+1 order+1"]  # [[A, b], [0, 0]]
    C: Float[Data, "paths order"]
    direct: Float[Data, " paths"]
    delay: Float[Data, " paths"]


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


def _companion(paths: tuple[_Path, ...], values: Values, dt: Any, xp: Any) -> _Companion:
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
    return _Companion(*(xp.stack(column) for column in zip(*rows, strict=True)))


def _sampled(companion: _Companion, xp: Any, expm: Callable) -> _Sampled:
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
    return _Sampled(whole[:, :-1, :-1], early, whole[:, :-1, -1] - early, C, direct, delay)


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
    sampled: _Sampled
    # From the present row of the past to each path's value, with its delay rounded down and up.
    offsets: tuple[Int[Data, " paths"], Int[Data, " paths"]]
    outputs: Float[Data, "paths p"]
    trim: Trim
    paths: tuple[_Path, ...] = eqx.field(static=True)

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
        A, B, C, D = _with_delay_lines(list(self.paths), sampled, len(self.trim.y), channels)
        return Linear(A, B[:, :inputs], B[:, inputs:], C, D[:, inputs:])

    def open_loop(self, point: OperatingPoint) -> DelayedTerms:
        paths, order = self.paths, self.sampled.C.shape[1]
        kept = np.flatnonzero([path.channel < len(self.trim.u) for path in paths])
        A, *others = (part[kept] for part in self.sampled)
        is_state = np.arange(order) < np.array([paths[index].poles for index in kept])[:, None]
        inputs = jnp.eye(len(self.trim.u))[np.array([paths[index].channel for index in kept])]
        return DelayedTerms._make([A * is_state[:, :, None], *others, inputs, self.outputs[kept]])

    def _earlier(self, past: Array, step: Array, offset: Data) -> Float[Array, " paths"]:
        """Before the test began, each channel was at its trim, as the first row is."""
        place = jnp.maximum((step + 1) * (len(self.trim.u) + len(self.trim.d)) + offset, 0)
        return past.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Transfer(PlantFamily):
    dt: Float[Data, ""]
    trim: Trim
    paths: tuple[_Path, ...] = eqx.field(static=True)

    def plant(self, values: Values, errors: Plant | None) -> PlantInstance:
        sampled = _sampled(_companion(self.paths, values, self.dt, jnp), jnp, _exponentials)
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


def transfer(given: ProblemArguments, parameters: Parameters, dt: float) -> Model:
    if "s" in parameters.known:
        raise InputError("parameters.s hides the s of the transfer functions. Rename it.")
    G = _entries("G", given.G, None)
    Gd = _entries("Gd", given.Gd, len(G)) if given.Gd is not None else [[]] * len(G)
    check_signals(outputs=len(G), disturbances=len(Gd[0]))
    whole_number("The number of inputs in model.G", len(G[0]), 1, MOST_INPUTS)
    inputs, probes, paths, structural = len(G[0]), parameters.probes(), [], set()
    for output, row in enumerate(a + b for a, b in zip(G, Gd, strict=True)):
        for channel, text in enumerate(row):
            field = _field(output, channel, inputs)
            expression = parse(field, text, ["s", *parameters.known], textbook=True)
            try:
                expression, powers = with_fixed_powers(expression, parameters)
                structural |= powers
                shapes = _shapes(expression, probes, from_input=channel < inputs)
            except InputError as error:
                raise refusal(field, text, str(error)) from None
            paths += [_Path(field, expression, t, output, channel, s) for t, s in shapes.items()]
            whole_number("The number of terms in model.G", len(paths), 0, _MOST_TERMS)
    if not any(path.channel < inputs for path in paths):
        raise InputError("model.G is zero, so no input does anything. Check its entries.")
    sizes = {"u_trim": inputs, "d_trim": len(Gd[0]), "y_trim": len(G)}
    u, d, y = (
        vector(key, nominal(key, given.value_of(key), parameters), n) for key, n in sizes.items()
    )
    trim, values = Trim(np.zeros(0), u, d, y), parameters.completed(parameters.nominal(), np)
    with np.errstate(all="ignore"):
        companion = _companion(tuple(paths), values, dt, np)
        exponentials = np.vectorize(balanced_exponential, signature="(n,n)->(n,n)")
        sampled = _sampled(companion, np, exponentials)
        if not all(np.isfinite(part).all() for part in sampled):
            raise InputError("model.G grows past any number within model.dt. Check their units.")
        _check_against_expressions(paths, companion, values, dt, trim)
    _check_unstable_poles(paths, sampled)
    family = _Transfer(sampled.C.size, np.array(dt), trim, tuple(paths))
    linear = cache(partial(_linear, paths, companion, sampled, trim))
    return Model(
        family, lambda kept: linear(tuple(kept)), trim, {}, structural=tuple(sorted(structural))
    )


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


def _shapes(expression: Expression, probes: Values, from_input: bool) -> dict[int, TermShape]:
    """The degrees of each term that is not zero. The first probe is the nominal plant."""
    with np.errstate(all="ignore"):
        expansion = expand(expression, probes, np)
    shapes: dict[int, TermShape] = {}
    for index, (numerator, denominator, delay) in enumerate(expansion.terms):
        zeros, poles = degree_of(numerator), degree_of(denominator)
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
        if zeros >= 0:
            shapes[index] = with_divisions(expansion, index, TermShape(zeros, poles))
    return shapes


def _check_unstable_poles(paths: list[_Path], sampled: _Sampled) -> None:
    """Copies of one unstable pole would run away from each other, unseen."""
    poles = [
        (path, pole)
        for path, A in zip(paths, sampled.A, strict=True)
        for pole in (poles_of(A[: path.poles, : path.poles]) if path.poles else ())
    ]
    for (one, a), (other, b) in combinations([e for e in poles if abs(e[1]) > 1 + 1e-4], 2):
        linked = one.output == other.output or one.channel == other.channel
        if one is not other and linked and abs(a - b) < 1e-6:
            raise InputError(
                f"{one.field} and {other.field} share an unstable pole, which separate transfer "
                "functions cannot simulate. Give this plant as A, B and C, or as dxdt."
            )


def _with_delay_lines(
    paths: list[_Path], sampled: _Sampled, outputs: int, channels: list[int]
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


def _linear(
    paths: list[_Path],
    companion: _Companion,
    sampled: _Sampled,
    trim: Trim,
    measured: tuple[int, ...],
) -> Linear:
    """The controller's model: without hidden modes, and checked against the sampled paths."""
    inputs = len(trim.u)
    channels = [*range(inputs), *(inputs + index for index in measured)]
    A, B, C, D = _with_delay_lines(paths, sampled, len(trim.y), channels)
    start, blocks = 0, []
    for path, joint in zip(paths, companion.joint, strict=True):
        if path.channel in channels and path.poles:
            rows = np.arange(start, start := start + path.poles)
            blocks.append(CompanionBlock(rows, np.append(-joint[path.poles - 1, : path.poles], 1)))
    A, B, C = without_hidden_modes(A, B, C, blocks, continuous=True)
    found = state_space_response(A, B, C, np.exp(TEST_POINTS)).values + D
    expected = Response(*(part[:, :, channels] for part in _sampled_response(paths, sampled, trim)))
    if (entry := first_mismatch(found, expected)) is not None:
        raise _inaccurate(_field(entry[0], channels[entry[1]], inputs))
    return Linear(A, B[:, :inputs], B[:, inputs:], C, D[:, inputs:])


def _field(output: int, channel: int, inputs: int) -> str:
    key, column = ("G", channel) if channel < inputs else ("Gd", channel - inputs)
    return f"model.{key}[{output}][{column}]"


def _inaccurate(field: str) -> InputError:
    return InputError(
        f"{field} cannot be realised accurately: the model's frequency response differs from the "
        "expression's. Cancel its common factors, or give the plant as A, B and C."
    )


def _summed(paths: list[_Path], each: list[np.ndarray], trim: Trim) -> Response:
    """From the response of `each` path, that of the whole matrix."""
    shape = len(TEST_POINTS), len(trim.y), len(trim.u) + len(trim.d)
    values, size = np.zeros(shape, complex), np.zeros(shape)
    for path, response in zip(paths, each, strict=True):
        values[:, path.output, path.channel] += response
        size[:, path.output, path.channel] += np.abs(response)
    return Response(values, size)


def _sampled_response(paths: list[_Path], sampled: _Sampled, trim: Trim) -> Response:
    z, each = np.exp(TEST_POINTS), []
    for path, A, early, late, C, direct, delay in zip(paths, *sampled, strict=True):
        own = slice(path.poles)
        B = np.column_stack([early, late])[own]
        now, before = state_space_response(A[own, own], B, C[None, own], z).values[:, 0].T
        each.append((now + before / z) * z ** -np.floor(delay) + direct * z ** -np.ceil(delay))
    return _summed(paths, each, trim)


def _check_against_expressions(
    paths: list[_Path], companion: _Companion, values: Values, dt: float, trim: Trim
) -> None:
    """Each expression is evaluated as it was written, with a complex number for `s`."""
    each = []
    for path, joint, C, direct, delay in zip(paths, *companion, strict=True):
        own = slice(path.poles)
        lagged = state_space_response(joint[own, own], joint[own, -1:], C[None, own], TEST_POINTS)
        each.append((lagged.values.ravel() + direct) * np.exp(-delay * TEST_POINTS))
    realised = _summed(paths, each, trim)
    written = np.zeros_like(realised.values)
    for path in paths:
        at_points = values | {"s": TEST_POINTS / dt}
        written[:, path.output, path.channel] = path.expression(at_points, _complex_arithmetic)
    # A very long delay can overflow where it is written as a division.
    written = np.where(np.isfinite(written), written, realised.values)
    if (entry := first_mismatch(written, realised)) is not None:
        raise _inaccurate(_field(*entry, len(trim.u)))


def _complex_arithmetic(operation: str, *operands: Any) -> Any:
    if not any(map(np.iscomplexobj, operands)):
        return arithmetic(np)(operation, *operands)
    return _COMPLEX[operation](*operands)
