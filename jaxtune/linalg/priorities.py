"""Linear conditions that are met in order of priority."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
        left, values, right = np.linalg.svd(rows @ free)
        rank = int(np.sum(values > _RANK_TOLERANCE * np.linalg.norm(rows)))
        point += free @ right[:rank].T / values[:rank] @ left[:, :rank].T @ (level - rows @ point)
        free = free @ right[rank:].T
    return point
