"""What a model's inputs can reach. On the transposed model, that is what its outputs can see.

Every test here is entry by entry, so that neither the units nor the sample time can decide it.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

Matrix = Float[np.ndarray, "rows columns"]

_MARGINAL = 1 - 1e-10  # the modulus from which a pole does not die out
_DATA_ERROR = 1e-12  # the relative change of each entry that rounding may have made
_CLEARLY_FULL_RANK = 1e-5


def balancing_scales(A: Float[np.ndarray, "n n"]) -> Float[np.ndarray, " n"]:
    """`d` for which `A * d / d[:, None]` has rows as large as its columns, the diagonal apart.

    With fast sampling `A` is nearly the identity, which would hide any imbalance.
    """
    coupling = A - np.diag(np.diag(A))
    with np.errstate(invalid="ignore"):  # SciPy also casts the scales to whole numbers
        return scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]


def poles_of(A: Float[np.ndarray, "n n"]) -> Complex[np.ndarray, " n"]:
    """The eigenvalues, accurate also where many of them crowd near 1."""
    scales = balancing_scales(A)
    return 1 + np.linalg.eigvals(A * scales / scales[:, None] - np.eye(len(A)))


def unreached_pole(A: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n m"]) -> complex | None:
    """A pole on or outside the unit circle that no input reaches."""
    scales = balancing_scales(A)
    A, B, identity = A * scales / scales[:, None], B / scales[:, None], np.eye(len(A))
    B = B * reciprocal(np.abs(B).max(axis=0, initial=0))
    for pole in _persistent_poles(A):
        # Hautus's test: [A - pole I, B] must have full row rank.
        sizes = np.hstack([np.abs(A) + abs(pole) * identity, np.abs(B)])
        if not _has_full_row_rank(np.hstack([A - pole * identity, B]), _DATA_ERROR * sizes):
            return pole
    return None


def _persistent_poles(A: Matrix) -> Iterator[complex]:
    """Rounding scatters a repeated pole, so 1, and the mean of each cluster, are tried first."""
    poles = poles_of(A)
    if np.any(np.abs(poles - 1) < 1e-2):
        yield 1.0
    tried = {1.0}
    for radius in (1e-3, 1e-6, 0):
        for pole in poles[(np.abs(poles) > _MARGINAL) & (poles.imag >= 0)]:
            mean = np.real_if_close(poles[np.abs(poles - pole) <= radius].mean(), 10).item()
            if abs(mean) > _MARGINAL and mean not in tried:
                tried.add(mean)
                yield mean


def _has_full_row_rank(matrix: Complex[np.ndarray, "rows columns"], errors: Matrix) -> bool:
    """By Gaussian elimination, in which an entry within its own error of zero counts as zero.

    Singular values would judge each entry beside the largest, but a slow lag of high order has
    entries of 1e-20 that are exact to the last digit.
    """
    matrix = np.where(np.abs(matrix) > errors, matrix, 0)
    rows = reciprocal(np.abs(matrix).max(axis=1))[:, None]
    matrix, errors = rows * matrix, rows * errors
    if np.linalg.svd(matrix, compute_uv=False)[-1] > max(_CLEARLY_FULL_RANK, errors.max()):
        return True
    while len(matrix):
        if not matrix.any(axis=1).all():
            return False
        row, column = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
        pivot_row, pivot_errors = matrix[row], errors[row]
        matrix, errors = np.delete(matrix, row, axis=0), np.delete(errors, row, axis=0)
        factors = matrix[:, [column]] / pivot_row[column]
        factor_errors = np.hypot(errors[:, [column]], np.abs(factors) * pivot_errors[column])
        factor_errors *= (factors != 0) / abs(pivot_row[column])
        added = np.hypot(np.abs(factors) * pivot_errors, factor_errors * np.abs(pivot_row))
        matrix, errors = matrix - factors * pivot_row, np.hypot(errors, added)
        matrix = np.where(np.abs(matrix) > errors, matrix, 0)
    return True


def reciprocal(sizes: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """For scaling: 1 where the size is zero."""
    return 1 / np.where(sizes > 1e-300, sizes, 1)


def connected(A: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n m"]) -> Bool[np.ndarray, " n"]:
    """The states to which a chain of non-zero entries leads from an input."""
    reached = np.asarray(B.any(axis=1))
    while (new := A[:, reached].any(axis=1) & ~reached).any():
        reached = reached | new
    return reached
