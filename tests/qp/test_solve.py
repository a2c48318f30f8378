from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from jaxtune.qp import Status, solve
from tests.mpc.reference import solve_qp

pytestmark = pytest.mark.usefixtures("x64")

N, ROWS = 5, 14
# The LIPMWALK set of qpsolvers/mpc_qpbenchmark, if a copy lies beside the checkout.
WALKING = sorted(Path(__file__).resolve().parents[3].glob("*/cases/qp/LIPMWALK*.npz"))


def random_qp(seed, kind="plain"):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(N, N)))[0]
    H = vectors * 10 ** rng.uniform(-7 if kind == "ill-conditioned" else -1, 1, N) @ vectors.T
    A, inside = rng.normal(size=(ROWS, N)), rng.normal(size=N)
    gaps = rng.exponential(size=(2, ROWS))
    if kind == "dependent":
        A[6:] = rng.integers(-1, 3, (ROWS - 6, 2)) @ A[:2]
        gaps *= rng.random((2, ROWS)) < 0.5
    if kind == "unbounded":
        gaps[rng.random((2, ROWS)) < 0.5] = np.inf
    return H, 5 * rng.normal(size=N), A, A @ inside - gaps[0], A @ inside + gaps[1]


@given(
    st.integers(0, 10**6), st.sampled_from(["plain", "dependent", "unbounded", "ill-conditioned"])
)
def test_the_optimality_conditions_hold(seed, kind):
    H, f, A, lower, upper = random_qp(seed, kind)
    x, dual, status, _ = jax.device_get(solve(H, f, A, lower, upper))
    assert status == Status.SOLVED
    assert_allclose(H @ x + f + A.T @ dual, 0, atol=1e-8)
    assert np.all((lower - 1e-8 <= A @ x) & (upper + 1e-8 >= A @ x))
    assert_allclose((A @ x)[dual > 1e-9], upper[dual > 1e-9], atol=1e-8)
    assert_allclose((A @ x)[dual < -1e-9], lower[dual < -1e-9], atol=1e-8)


@given(st.integers(0, 10**6))
def test_solution_and_duals_match_daqp(seed):
    solution, (x, dual) = solve(*random_qp(seed)), solve_qp(*random_qp(seed))
    assert_allclose(solution.x, x, atol=1e-9)
    assert_allclose(solution.dual, dual, atol=1e-7)


@given(st.integers(0, 10**6), st.floats(0, 1.5))
def test_infeasibility_agrees_with_a_linear_program(seed, shift):
    H, f, A, lower, upper = random_qp(seed)
    moved = shift * np.random.default_rng(seed).normal(size=ROWS)
    lower, upper = lower + moved, upper + moved
    feasible = linprog(0 * f, np.vstack([A, -A]), np.r_[upper, -lower], bounds=(None, None)).success
    assert solve(H, f, A, lower, upper).status == (Status.SOLVED if feasible else Status.INFEASIBLE)


@pytest.mark.skipif(not WALKING, reason="the walking-robot problems are not here")
def test_walking_robot_problems_match_daqp():
    for path in WALKING:
        with np.load(path) as case:
            data = case["P"], case["q"], case["G"], case["h"] - np.inf, case["h"]
        assert_allclose(solve(*data).x, solve_qp(*data)[0], atol=1e-6, err_msg=path.name)


