import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from scipy.stats import beta, norm

from jaxtune import stats
from jaxtune.stats.confidence import betting_lower_bound
from jaxtune.stats.success_bound import _least_omegas, admissible
from tests.stats import reference

RISKS = (0.025, 0.0125, 0.0125)
counts, shares = st.integers(1, 10**6), st.floats(0.001, 0.999)


def test_the_papers_run_stops_at_186_passes():
    rho = stats.rho_lower_bound(2658, 0.9792, 0.0125)
    alphas = stats.alpha_lower_bound(2658, np.array([186, 185]) / 2658, 0.0125)
    assert_allclose(stats.success_lower_bound(2658, alphas, rho), [0.975159, 0.9747], atol=5e-5)
    assert stats.success_lower_bound(2658, alphas[0], rho) == pytest.approx(0.975159, abs=5e-7)


@pytest.mark.parametrize(
    ("function", "arguments", "expected", "tolerance"),
    [
        (stats.success_lower_bound, (1000, 0.05, 0.8), 0.895138, 5e-7),
        (stats.success_probability, (1000, 0.05, 0.8), 0.925502, 5e-7),
        (stats.success_probability, (100, 0.05, 0.7, 5), 0.8987, 1e-4),
        (stats.stopping_time_bound, (7500, 0.1, 0.8, 0.1, 0.05, 0.05, 0.84), 0.768, 5e-4),
        (stats.stopping_time_bound, (7500, 0.1, 0.8, 0.1, 0.05, 0.05), 0.919, 5e-4),
        (stats.stopping_time_bound, (100, 0.1, 0.8, 0.1, 0.05, 0.05), 0, 0),
        (stats.scenario_samples, (0.0499, 1e-4, 192), 29156, 0),
        (stats.clopper_pearson_lower, (9700, 10000, 0.99), 0.965791, 5e-7),
        (stats.success_lower_bound, (1000, -0.01, 0.8), 0, 0),
        (stats.success_lower_bound, (1000, 0.05, 0.0), 0, 0),
        (stats.success_lower_bound, (2, 0.5, 0.9), 0, 0),
        (stats.success_lower_bound, (1000, 1.0, 0.9), 1, 0),
        (stats.success_lower_bound, (4, 0.5, 0.999, 0.13), 0, 0),
        (stats.success_probability, (50, 0.05, 1.0), 1 - 0.95**50, 1e-9),
        (stats.success_probability, (50, 0.05, 0.0, 3), 1 - 0.95**3, 1e-9),
        (stats.success_probability, (20, 0.05, 0.6, 20), 1 - 0.95**20, 1e-8),
        (stats.success_probability, (1, 0.3, 0.9), 0.3, 1e-9),
    ],
)
def test_check_values(function, arguments, expected, tolerance):
    assert function(*arguments) == pytest.approx(expected, abs=tolerance, rel=0)


def test_the_least_rho_that_matches_the_scenario_approach():
    least = optimize.brentq(
        lambda rho: stats.stopping_time_bound(29156, 0.07, rho, *RISKS) - 0.5, 0.7, 0.9
    )
    assert least == pytest.approx(0.8010, abs=5e-5)


@given(counts, shares, shares)
def test_success_probability_matches_quadrature(n, alpha, rho):
    def integrand(z):
        passes = norm.cdf((norm.ppf(alpha) - rho * z) / np.sqrt(1 - rho**2))
        return passes * n * np.exp(norm.logpdf(z) + (n - 1) * norm.logsf(z))

    z = np.linspace(-9, 9, 20_001)
    assert stats.success_probability(n, alpha, rho) == pytest.approx(
        integrate.simpson(integrand(z), x=z), abs=1e-7
    )


@pytest.mark.parametrize("m", [2, 10, 29])
def test_success_of_the_best_m_matches_monte_carlo(m):
    nominal, noise = np.random.default_rng(m).normal(size=(2, 50_000, 30))
    costs = 0.6 * np.sort(nominal) + 0.8 * noise
    observed = np.mean(costs[:, :m].min(axis=1) <= norm.ppf(0.04))
    assert stats.success_probability(30, 0.04, 0.6, m) == pytest.approx(observed, abs=0.008)


@given(st.one_of(st.integers(1, 30), counts), shares, shares)
def test_the_lower_bound_is_one(n, alpha, rho):
    assert (
        stats.success_lower_bound(n, alpha, rho) <= stats.success_probability(n, alpha, rho) + 1e-9
    )


@pytest.mark.parametrize("n", [4, 9, 40, 300, 10**5])
def test_the_optimised_bound_matches_a_grid_of_admissible_angles(n):
    for alpha, rho in ((0.5, 0.999), (0.02, 0.7)):
        expected = reference.lower_bound(n, alpha, rho, omegas=1500)
        assert stats.success_lower_bound(n, alpha, rho) == pytest.approx(expected, abs=2e-4)


@given(st.one_of(st.integers(3, 300), st.integers(3, 10**6)), st.floats(0, 0.999))
def test_every_angle_that_is_searched_is_admissible(n, share):
    least = _least_omegas()[min(n, 256) - 3]
    assert admissible(
        np.array(float(n)), np.array(least + share * (np.pi * (0.5 - 1 / n) - least)), np
    )


@given(st.integers(1, 10**6), st.floats(0, 1), st.sampled_from([0.9, 0.99, 0.9999]))
def test_clopper_pearson_matches_scipy(n, share, confidence):
    passed = round(share * n)
    expected = beta.ppf(1 - confidence, passed, n - passed + 1) if passed else 0
    assert stats.clopper_pearson_lower(passed, n, confidence) == pytest.approx(expected, abs=1e-7)


def test_the_betting_bound_holds_at_all_sizes_at_once_and_is_not_vacuous():
    passed = np.cumsum(np.random.default_rng(0).random((400, 600)) < 0.2, axis=1)[:, 9::10]
    bounds = betting_lower_bound(np.stack([np.arange(10, 601, 10) - passed, passed], axis=-1), 0.2)
    assert 0.01 < np.mean(bounds.max(axis=1) > 0.2) <= 0.2
    assert np.median(bounds[:, -1]) > 0.15


def test_they_work_under_jit_and_vmap_in_the_callers_precision():
    n = np.array([10, 1000])
    for function in (stats.success_probability, stats.success_lower_bound):
        traced = jax.jit(jax.vmap(lambda n, function=function: function(n, 0.05, 0.8)))(n)
        assert traced.dtype == np.float32
        assert_allclose(traced, function(n, 0.05, 0.8), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0, 0.1, 0.9), "n"),
        ((9, 2, 0.9), "alpha"),
        ((9, 0.1, np.nan), "rho"),
        ((9, 0.1, 0.9, 10), "m"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        stats.success_probability(*arguments)
