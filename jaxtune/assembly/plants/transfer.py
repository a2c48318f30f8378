"""A model that is written as transfer functions, which is realised and then checked."""

from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np

from jaxtune.assembly.keys import ProblemArguments
from jaxtune.base.fields import MOST_INPUTS, check_signals, vector
from jaxtune.errors import InputError, finite_number, whole_number
from jaxtune.files.expressions import Expression, arithmetic, parse, refusal
from jaxtune.linalg.exponential import balanced_exponential
from jaxtune.linalg.minimal import CompanionBlock, without_hidden_modes
from jaxtune.linalg.response import TEST_POINTS, Response, first_mismatch, state_space_response
from jaxtune.linalg.structure import poles_of
from jaxtune.plants.interface import (
    Linear,
    Model,
    Trim,
)
from jaxtune.plants.parameters import Parameters, Values
from jaxtune.plants.parametric_arrays import nominal
from jaxtune.plants.transfer.cancellation import TermShape, degree_of, with_divisions
from jaxtune.plants.transfer.model import (
    Companion,
    Path,
    Sampled,
    TransferFamily,
    companion_form,
    sampled_form,
    with_delay_lines,
)
from jaxtune.plants.transfer.rational import expand, with_fixed_powers

_MOST_TERMS = 400
_LONGEST_DELAY = 5000  # samples, within the loop. The work on its stability grows with them.
_COMPLEX: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "exp": np.exp,
}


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
                shapes = _shapes(expression, probes, dt, from_input=channel < inputs)
            except InputError as error:
                raise refusal(field, text, str(error)) from None
            paths += [Path(field, expression, t, output, channel, s) for t, s in shapes.items()]
            whole_number("The number of terms in model.G", len(paths), 0, _MOST_TERMS)
    if not any(path.channel < inputs for path in paths):
        raise InputError("model.G is zero, so no input does anything. Check its entries.")
    sizes = {"u_trim": inputs, "d_trim": len(Gd[0]), "y_trim": len(G)}
    u, d, y = (
        vector(key, nominal(key, given.value_of(key), parameters), n) for key, n in sizes.items()
    )
    trim, values = Trim(np.zeros(0), u, d, y), parameters.completed(parameters.nominal(), np)
    with np.errstate(all="ignore"):
        companion = companion_form(tuple(paths), values, dt, np)
        exponentials = np.vectorize(balanced_exponential, signature="(n,n)->(n,n)")
        sampled = sampled_form(companion, np, exponentials)
        if not all(np.isfinite(part).all() for part in sampled):
            raise InputError("model.G grows past any number within model.dt. Check their units.")
        _check_against_expressions(paths, companion, values, dt, trim)
    _check_unstable_poles(paths, sampled)
    family = TransferFamily(sampled.C.size, np.array(dt), trim, tuple(paths))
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


def _shapes(
    expression: Expression, probes: Values, dt: float, from_input: bool
) -> dict[int, TermShape]:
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
        if from_input and zeros >= 0 and np.any(delay > _LONGEST_DELAY * dt):
            raise InputError(
                f"the delay can be {np.nanmax(delay) / dt:,.0f} samples, and the limit is "
                f"{_LONGEST_DELAY:,}. Use a longer model.dt, or check the delay's unit and range"
            )
        if zeros == poles and from_input and np.any(delay <= 0):
            raise InputError("there is direct feed-through from the input. Add a lag or a delay")
        if zeros >= 0:
            shapes[index] = with_divisions(expansion, index, TermShape(zeros, poles))
    return shapes


def _check_unstable_poles(paths: list[Path], sampled: Sampled) -> None:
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


def _linear(
    paths: list[Path],
    companion: Companion,
    sampled: Sampled,
    trim: Trim,
    measured: tuple[int, ...],
) -> Linear:
    """The controller's model: without hidden modes, and checked against the sampled paths."""
    inputs = len(trim.u)
    channels = [*range(inputs), *(inputs + index for index in measured)]
    A, B, C, D = with_delay_lines(paths, sampled, len(trim.y), channels)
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


def _summed(paths: list[Path], each: list[np.ndarray], trim: Trim) -> Response:
    """From the response of `each` path, that of the whole matrix."""
    shape = len(TEST_POINTS), len(trim.y), len(trim.u) + len(trim.d)
    values, size = np.zeros(shape, complex), np.zeros(shape)
    for path, response in zip(paths, each, strict=True):
        values[:, path.output, path.channel] += response
        size[:, path.output, path.channel] += np.abs(response)
    return Response(values, size)


def _sampled_response(paths: list[Path], sampled: Sampled, trim: Trim) -> Response:
    z, each = np.exp(TEST_POINTS), []
    for path, A, early, late, C, direct, delay in zip(paths, *sampled, strict=True):
        own = slice(path.poles)
        B = np.column_stack([early, late])[own]
        now, before = state_space_response(A[own, own], B, C[None, own], z).values[:, 0].T
        each.append((now + before / z) * z ** -np.floor(delay) + direct * z ** -np.ceil(delay))
    return _summed(paths, each, trim)


def _check_against_expressions(
    paths: list[Path], companion: Companion, values: Values, dt: float, trim: Trim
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
