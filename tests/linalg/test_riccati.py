import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import jaxtune as jt
from jaxtune.mpc import riccati, zero_order_hold
from tests.mpc.cases import CART_POLE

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
    assert_allclose(riccati(2, 1, 0, 1), 3)
    with pytest.raises(jt.InputError, match="stabilising"):
        riccati(2, 0, 1, 1)
    assert np.isnan(jax.jit(riccati)(1.0, 1.0, 0.0, 1.0))


def test_weights_that_miss_an_unstable_state():
    v = np.array([-2.0, -1, 2])
    T = np.eye(3) - 2 * np.outer(v, v) / (v @ v)
    c = T @ [1, 1, 0]
    P = riccati(T @ np.diag([0.95, 0.6, 2.5]) @ T, T @ [[2], [2], [3]], np.outer(c, c), 1)
    assert P[0, 0] == pytest.approx(18.218, abs=5e-4)


def test_an_enormous_input_weight():
    A, B = zero_order_hold(*CART_POLE, 0.02)
    assert riccati(A, B, np.diag([1.0, 1, 0, 0]), 1e16)[0, 0] == pytest.approx(707120, abs=1)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0, 4.5]), st.booleans())
def test_any_units_and_undetectable_weights_are_right_or_in_float32_refused(seed, blind, span, x64):
    A, B, Q, R = system(seed)
    rng = np.random.default_rng(seed)
    if blind:
        T = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        A = T * [*rng.uniform(-0.95, 0.95, 3), rng.uniform(1.1, 3)] @ T.T
        Q = T[:, :2] @ T[:, :2].T
    expected = solve_discrete_are(A, B, Q, R)
    x, u = 10 ** rng.uniform(-span, span, 4), 10 ** rng.uniform(-span, span, 2)
    scaled = A * x[:, None] / x, B * x[:, None] / u, Q / x / x[:, None], R / u / u[:, None]
    with jax.enable_x64(x64):
        P = np.asarray(jax.jit(riccati)(*scaled), float) * x * x[:, None]
    if x64 or not np.isnan(P).all():
        assert_allclose(P, expected, atol=(1e-8 if x64 else 1e-2) * np.abs(expected).max())


def test_derivatives_match_finite_differences():
    check_grads(jax.jit(riccati), system(0), order=1, eps=1e-6)
