import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from experiments import copulas
from jaxtune import stats
from jaxtune.stats.concordance import History, extend
from jaxtune.stats.copula_check import bootstrap_success, check_copula
from tests.stats.reference import sign, tau_a


def tied_samples(seed, size, levels):
    rng = np.random.default_rng(seed)
    z = rng.integers(0, levels, size).astype(float)
    x = z + rng.integers(0, levels, size)
    z[rng.random(size) < 0.05] = np.inf
    x[rng.random(size) < 0.05] = np.inf
    return z, x


@given(st.integers(0, 999), st.sampled_from([1, 3, 50, 10**9]))
def test_tau_a_matches_brute_force(seed, levels):
    z, x = tied_samples(seed, 77, levels)
    assert stats.kendall_tau(z, x) == pytest.approx(tau_a(z, x), abs=1e-14)


@given(
    st.integers(0, 999),
    st.sampled_from([1, 3, 50, 10**9]),
    st.lists(st.integers(0, 1100), max_size=5),
)
def test_the_running_sum_is_exact_however_the_stream_is_cut(seed, levels, cuts):
    z, x = tied_samples(seed, 1100, levels)
    history, gains = History(), []
    for rows in np.split(np.arange(len(z)), sorted(cuts)):
        history, new = extend(history, z[rows], x[rows])
        gains.extend(new)
    assert_array_equal(gains, np.tril(sign(z[:, None], z) * sign(x[:, None], x)).sum(axis=1))


@pytest.mark.slow
def test_many_samples_on_seven_levels_do_not_overflow():
    n, rng = 200_000, np.random.default_rng(0)
    z = rng.integers(0, 7, n)
    x = np.clip(z + rng.integers(-1, 2, n), 0, 6)
    table, order = np.histogram2d(z, x, np.arange(8))[0].astype(int), sign(*np.ogrid[:7, :7])
    exact = np.einsum("ab,cd,ac,bd->", table, table, order, order) // 2
    assert exact > 2**31
    assert extend(History(), z * 1.0, x * 1.0)[1].sum() == exact
    assert stats.kendall_tau(z, x) == pytest.approx(exact / (n * (n - 1) / 2), rel=1e-14)


def test_estimates_are_vectorised_and_count_nan_as_failure():
    costs = np.array([[1, 2, np.nan, 3], [4, 3, 2, -np.inf]])
    assert_allclose(stats.estimate_alpha(costs, 2), [0.5, 0.25])
    assert_allclose(stats.estimate_rho([1, 2, 4, 3], costs), [1, 0], atol=1e-15)


def test_the_bootstrap_matches_resampling():
    rng = np.random.default_rng(0)
    passes = rng.random(500) < np.linspace(0.9, 0, 500) ** 8
    observed = passes[rng.integers(0, 500, (40_000, 60)).min(axis=1)].mean()
    assert bootstrap_success(passes, 60) == pytest.approx(observed, abs=0.008)


@pytest.mark.parametrize(("family", "least", "most"), [("Gaussian", 0, 0.05), ("Frank", 0.8, 1)])
def test_the_copula_check_warns_on_frank_but_not_on_gaussian_samples(family, least, most):
    copula, rng, checks = copulas.FAMILIES[family](0.07, 0.9792), np.random.default_rng(0), []
    for _ in range(100):
        z, x = copula.draw(rng, 2653)
        checks.append(check_copula(z, x, copula.threshold, float(stats.estimate_rho(z, x))))
    assert least <= np.mean([check.warns for check in checks]) <= most
    loss = np.mean([check.loss for check in checks])
    assert loss == pytest.approx(1 - 0.867 if family == "Frank" else 0, abs=0.06)


def test_there_is_no_copula_check_when_nothing_passes():
    assert check_copula(*norm.rvs(size=(2, 50), random_state=0), -99, 0.5) is None
