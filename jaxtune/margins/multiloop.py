"""The disk margin for all loops at once (Seiler, Packard and Gahinet, 2020):

    multiloop_disk_margin = 1 / max over frequency of mu(S - I/2)

`S` is the sensitivity of the loop cut at every channel. Any diagonal `D` bounds the structured
singular value by `mu(M) <= |D M inv(D)|`, so the margin is never overstated. Osborne's iteration
finds the `D` of least Frobenius norm, which is nearly the best.
"""

from functools import reduce
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from jaxtune.margins import sweep
from jaxtune.margins.sensitivity import Responses

_ROUNDS, _ROUNDS_TO_LOCATE = 12, 3
_LEAST_SQUARES = 1e-24  # of a row or a column, so that an empty one has a finite scale
_NEAR_PEAK = 0.7


def balanced(M: Any, rounds: int = _ROUNDS) -> Complex[Any, "n n *rest"]:
    """`D M inv(D)`, in NumPy or JAX. In turn, each row gets the norm of its column."""
    xp, is_own = M.__array_namespace__(), np.eye(len(M), dtype=bool)
    is_own = is_own.reshape(len(M), len(M), *[1] * (M.ndim - 2))
    squares = xp.where(is_own, 0, M.real**2 + M.imag**2)
    least = max(_LEAST_SQUARES, float(xp.finfo(squares.dtype).tiny) ** 0.5)

    def scale_one(turn: Any, d: Any) -> Any:
        """`d` is the square of `D`."""
        own = d[index := turn % len(M)]
        row, column = (squares[index] / d).sum(0) * own, (squares[:, index] * d).sum(0) / own
        new = own * xp.sqrt((column + least) / (row + least))
        return xp.where(xp.asarray(is_own)[index], new, d)

    d, turns = xp.ones(M.shape[1:], squares.dtype), rounds * len(M)
    if xp is np:
        d = reduce(lambda d, turn: scale_one(turn, d), range(turns), d)
    else:
        d = lax.fori_loop(0, turns, scale_one, d)
    return M * xp.sqrt(d[:, None] / d)


def peaks(
    responses: Responses, grid: Float[np.ndarray, "loops points"]
) -> tuple[Float[np.ndarray, " loops"], Float[np.ndarray, " loops"]]:
    """The largest bound on `mu`, and its frequency. The `grid` is a sweep's, so it hides none."""
    lowest = grid[:, 1:2] / 8  # as at 0 an integrator's gain is infinite

    def scaled(frequencies: np.ndarray, rounds: int = _ROUNDS) -> np.ndarray:
        S = responses.sensitivity_at(np.maximum(np.abs(frequencies), lowest))
        return balanced(S - np.eye(len(S))[:, :, None, None] / 2, rounds)

    # A column's norm and the Frobenius norm enclose the norm, which few points then need.
    M = scaled(grid[:, 1:-1], _ROUNDS_TO_LOCATE)
    columns = np.sum(M.real**2 + M.imag**2, axis=0)
    squares = columns.max(axis=0)
    is_near = columns.sum(axis=0) >= _NEAR_PEAK * squares.max(axis=1, keepdims=True)
    squares[is_near] = _squared_norms(M[:, :, is_near])
    squares = np.pad(squares, ((0, 0), (1, 1)), "edge")  # as the grid is extended
    peak, width = sweep.peak_frequencies(grid, squares)
    around = [peak + side * width / 6 for side in (-1, 0, 1)]
    nearer = sweep.vertex(around, list(_squared_norms(scaled(np.transpose(around))).T))[0]
    on_grid = np.take_along_axis(grid, squares.argmax(axis=1)[:, None], axis=1)
    tried = np.column_stack([np.clip(nearer, peak - width, peak + width), on_grid])
    found = _squared_norms(scaled(tried))
    best = np.arange(len(grid)), found.argmax(axis=1)
    return np.sqrt(found[best]), np.maximum(np.abs(tried), lowest)[best]


def _squared_norms(M: Complex[np.ndarray, "n n *rest"]) -> Float[np.ndarray, "*rest"]:
    stacked = np.moveaxis(M, (0, 1), (-2, -1))
    gram = stacked.conj().mT @ stacked
    is_finite = np.isfinite(gram).all(axis=(-2, -1))
    gram[~is_finite] = 0
    return np.where(is_finite, np.linalg.eigvalsh(gram)[..., -1], np.inf)
