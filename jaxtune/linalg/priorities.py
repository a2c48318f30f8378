"""Linear conditions that are met in order of priority."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import held_constant, is_traced, namespace

_RANK_TOLERANCE = 1e-11


class Condition(NamedTuple):
    """`rows @ point = level`, with each row's error measured in units of its `scale`."""

    rows: Float[np.ndarray, "k n"]
    level: Float[np.ndarray, "k columns"]
    scale: Float[np.ndarray, " k"]


def met_in_turn(conditions: Sequence[Condition]) -> Float[np.ndarray, "n columns"]:
    """The shortest point that meets each condition as nearly as those before it allow.

    Each is a least-squares problem in the directions that those before it have left `free`.
    """
    size, columns = conditions[0].rows.shape[1], conditions[0].level.shape[1]
    point, free = np.zeros((size, columns)), np.eye(size)
    for rows, level, scale in conditions:
        rows, level = rows / scale[:, None], level / scale[:, None]
        inverse, null = inverse_and_null_space(rows @ free, (held_constant(rows) ** 2).sum() ** 0.5)
        point, free = point + free @ inverse @ (level - rows @ point), free @ null
    return point


def inverse_and_null_space(matrix: np.ndarray, size: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse `X` of `A`, and the projector `N = I - X A`.

    Singular values that are rounding beside `size`, or beside the largest, count as zero. An SVD
    has no derivative where they repeat, so this adds that of Golub and Pereyra, at constant rank:

        dX = -X dA X + X X' dA' (I - A X) + N dA' X' X        dN = -(X dA N + (X dA N)')
    """
    xp, fixed = namespace(matrix, size), held_constant(matrix)
    left, values, right = xp.linalg.svd(fixed, full_matrices=False)
    tolerance = max(_RANK_TOLERANCE, 100 * float(np.finfo(values.dtype).eps))
    kept = values > tolerance * (values.max(initial=0) if size is None else size)
    inverse = right.T * (kept / xp.where(kept, values, 1)) @ left.T
    null, change = np.eye(matrix.shape[1]) - right.T * kept @ right, matrix - fixed
    if not is_traced(matrix):
        return inverse, null
    turn = inverse @ change @ null
    outside = inverse.T @ change.T @ (np.eye(len(matrix)) - fixed @ inverse)
    return inverse + inverse @ (outside - change @ inverse) + turn.T @ inverse, null - turn - turn.T
