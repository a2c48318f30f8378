"""Lognormal, truncated and correlated parameters, and the fleet of the next unit."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtune as jt
from jaxtune.plants.parameters import define_parameters, sign_warnings
from jaxtune.stats.population import population_bound, predictive_scale

pytestmark = pytest.mark.usefixtures("x64")

LOGNORMAL = {"value": 2, "relative": 0.4, "distribution": "lognormal"}
PLAIN = {"a": {"value": 1, "std": 0.2}, "b": {"min": 2, "max": 5}}
UNITS = np.exp(
    np.random.default_rng(0).multivariate_normal([0, 2], [[0.04, 0.03], [0.03, 0.09]], 9)
)
TABLE = {"k": -UNITS[:, 0], "lag": UNITS[:, 1], "fleet": "lognormal"}


def draws(parameters, correlation=None, count=20_000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(jax.vmap(define_parameters(parameters, correlation).draw))(keys))


def test_each_distribution_is_scipys_and_plain_parameters_keep_their_draws():
    cases = {
        "c": (LOGNORMAL, stats.lognorm(0.4, scale=2).cdf),
        "d": ({"value": 2, "std": 0.5, "min": 1, "max": 2.2}, stats.truncnorm(-2, 0.4, 2, 0.5).cdf),
        "e": ({"value": 2, "relative": 0.5, "min": 1}, stats.truncnorm(-1, np.inf, 2, 1).cdf),
        "f": (
            LOGNORMAL | {"value": -2, "max": -2},
            lambda x: 2 * stats.lognorm(0.4, scale=2).sf(-x),
        ),
    }
    found = draws(PLAIN | {name: entry for name, (entry, _) in cases.items()})
    for name, (_, cdf) in cases.items():
        assert stats.kstest(found[name], cdf).pvalue > 0.001, name
    before = draws(PLAIN | dict.fromkeys(cases, 1.0))
    assert_allclose([found["a"], found["b"]], [before["a"], before["b"]], rtol=1e-14)


def test_a_correlation_is_that_of_a_gaussian_copula_and_keeps_the_marginals():
    pairs = [{"between": ["a", "b"], "value": 0.8}, {"between": ["c", "b"], "value": -0.4}]
    found = draws(PLAIN | {"c": LOGNORMAL}, pairs)
    scores = [found["a"], stats.norm.ppf((found["b"] - 2) / 3), np.log(found["c"])]
    assert_allclose(np.corrcoef(scores), [[1, 0.8, 0], [0.8, 1, -0.4], [0, -0.4, 1]], atol=0.02)
    assert stats.kstest(found["b"], stats.uniform(2, 3).cdf).pvalue > 0.001
    assert stats.kstest(found["a"], stats.norm(1, 0.2).cdf).pvalue > 0.001


def test_the_next_unit_is_the_predictive_t_and_keeps_each_sign():
    found, logs = draws({"table": TABLE | {"same": np.full(9, 3.0)}}), np.log(UNITS)
    assert np.all(found["k"] < 0)
    assert_allclose(found["same"], 3)
    errors = np.log(np.abs([found["k"], found["lag"]])).T - logs.mean(axis=0)
    hotelling = np.sum(errors @ np.linalg.inv(np.cov(logs.T)) * errors, axis=1)
    assert stats.kstest(hotelling * 9 * 7 / (2 * 8 * 10), stats.f(2, 7).cdf).pvalue > 0.001


def test_a_normal_fleet_warns_that_a_parameter_can_change_sign():
    (text,) = sign_warnings(define_parameters({"table": {"k": [1, 2, 3, 4], "fleet": "normal"}}))
    assert f"{stats.t(3).cdf(-2.5 / np.sqrt(5 / 3 * 5 / 4)):.1%}" in text


@pytest.mark.parametrize(("units", "limit"), [(8, 2.0), (13, 3.0), (60, 1.5)])
def test_the_bound_on_the_population_is_the_exact_one_sided_tolerance_limit(units, limit):
    plants = stats.t(units - 1).rvs((20_000, 1), 0) * predictive_scale(units) / (units - 1) ** 0.5
    share = population_bound(plants, plants[:, 0] < limit, units, 0.95)
    # The factor of a normal tolerance limit is a quantile of the non-central t.
    factor = stats.nct(units - 1, stats.norm.ppf(share) * units**0.5).ppf(0.95) / units**0.5
    assert factor == pytest.approx(limit, rel=0.04)


def test_few_simulated_plants_lower_the_bound_on_the_population():
    plants = np.random.default_rng(0).normal(size=(100, 1))
    assert 0.9 < population_bound(plants, np.ones(100, bool), 1000, 0.99) < 0.96


@pytest.mark.parametrize(
    ("parameters", "correlation", "message"),
    [
        ({"a": LOGNORMAL | {"value": 0}}, None, "a is lognormal"),
        ({"a": {"value": 1, "std": 1, "distribution": "lognormal"}}, None, "a is lognormal"),
        ({"a": LOGNORMAL | {"distribution": "weibull"}}, None, "a.distribution"),
        ({"a": {"value": 1, "std": 1, "min": 2}}, None, "min <= value <= max"),
        (PLAIN, [{"between": ["a", "z"], "value": 0.5}], "'z' is no parameter"),
        (PLAIN, [{"between": ["a", "a"], "value": 0.5}], "needs two names"),
        (PLAIN, [{"between": ["a", "b"], "value": 2}], "from -1 to 1"),
        (PLAIN, [{"between": ["a", "b"], "value": 0.5}] * 2, "repeats the pair"),
        (PLAIN | {"c": LOGNORMAL}, [{"between": ["a", "b", "c"], "value": -0.6}], "among a, b, c"),
        ({"table": {"k": [1, 2, 3], "fleet": "normal"}}, None, "at least 4 units"),
        ({"table": {"k": [1, -2, 3, 4], "fleet": "lognormal"}}, None, "k has a zero or both signs"),
        ({"table": TABLE | {"rate": 1 / UNITS[:, 1]}}, None, "of lag, rate, one follows"),
    ],
)
def test_a_distribution_that_cannot_be_is_refused(parameters, correlation, message):
    with pytest.raises(jt.InputError, match=re.escape(message)):
        define_parameters(parameters, correlation)


@pytest.mark.slow
def test_a_certificate_of_the_next_unit_says_what_it_assumes_wherever_it_is_shown(tmp_path):
    problem = jt.pid.PIDProblem(
        parameters={"table": TABLE, "rate": "1 / lag"},
        G="-k * rate / (s + rate)",
        dt=1,
        steps=30,
        reference=[[0, 1]],
        threshold=1.9,
    )
    run = jt.optimise(problem, budget=200, plants=1000, out=tmp_path / "run")
    found = jt.load_run(tmp_path / "run").certificate
    assert (found.population.units, found.population.distribution) == (9, "lognormal")
    assert 0 < found.population.lower_bound < found.lower_bound
    assert_allclose(found.parameters["rate"] * found.parameters["lag"], np.ones(1000))
    plant = problem.plant(k=found.parameters["k"][700], lag=found.parameters["lag"][700])
    assert float(problem.cost(plant, run.controller)) == pytest.approx(found.costs[700], rel=1e-9)
    jt.report.write_html(run, tmp_path / "report.html")
    jt.mpc.export(problem, run.controller, tmp_path / "pid.json", run)
    for text in (
        str(run),
        *((tmp_path / name).read_text() for name in ("report.html", "pid.json")),
    ):
        text = " ".join(text.split())
        assert "jointly lognormal in k, lag, and that the 9 measured units" in text
        assert "of the whole population" in text