@pytest.mark.parametrize(
    ("A", "lower", "upper", "expected"),
    [
        ([[1, 0], [0, 1], [1, 1]], -np.inf, np.inf, [2, 2]),
        ([[0, 0], [1, 0], [0, 1]], -np.inf, [-1e-17, 1, 5], [1, 2]),
        ([[1, 0], [1, 0], [2, 0]], -np.inf, [1, 1, 2], [1, 2]),
        ([[1, 0], [0, 1], [1, 1]], [0.3, 0.7, 1], [0.3, 0.7, 1], [0.3, 0.7]),
        ([[1, 0], [0, 1], [1, 1]], -np.inf, [1, 1, 2], [1, 1]),
        ([[1e-9, 0], [0, 1e9], [1, 1]], -1e20, [1e-9, 0, 1e20], [1, 0]),
        ([[0, 0], [1, 0], [0, 1]], -np.inf, [-1, 1, 5], Status.INFEASIBLE),
        ([[1, 0], [0, 1], [1, 1]], [1, 0, 0], [0, 1, 1], Status.BAD_DATA),
        ([[1, 0], [0, 1], [1, 1]], np.nan, 1, Status.BAD_DATA),
        ([[1, 0], [0, 1], [1, 1]], np.inf, np.inf, Status.BAD_DATA),
    ],
)
def test_awkward_constraints(A, lower, upper, expected):
    solution = solve(np.eye(2), [-2, -2], A, lower, upper)
    if isinstance(expected, Status):
        assert solution.status == expected
        assert np.isnan(solution.x).all()
    else:
        assert solution.ok
        assert_allclose(solution.x, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("H", "f"),
    [
        ([[1, 0], [0, -1]], [1, 1]),
        ([[0, 1], [1, 0]], [1, 1]),
        ([[np.inf, 0], [0, 1]], [1, 1]),
        ([[1, 1], [1, 1]], [1, -1]),
        ([[0, 0], [0, 0]], [1, 2]),
    ],
)
def test_an_indefinite_or_unbounded_problem_is_bad_data(H, f):
    assert solve(H, f, np.ones((3, 2)), -1, 1).status == Status.BAD_DATA


@pytest.mark.parametrize(
    ("H", "f", "A", "lower", "upper", "expected"),
    [
        ([1, 1e-8], [-3, 1e6], [[1, -1], [0, 1], [0, 0]], [-np.inf, 0, 0], [1, np.inf, 0], [1, 0]),
        ([1, 0], [0, 1], [[1, 1], [0, 0], [0, 0]], [1, 0, 0], [1, 0, 0], [1, 0]),
        ([0, 0], [-1, -2], [[1, 0], [0, 1], [1, 1]], 0, [2, 2, 3], [1, 2]),
        ([1, 3], [0.7, 0.9], [[1, 0.3], [0.1, 1], [1, 1]], 0, np.inf, [0, 0]),
    ],
)
def test_singular_and_badly_scaled_hessians(H, f, A, lower, upper, expected):
    assert_allclose(solve(np.diag(H), f, A, lower, upper).x, expected, atol=1e-12)


def hard_qp(seed, hessian, kind):
    H, f, *rest = random_qp(seed, kind)
    rng = np.random.default_rng(seed + 1)
    if hessian == "singular":
        factor = rng.normal(size=(N, rng.integers(N))) * (rng.random((N, 1)) < 0.7)
        H = factor @ factor.T
    if hessian == "faint":
        scale = 10 ** rng.uniform(-5, 0, N)
        H, f = H * scale * scale[:, None], f * 10 ** rng.uniform(0, 6, N)
    return H, f, *rest


@given(
    st.integers(0, 10**6),
    st.sampled_from(["plain", "singular", "faint"]),
    st.sampled_from(["plain", "dependent"]),
    st.sampled_from([0, 4.5]),
    st.booleans(),
)
@pytest.mark.slow
def test_hard_problems_in_any_units_are_solved_or_in_float32_refused(
    seed, hessian, kind, span, x64
):
    H, f, A, lower, upper = hard_qp(seed, hessian, kind)
    rng = np.random.default_rng(seed + 2)
    d, e = (10 ** rng.uniform(-span, span, size) for size in (N, ROWS))
    with jax.enable_x64(x64):
        found = solve(H * d * d[:, None], f * d, A * d * e[:, None], lower * e, upper * e)
    if not x64 and found.status == Status.BAD_DATA:
        return
    x, dual, tolerance = np.array(found.x) * d, np.array(found.dual) * e, 1e-8 if x64 else 1e-2
    assert np.abs(H @ x + f + A.T @ dual).max() <= tolerance * np.abs([*f, *H @ x]).max()
    assert np.all((lower - tolerance <= A @ x) & (upper + tolerance >= A @ x))
    assert_allclose((A @ x)[dual != 0], np.where(dual > 0, upper, lower)[dual != 0], atol=tolerance)


