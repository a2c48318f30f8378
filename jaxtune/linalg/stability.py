"""Whether a sampled system grows, with no more allowance than rounding explains.

A pole may lie on the unit circle by construction, as when a spare input is free to drift. It then
comes out a little inside or outside. But with fast sampling, real growth is also tiny in one
sample, so no fixed allowance can tell the two apart.

A point `z` is a pole of some matrix within `error` of `A` if `z I - A` has a singular value below
`error`. A pole outside the circle is excused if that holds on the way from it to the circle.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.sparse.csgraph import connected_components

from jaxtune.linalg.structure import balancing_scales, poles_of

ROUNDING = 1e-13  # of a matrix in float64 that took many operations to build, beside its size
_MOST_EXCUSED = 1e-6  # rounding splits a double pole by less
_ON_THE_WAY = 0.3, 0.6


def grows(A: Float[np.ndarray, "n n"], rounding: float = ROUNDING) -> bool:
    radius = np.abs(poles_of(A)).max(initial=0) if A.size else 0.0
    return not are_within_circle(A[None], np.array([radius]), rounding)[0]


def are_within_circle(
    matrices: Float[np.ndarray, "k n n"], radii: Float[np.ndarray, " k"], rounding: float = ROUNDING
) -> Bool[np.ndarray, " k"]:
    """`radii` are the spectral radii, as computed."""
    within = radii <= 1 + min(rounding, _MOST_EXCUSED)
    for index in np.flatnonzero(~within & (radii <= 1 + _MOST_EXCUSED)):
        within[index] = _is_excused(matrices[index], rounding)
    return within


def _is_excused(A: Float[np.ndarray, "n n"], rounding: float) -> bool:
    """Rounding leaves a zero as it is, so each group of states in a cycle stands alone."""
    count, group_of = connected_components(A != 0, connection="strong")
    for group in range(count):
        block = A[np.ix_(*[group_of == group] * 2)]
        scales = balancing_scales(block)
        shifted = block * scales / scales[:, None] - np.eye(len(block))
        error = rounding * (1 + np.linalg.norm(shifted))
        poles = 1 + np.linalg.eigvals(shifted)
        if any(_gap(shifted, pole) > error for pole in poles[np.abs(poles) > 1 + error]):
            return False
    return True


def _gap(shifted: Float[np.ndarray, "n n"], pole: Complex[np.ndarray, ""]) -> float:
    """How far the matrix must change to have a pole part of the way from this one to the circle."""
    points = (pole - 1 - share * (pole - pole / abs(pole)) for share in _ON_THE_WAY)
    identity = np.eye(len(shifted))
    return max(np.linalg.svd(z * identity - shifted, compute_uv=False)[-1] for z in points)
