"""Poles that do not die out, and that cancel against zeros of the same transfer function.

`L / (1 + L)` holds the poles of `L` in both its numerator and its denominator. Simulated as it is
written, an unstable one grows from rounding errors until it swamps the output. So such a factor is
divided out. Which factors those are is decided once, on a sample of the fleet. The divisions are
then repeated for each plant, with its own coefficients.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxtune.errors import InputError
from jaxtune.plants.transfer.rational import Expansion, Polynomial, Term, multiply

_REMAINDER = 1e-10  # beside each coefficient's terms, for a division to count as exact
_ON_AXIS = 1e-9  # the real part, beside the modulus, of a root that does not die out
_NEARLY_A_ROOT = 1e-9
_PLANTS_SEARCHED = 16

# A polynomial for each of some plants. The first is the nominal one.
Sampled = Float[np.ndarray, "coefficients plants"]


class Division(NamedTuple):
    """By one of the expression's `factors`, or by a polynomial that all plants share."""

    factor: int | tuple[float, ...]
    degree: int
    downwards: tuple[bool, ...] = ()  # for the numerator and the denominator: see `_quotient`


class TermShape(NamedTuple):
    """The degrees of a term as written, and the divisions that then lower both."""

    numerator_degree: int
    denominator_degree: int
    divisions: tuple[Division, ...] = ()

    @property
    def order(self) -> int:
        return self.denominator_degree - sum(division.degree for division in self.divisions)


def cancelled(expansion: Expansion, index: int, shape: TermShape) -> Term:
    """Term `index` of one plant's `expansion`, with no leading zeros and no hidden poles."""
    numerator, denominator, delay = expansion.terms[index]
    pair = numerator[: shape.numerator_degree + 1], denominator[: shape.denominator_degree + 1]
    for division in shape.divisions:
        divisor = _divisor(expansion, division)
        top, bottom = map(_quotient, pair, (divisor, divisor), division.downwards)
        pair = top, bottom
    return Term(*pair, delay)


def with_divisions(expansion: Expansion, index: int, shape: TermShape) -> TermShape:
    """Each coefficient of `expansion` has a value for each of some plants."""
    while shape.order > shape.denominator_degree - shape.numerator_degree:  # while it has zeros
        numerator, denominator, _ = cancelled(expansion, index, shape)
        divisions = (
            _if_exact(each, _divisor(expansion, each), numerator, denominator)
            for each in _candidates(expansion, denominator)
        )
        if (division := next(filter(None, divisions), None)) is None:
            _refuse_hidden_pole(*_sampled(numerator, denominator))
            break
        shape = shape._replace(divisions=(*shape.divisions, division))
    return shape


def degree_of(polynomial: Polynomial) -> int:
    """-1 if it is zero for every plant."""
    return max((k for k, c in enumerate(polynomial) if np.any(c != 0)), default=-1)


def _divisor(expansion: Expansion, division: Division) -> Polynomial:
    if isinstance(division.factor, tuple):
        return list(division.factor)
    return expansion.factors[division.factor][: division.degree + 1]


def _candidates(expansion: Expansion, denominator: Polynomial) -> list[Division]:
    """`s`, each sum in the expression, and then each real factor of the nominal denominator."""
    found = [Division((0.0, 1.0), 1)]
    found += [Division(i, degree_of(each)) for i, each in enumerate(expansion.factors)]
    roots = _roots(_sampled(denominator)[0][:, 0])
    for root in roots[_persists(roots) & (roots.imag >= 0)]:
        # Rounding scatters a repeated root, but not the mean of its copies.
        for centre in (roots[np.abs(roots - root) <= 1e-3 * abs(root)].mean(), root):
            real = abs(centre.imag) <= _ON_AXIS * abs(centre)
            damping = 0.0 if abs(centre.real) <= _ON_AXIS * abs(centre) else -centre.real
            factor = (damping, 1) if real else (abs(centre) ** 2, 2 * damping, 1)
            found.append(Division(tuple(map(float, factor)), len(factor) - 1))
    return [division for division in found if division.degree > 0]


def _if_exact(
    division: Division, divisor: Polynomial, numerator: Polynomial, denominator: Polynomial
) -> Division | None:
    """With its directions, if it leaves no remainder for any plant and removes a lasting pole."""
    if len(divisor) > len(numerator):
        return None
    downwards = []
    for dividend in (numerator, denominator):
        errors = [_remainder(dividend, divisor, way) for way in (False, True)]
        if not min(errors) <= _REMAINDER:
            return None
        downwards.append(errors[1] < errors[0])
    if not any(_persists(_roots(plant)).any() for plant in _sampled(divisor)[0].T):
        return None
    return division._replace(downwards=tuple(downwards))


def _quotient(dividend: Polynomial, divisor: Polynomial, downwards: bool) -> Polynomial:
    """`q[k] = (p[k] - sum over i >= 1 of f[i] q[k - i]) / f[0]`, for `p = f q`.

    Upwards from the constant term that is stable for fast roots of `f`, and downwards for slow.
    """
    if downwards:
        return _quotient(dividend[::-1], divisor[::-1], False)[::-1]
    quotient: list[Any] = []
    for k in range(len(dividend) - len(divisor) + 1):
        known = sum(divisor[i] * quotient[k - i] for i in range(1, min(k + 1, len(divisor))))
        quotient.append((dividend[k] - known) / divisor[0])
    return quotient


def _remainder(dividend: Polynomial, divisor: Polynomial, downwards: bool) -> float:
    """The worst error of a coefficient of `f q`, beside the terms that make it up."""
    p, f = _sampled(dividend, divisor)
    with np.errstate(all="ignore"):
        q = _quotient(list(p), list(f), downwards)
        size = np.array(multiply(list(np.abs(f)), list(np.abs(q))))
        errors = np.abs(multiply(list(f), q) - p) / np.maximum(size, np.finfo(float).tiny)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _refuse_hidden_pole(numerator: Sampled, denominator: Sampled) -> None:
    """A pole that only the nominal plant cancels is a real one of the fleet, and may stay."""
    hidden = []
    for zeros, poles in list(zip(numerator.T, denominator.T, strict=True))[:_PLANTS_SEARCHED]:
        roots = _roots(poles)
        if len(roots := roots[roots.real > _ON_AXIS * np.abs(roots)]):
            terms = zeros[:, None] * roots ** np.arange(len(zeros))[:, None]
            hidden.append(np.any(np.abs(terms.sum(0)) < _NEARLY_A_ROOT * np.abs(terms).sum(0)))
    if hidden and all(hidden):
        raise InputError("an unstable pole cancels against a zero. Divide that factor out")


def _sampled(*polynomials: Polynomial) -> list[Sampled]:
    """For the plants that have finite coefficients."""
    rows = np.array(np.broadcast_arrays(*(np.atleast_1d(c) for p in polynomials for c in p)), float)
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    return np.split(rows, np.cumsum([len(each) for each in polynomials])[:-1])


def _roots(coefficients: Float[np.ndarray, " k"]) -> Complex[np.ndarray, " roots"]:
    return np.roots(coefficients[::-1]).astype(complex)


def _persists(roots: Complex[np.ndarray, " roots"]) -> np.ndarray:
    return roots.real >= -_ON_AXIS * np.abs(roots)
