"""Stacked samples in the one shape that the compiled functions take."""

import jax
import numpy as np
from jaxtyping import Bool, PyTree

_ALIGNMENT = 64  # bytes


def padded(stacked: PyTree, chunk: int, lockstep: bool) -> PyTree:
    """To a whole chunk. Aligned memory is not copied, so unread padding is never touched."""

    def pad(rows: np.ndarray) -> np.ndarray:
        if len(rows) == chunk:
            return rows
        size = chunk * rows[0].nbytes
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        memory = memory[-memory.ctypes.data % _ALIGNMENT :][:size]
        whole = memory.view(rows.dtype).reshape(chunk, *rows.shape[1:])
        whole[: len(rows)] = rows
        if lockstep:
            whole[len(rows) :] = rows[-1]
        return whole

    return jax.tree.map(pad, stacked)


def changes_in(controllers: PyTree, count: int, chunk: int) -> Bool[np.ndarray, " chunk"]:
    """Where the controller is not that of the sample before."""
    changes = np.arange(chunk) == 0
    for leaf in jax.tree.leaves(controllers):
        changes[1:count] |= np.any(
            leaf[1:count] != leaf[:count][:-1], axis=tuple(range(1, leaf.ndim))
        )
    return changes