def test_one_variable_and_no_rows():
    assert_allclose(solve([[2]], [-3], np.zeros((0, 1)), [], []).x, [1.5])


def test_integer_and_single_data_are_promoted():
    solution = solve(np.eye(2, dtype=int), np.float32([-2, -2]), np.ones((3, 2), np.float32), 0, 1)
    assert solution.x.dtype == np.float64
    assert_allclose(solution.x, 0.5, rtol=1e-14)


def test_float32_is_accurate():
    with jax.enable_x64(False):
        assert_allclose(solve(*random_qp(0)).x, solve_qp(*random_qp(0))[0], atol=1e-4)
        nearly_singular = np.ones((N, N)) + 3e-6 * np.eye(N), *random_qp(0)[1:]
        assert_allclose(solve(*nearly_singular).x, solve_qp(*nearly_singular)[0], atol=1e-3)


@pytest.mark.slow
def test_the_iteration_cap_is_reported():
    assert solve(*random_qp(0), max_iterations=2).status == Status.ITERATION_CAP


@pytest.mark.slow
def test_one_nan_problem_leaves_the_batch_right():
    batch = [np.stack(part) for part in zip(*map(random_qp, range(4)), strict=True)]
    batch[2][1, 0, 0] = np.nan
    solutions = jax.jit(jax.vmap(solve))(*batch)
    assert solutions.ok.tolist() == [True, False, True, True]
    for seed in (0, 2, 3):
        assert_allclose(solutions.x[seed], solve_qp(*random_qp(seed))[0], atol=1e-9)


@pytest.mark.slow
def test_lanes_that_share_their_matrices_match_daqp_and_each_keeps_its_status():
    H, _, A, *_ = random_qp(0)
    rng, (rows, n) = np.random.default_rng(1), A.shape
    f, upper = 5 * rng.normal(size=(6, n)), rng.uniform(0.1, 1, (6, rows))
    f[1, 0], upper[2, 0] = np.nan, -3
    shared = jax.jit(jax.vmap(solve, (None, 0, None, None, 0)))
    flat = H - H[0] * H[:, :1] / H[0, 0]  # singular, so that each lane needs the later passes
    for hessian in (H, flat):
        found = shared(hessian, f, A, -1.0, upper)
        assert found.ok.tolist() == [True, False, False, True, True, True]
        assert np.isnan(found.x[1:3]).all()
        for lane in (0, 3, 4, 5):
            nearly = hessian + 1e-10 * np.eye(n)
            expected = solve_qp(nearly, f[lane], A, np.full(rows, -1.0), upper[lane])[0]
            assert_allclose(found.x[lane], expected, atol=1e-6)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match="A must have 2 columns"):
        solve(np.eye(2), [0, 0], np.ones((1, 3)), 0, 1)


@pytest.mark.slow
def test_derivatives_of_all_arguments_match_finite_differences():
    assert np.count_nonzero(solve(*random_qp(3)).dual) >= 2
    check_grads(jax.jit(lambda *data: solve(*data)[:2]), random_qp(3), order=1, eps=1e-6)


@pytest.mark.slow
def test_derivatives_of_a_linear_program_match_finite_differences():
    H, *rest = random_qp(3)
    check_grads(jax.jit(lambda *data: solve(0 * H, *data)[:2]), rest, 1, ["rev"], eps=1e-6)


@pytest.mark.slow
def test_gradients_stay_finite_under_vmap_with_dependent_rows_and_infinite_bounds():
    problems = [random_qp(seed, kind) for seed in range(4) for kind in ("dependent", "unbounded")]
    gradient = jax.grad(lambda data: jnp.sum(solve(*data).x ** 2))
    batch = [np.stack(part) for part in zip(*problems, strict=True)]
    slopes = jax.jit(jax.vmap(gradient))(batch)
    assert all(np.isfinite(slope).all() for slope in slopes)
    H, f, *rest = problems[1]
    change = [np.sum(solve(H, f + step, *rest).x ** 2) for step in (1e-6, -1e-6)]
    assert_allclose(slopes[1][1].sum(), (change[0] - change[1]) / 2e-6, rtol=1e-5, atol=1e-8)


