"""Between state space and ratios of polynomials, with no small coefficient lost.

SciPy's conversions drop coefficients below 1e-14, and subtract polynomials that nearly agree.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.linalg.minimal import CompanionBlock, without_hidden_modes
from jaxtune.linalg.response import TEST_POINTS, Response, first_mismatch, state_space_response
from jaxtune.linalg.structure import Matrix, connected
from jaxtune.plants.transfer.rational import MOST_DEGREE


class Ratio(NamedTuple):
    """The highest power first."""

    numerator: Float[np.ndarray, " zeros+1"]
    denominator: Float[np.ndarray, " poles+1"]


def polynomials_of(system: Any) -> list[list[Ratio]]:
    """Of a python-control or SciPy system: a row for each output, with an entry for each input."""
    if hasattr(system, "A"):
        A, B, C, D = (np.asarray(getattr(system, name), float) for name in "ABCD")
        return [
            [_ratio(A, b, c, d) for b, d in zip(B.T, row, strict=True)]
            for c, row in zip(C, D, strict=True)
        ]
    if hasattr(system, "gain"):  # SciPy's zeros, poles and gain
        numerator, denominator = (
            np.atleast_1d(np.poly(a)).real for a in (system.zeros, system.poles)
        )
        return [[Ratio(system.gain * numerator, denominator)]]
    if isinstance(system.num, np.ndarray) and system.num.dtype != object:  # SciPy's has one input
        return [[Ratio(row, system.den)] for row in np.atleast_2d(system.num)]
    return [list(map(Ratio, *rows)) for rows in zip(system.num, system.den, strict=True)]


def _ratio(A: Matrix, b: np.ndarray, c: np.ndarray, d: float) -> Ratio:
    """`c inv(sI - A) b + d`, by Faddeev and LeVerrier's recursion, in whole numbers.

    `adj(sI - A)` is the sum of `M[k] s^(n - k)`, and `det(sI - A)` that of `a[k] s^(n - k)`, where
    `M[k] = A M[k - 1] + a[k - 1] I` and `a[k] = -trace(A M[k]) / k`.
    """
    kept = connected(A, b[:, None]) & connected(A.T, c[:, None])
    if kept.sum() > MOST_DEGREE:
        raise InputError(
            f"A system of {kept.sum()} states cannot be part of model.G or model.Gd; the limit is "
            f"{MOST_DEGREE}. Give the whole plant as A, B, Bd and C."
        )
    exact = np.vectorize(Fraction, otypes=[object])
    A, b, c = exact(A[np.ix_(kept, kept)]), exact(b[kept]), exact(c[kept])
    scale = max((entry.denominator for entry in A.flat), default=1)  # a power of two
    whole, identity = np.vectorize(int, otypes=[object])(A * scale), np.eye(len(A), dtype=object)
    numerator, denominator, M = [Fraction(d)], [Fraction(1)], identity
    for k in range(1, len(A) + 1):
        product = whole @ M
        coefficient = -np.trace(product) // k
        denominator.append(Fraction(coefficient, scale**k))
        numerator.append(c @ (M @ b) / scale ** (k - 1) + Fraction(d) * denominator[-1])
        M = product + coefficient * identity
    return Ratio(np.array(numerator, float), np.array(denominator, float))


def companion_form(rows: list[list[Ratio]]) -> tuple[Matrix, Matrix, Matrix, list[CompanionBlock]]:
    """`A`, `B`, `C` and each entry's block, whose states are in the order of SciPy's `tf2ss`."""
    matrices, blocks, states = [], [], 0
    for output, channel in np.ndindex(len(rows), len(rows[0])):
        numerator, denominator = (np.trim_zeros(np.ravel(a), "f") for a in rows[output][channel])
        if not len(numerator):
            continue
        if len(numerator) >= len(denominator):
            raise InputError("The system is improper, or has direct feed-through. Add a delay.")
        order = len(denominator) - 1
        A = np.vstack([-denominator[1:] / denominator[0], np.eye(order - 1, order)])
        B, C = np.zeros((order, len(rows[0]))), np.zeros((len(rows), order))
        B[0, channel], C[output, order - len(numerator) :] = 1, numerator / denominator[0]
        matrices.append((A, B, C))
        own = np.arange(states, states := states + order)
        blocks.append(CompanionBlock(own[::-1], denominator[::-1] / denominator[0]))
    if not blocks:
        raise InputError("The system is zero, so no input does anything. Check it.")
    As, Bs, Cs = zip(*matrices, strict=True)
    return scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), blocks


def realised(rows: list[list[Ratio]]) -> tuple[Matrix, Matrix, Matrix]:
    """`A`, `B` and `C` of a transfer matrix in `z`, checked against its polynomials."""
    A, B, C = without_hidden_modes(*companion_form(rows), continuous=False)
    z = np.exp(TEST_POINTS)
    values, size = np.zeros((2, len(z), len(rows), len(rows[0])), complex)
    for entry in np.ndindex(values.shape[1:]):
        numerator, denominator = rows[entry[0]][entry[1]]
        below = np.polyval(denominator, z)
        values[:, *entry] = np.polyval(numerator, z) / below
        # Near z = 1 the denominator's terms cancel, and its coefficients say little.
        cancellation = np.polyval(np.abs(denominator), np.abs(z)) / np.abs(below)
        size[:, *entry] = np.abs(values[:, *entry]) * (1 + 1e-8 * cancellation)
    found = state_space_response(A, B, C, z).values
    if (wrong := first_mismatch(found, Response(values, size.real))) is not None:
        raise InputError(
            f"The system's entry {list(wrong)} cannot be realised accurately from its polynomials "
            "in z. Give it in continuous time, or in state space."
        )
    return A, B, C
