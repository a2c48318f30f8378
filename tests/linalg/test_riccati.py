import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import jaxtune as jt
from jaxtune.mpc import riccati

pytestmark = pytest.mark.usefixtures("x64")


def system(seed, rank=4, r=1.0):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(4, rank))
    Q = G @ np.diag(rng.exponential(size=rank)) @ G.T
    return 0.6 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), Q, r * np.diag([1.0, 2.0])


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([1e-6, 1e-2, 1.0, 1e3]))
def test_matches_scipy_for_any_rank_of_q_and_size_of_r(seed, rank, r):
    expected = solve_discrete_are(*system(seed, rank, r))
    assert_allclose(riccati(*system(seed, rank, r)), expected, atol=1e-8 * np.abs(expected).max())


def test_the_unstable_solution_is_never_returned():
    with pytest.raises(jt.InputError, match="stabilising"):
        riccati(2, 1, 0, 1)
    assert np.isnan(jax.jit(riccati)(2.0, 1.0, 0.0, 1.0))


def test_derivatives_match_finite_differences():
    check_grads(jax.jit(riccati), system(0), order=1, eps=1e-6)
