"""A constant matrix that may be mostly zeros, as a model with dead time is."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtune.linalg import Data
from jaxtune.linalg.small import vecmat

# Looking up an entry takes about as long as this many terms of a dense product.
_PRICE_OF_A_LOOK_UP = 6


class Sparse(NamedTuple):
    """For each column, its entries that are not zero, and their rows. With no `rows`, all."""

    entries: Float[Data, "terms b"]
    rows: Int[Data, "terms b"] | None

    @staticmethod
    def of(matrix: Float[np.ndarray, "a b"]) -> "Sparse":
        terms = max(1, np.count_nonzero(matrix, axis=0).max())
        if terms * _PRICE_OF_A_LOOK_UP > len(matrix):
            return Sparse(matrix, None)
        rows = np.argsort(matrix == 0, axis=0, kind="stable")[:terms]
        return Sparse(np.take_along_axis(matrix, rows, 0), np.ascontiguousarray(rows, np.int32))

    def after(self, vector: Float[Array, " a"]) -> Float[Array, " b"]:
        """`vector @ matrix`."""
        if self.rows is None:
            return vecmat(vector, jnp.asarray(self.entries))
        found = vector.at[self.rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return reduce(jnp.add, list(found * self.entries))