def test_a_variable_that_costs_nothing_is_solved_for():
    solution = solve(np.diag([1, 1, 0]), np.zeros(3), [[1, -1, 0], [1, -2, -1]], *[[0, -0.6]] * 2)
    assert solution.status == Status.SOLVED
    assert_allclose(solution.x, [0, 0, 0.6], atol=1e-12)


def degenerate_qp(seed, size=6, rows=8):
    """Whole coefficients and many zeros, built around an optimum that is therefore known."""
    rng = np.random.default_rng(seed)
    factor = rng.integers(-2, 3, (size, rng.integers(size)))
    H = factor @ factor.T if seed % 2 else np.diag(rng.integers(0, 3, size))
    A = rng.integers(-2, 3, (rows, size)) * (rng.random((rows, size)) < 0.6)
    x = rng.normal(size=size).round(1) * (rng.random(size) < 0.5)
    x *= ~H.any(axis=0) if seed % 5 == 0 else 1  # so that the objective is zero there
    below, above = rng.choice([0, 0, 1, np.inf], (2, rows))
    dual = (1 * (above == 0) - (below == 0)) * rng.random(rows) * (rng.random(rows) < seed % 3 / 2)
    return (H, -H @ x - A.T @ dual, A, A @ x - below, A @ x + above), x


def test_degenerate_semi_definite_problems_reach_their_known_optimum():
    for seed in range(600):
        (H, f, A, lower, upper), best = degenerate_qp(seed)
        x, dual, status, _ = jax.device_get(solve(H, f, A, lower, upper))
        assert status == Status.SOLVED, seed
        assert np.all((lower - 1e-7 <= A @ x) & (upper + 1e-7 >= A @ x))
        assert_allclose(H @ x + f + A.T @ dual, 0, atol=1e-7)
        assert x @ H @ x / 2 + f @ x == pytest.approx(best @ H @ best / 2 + f @ best, abs=1e-7)


def mpc_with_priced_slacks(seed, stages=10):
    """Each stage's bound on the output has a slack with a linear price, and no curvature."""
    rng = np.random.default_rng(seed)
    lags = np.subtract.outer(*[np.arange(stages)] * 2)
    response = np.where(lags >= 0, rng.uniform(0.7, 1.1) ** np.abs(lags), 0)
    response = np.hstack([response, 10 ** rng.uniform(-2.5, 0) * response @ response])
    curvature = response.T @ response + 10 ** rng.uniform(-6, -2) * np.eye(2 * stages)
    H, prices = np.pad(curvature, (0, stages)), np.full(stages, 10 ** rng.uniform(1, 7))
    f = np.concatenate([response.T @ rng.normal(size=stages), prices])
    A = np.vstack([np.eye(3 * stages), np.hstack([response, -np.eye(stages)])])
    lower = np.repeat([rng.choice([0, 1.7e-18]), -4, 0, -np.inf], stages)
    upper = np.concatenate([np.repeat([1, 0, np.inf], stages), rng.normal(size=stages) - 0.2])
    return H, f, A, lower, upper


@given(st.integers(0, 10**6))
def test_slacks_with_a_high_linear_price_leave_the_rest_exact(seed):
    H, f, A, lower, upper = mpc_with_priced_slacks(seed)
    x, dual, status, _ = jax.device_get(solve(H, f, A, lower, upper))
    assert status == Status.SOLVED
    assert np.all((lower - 1e-9 <= A @ x) & (upper + 1e-9 >= A @ x))
    # The optimality conditions on those rows, solved directly, give the one optimum.
    rows, level = A[dual != 0], np.where(dual > 0, upper, lower)[dual != 0]
    free = scipy.linalg.null_space(rows)
    on_bounds = np.linalg.lstsq(rows, level)[0]
    step = np.linalg.solve(free.T @ H @ free, free.T @ (H @ on_bounds + f))
    assert_allclose(x, on_bounds - free @ step, atol=1e-6 + 1e-9 * f.max())
