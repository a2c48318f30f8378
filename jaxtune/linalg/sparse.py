"""A constant square matrix that may be mostly a shift register, as a model with dead time is."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtune.base.arrays import Data
from jaxtune.linalg.small import vecmat

# The two diagonals take about as long as this many rows of a dense product.
_PRICE_OF_DIAGONALS = 8


class Sparse(eqx.Module):
    """Its diagonal, the one above that, and the `rows` that have any other entry."""

    others: Float[Data, "rows n"]
    diagonals: Float[Data, "2 n"] | None = None  # by column. With none, `others` is the matrix.
    rows: tuple[int, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(matrix: Float[np.ndarray, "n n"]) -> "Sparse":
        main, above = np.diag(matrix), np.diag(matrix, 1)
        others = matrix - np.diag(main) - np.diag(above, 1)
        rows = np.flatnonzero(others.any(axis=1))
        if len(rows) + _PRICE_OF_DIAGONALS > len(matrix):
            return Sparse(matrix)
        return Sparse(others[rows], np.stack([main, np.append(0, above)]), tuple(rows.tolist()))

    def after(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """`vector @ matrix`."""
        if self.diagonals is None:
            return vecmat(vector, jnp.asarray(self.others))
        found = vector * self.diagonals[0] + jnp.pad(vector[:-1], (1, 0)) * self.diagonals[1]
        for row, entries in zip(self.rows, self.others, strict=True):
            found += vector[row] * entries
        return found
