"""Steps at the edge of what floating point can solve."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from jaxtune.mpc import MPCProblem, Weights
from tests.mpc import reference
from tests.mpc.cases import CART_POLE, cart

pytestmark = pytest.mark.usefixtures("x64")

UNIT = Weights(np.eye(1), np.eye(1))


def scalar(a=2.0, unit=1.0, **changes):
    return MPCProblem(a, 1 / unit, u_min=-unit, u_max=unit, horizon=30, steps=80, **changes)


@pytest.mark.parametrize("x", [0.999999, 1.00001, 1.01, 1e6, 1e100])
@pytest.mark.slow
def test_a_runaway_state_saturates_the_input(x):
    mpc = jax.jit(scalar().controller(UNIT))  # on plain arrays it would refuse the last as a fault
    assert -1 <= mpc(np.array([x]), np.zeros(1)) < -1 + 1e-10


@given(
    st.floats(1.05, 8) | st.floats(-8, -1.05),
    st.floats(-4, 12),
    st.floats(-4, 4),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.booleans(),
)
@pytest.mark.slow
def test_with_one_state_the_mpc_is_the_clipped_lqr(a, exponent, r, unit, x64):
    x, R = 10**exponent, np.array([[10**r]])
    P = solve_discrete_are([[a]], [[1]], [[1]], R)
    expected = np.clip(-a * P / (R + P) * x, -1, 1)[0]
    mpc = scalar(a, unit).controller(Weights(np.eye(1), R / unit**2))
    with jax.enable_x64(x64):
        u = mpc([x], [0.0]) if x64 else jax.vmap(mpc)(np.array([[x]]), np.zeros((1, 1)))[0]
    assert_allclose(np.asarray(u, float) / unit, expected, atol=1e-9 if x64 else 1e-3)


@pytest.mark.slow
def test_a_diverging_loop_stays_on_its_bound_and_says_that_it_was_softened():
    problem = scalar(x0=1.01)
    run = problem.simulate(problem.nominal_plant, UNIT)
    assert np.all(run.u == -1)
    assert np.all(run.softened[10:])


@pytest.mark.slow
def test_an_input_is_left_free_while_another_loses_its_state():
    problem = MPCProblem(np.diag([2, 0.5]), np.eye(2), u_min=-1, u_max=1, horizon=60, steps=1)
    mpc = problem.controller(Weights(np.eye(2), np.eye(2)))
    assert_allclose(mpc([1.01, 0.3], [0, 0]), [-1, -0.3 * mpc.K[0, 1, 1]], atol=1e-8)


@pytest.mark.slow
def test_a_falling_pole_with_a_long_horizon_is_softened():
    bounds = {"x_min": [-3, -2, -2.1, -2.5], "x_max": [10, 9, 8, 7], "u_min": -12, "u_max": 10}
    problem = MPCProblem(*CART_POLE, continuous=True, dt=0.05, horizon=100, steps=1, **bounds)
    mpc = problem.controller(Weights(np.diag([100.0, 10, 1, 1]), 0.01 * np.eye(1)))
    assert mpc([0, 0.6, 0, 2], [0.0]) == -12
    assert mpc.softened


@given(st.integers(0, 10**6), st.floats(-1, 8))
@pytest.mark.slow
def test_unstable_and_infeasible_steps_get_an_input_within_its_bounds(seed, exponent):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    A *= rng.uniform(1, 3) / np.abs(np.linalg.eigvals(A)).max()
    spec = {"A": A, "B": rng.normal(size=(3, 2)), "horizon": 40, "steps": 1, "slew": 0.5}
    spec |= {"u_min": -1, "u_max": 1, "x_min": -3, "x_max": 3}
    weights = Weights(np.eye(3), 0.1 * np.eye(2))
    mpc = MPCProblem(**spec).controller(weights)
    x, last_u = 10**exponent * rng.normal(size=3), rng.uniform(-1, 1, 2)
    u = mpc(x, last_u)
    assert np.all((np.abs(u) <= 1) & (np.abs(u - last_u) <= 0.5 + 1e-15))
    # Bounds that a short horizon cannot meet are beyond a long one too.
    short = reference.complete(spec | {"horizon": 5})
    assert mpc.softened or reference.mpc_input(short, *weights, 0, x, last_u, {}) is not None


@pytest.mark.parametrize("x", [[0.01, 0.0], [1.0, -0.56], [1.0, 0.3]])
@pytest.mark.slow
def test_the_slope_of_the_controller_matches_finite_differences(x):
    mpc = MPCProblem(**cart()).controller(Weights(np.diag([1.0, 0.1]), np.array([[0.01]])))
    point = np.array([*x, 0.0])
    slope = jax.grad(lambda z: mpc(z[:2], z[2:])[0])(point)
    steps = [(point + step, point - step) for step in 1e-6 * np.eye(3)]
    expected = [(mpc(a[:2], a[2:]) - mpc(b[:2], b[2:]))[0] / 2e-6 for a, b in steps]
    assert np.any(expected)
    assert_allclose(slope, expected, atol=1e-6)
