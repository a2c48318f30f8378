import jax.numpy as jnp
import numpy as np
import pytest

from jaxtune.linalg.small import argmax_nonnegative
from jaxtune.linalg.sparse import Sparse

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 32, 37, 40, 104, 256, 264])
def test_argmax_finds_the_largest_value_wherever_it_stands(size):
    values = np.random.default_rng(size).normal(size=size)
    values[0] = 9.0
    for place in {0, size // 2, max(size - 9, 0), size - 1}:
        assert argmax_nonnegative(np.roll(values, place)) == place


@pytest.mark.parametrize("full_rows", [0, 1, 3, 24])
def test_a_sparse_product_equals_the_dense_one(full_rows):
    rng = np.random.default_rng(full_rows)
    matrix = rng.permutation(rng.normal(size=(24, 24)) * (np.arange(24) < full_rows)[:, None])
    matrix += np.diag(rng.normal(size=24)) + np.eye(24, k=1)
    vector, sparse = rng.normal(size=24), Sparse.of(matrix)
    assert (sparse.diagonals is None) == (full_rows == 24)
    np.testing.assert_allclose(sparse.after(jnp.asarray(vector)), vector @ matrix, atol=1e-5)
