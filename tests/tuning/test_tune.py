import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import beta, norm

import jaxtune as jt
from tests.problems import assert_same_run, plain, traceable
from tests.stats import reference


def rough_cost(plant, controller):
    cost = jnp.round(controller + 0.2 * plant, 1)
    return jnp.where(controller > 1.8, jnp.nan, jnp.where(plant > 2.5, jnp.inf, cost))


def rough_nominal_cost(controller):
    return jnp.where(controller < -2.3, jnp.nan, jnp.round(controller, 1))


ROUGH = traceable(cost=rough_cost, nominal_cost=rough_nominal_cost)


@pytest.fixture(scope="module")
def stream():
    """The samples of seed 0, well past the stop."""
    return jt.tune(ROUGH, -99, max_samples=1500)


@pytest.mark.parametrize("chunk", [1, 7, 64, 1000])
def test_the_stop_and_the_winner_are_those_of_the_plain_algorithm(stream, chunk):
    expected = reference.stopping_time(stream.nominal_costs, stream.costs, -0.3)
    result = jt.tune(ROUGH, chunk=chunk)
    assert (result.stopped, result.samples) == (True, expected)
    assert jt.stopping_time(stream.nominal_costs, stream.costs, -0.3) == expected
    assert_array_equal(result.costs, stream.costs[:expected])
    assert result.index == np.argmin(stream.nominal_costs[:expected])
    assert np.round(result.controller, 1) == pytest.approx(result.nominal_cost)
    assert result.failures == np.sum(np.isinf(result.costs + result.nominal_costs)) > 0
    assert result.rho == pytest.approx(
        np.sin(np.pi / 2 * reference.tau_a(result.nominal_costs, result.costs))
    )
    assert result.history().success_bound[-2] < 0.975 <= result.success_bound


@pytest.mark.parametrize("chunk", [3, 64])
def test_the_anytime_rule_stops_sooner_and_at_any_chunk_size(chunk):
    paper, anytime = (
        jt.tune(traceable(), -1.4),
        jt.tune(traceable(), -1.4, rule="anytime", chunk=chunk),
    )
    assert anytime.samples == jt.stopping_time(
        paper.nominal_costs, paper.costs, -1.4, rule="anytime"
    )
    assert anytime.samples < paper.samples / 3
    assert anytime.alpha_lower < norm.cdf(-1.4 / np.hypot(1, 0.2))
    assert anytime.rho_lower < 1 / np.hypot(1, 0.2)
    exact = jt.stats.success_probability(anytime.samples, anytime.alpha_lower, anytime.rho_lower)
    assert anytime.success_bound == pytest.approx(exact)


@pytest.mark.parametrize(
    ("alpha", "rho", "samples"),
    [(0.07, 0.9792, 2653), (0.01, 0.98, 30223), (0.3, 0.9, 1014), (0.1, 0.8, 10848)],
)
def test_expected_samples(alpha, rho, samples):
    assert jt.expected_samples(alpha, rho) == samples
    assert jt.expected_samples(alpha, rho, rule="anytime") < samples / (4 if alpha == 0.07 else 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"threshold": -99}, "threshold is out of reach"),
        ({"cost": lambda plant, controller: -1.0}, "many ties"),
        ({"cost": lambda *_: np.inf, "nominal_cost": lambda _: np.nan}, "Every cost was infinite"),
        ({"cost": lambda plant, controller: plant}, "Weak correlation"),
        ({"threshold": -1.5}, "Raise max_samples"),
    ],
)
def test_a_run_that_cannot_stop_ends_at_the_budget_with_the_cause(changes, cause):
    result = jt.tune(plain(**changes), max_samples=150)
    assert (result.stopped, result.samples, result.guarantee) == (False, 150, None)
    assert cause in result.cause
    assert (result.controller is None) == ("nominal_cost" in changes)


def never(*_):
    raise AssertionError("simulated")


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"risk": 0}, "risk"),
        ({"risk": 1}, "risk"),
        ({"risk": 0.05, "nu": 0.05}, "above nu"),
        ({"risk": 0.05, "delta": 0.05}, "delta"),
        ({"threshold": np.nan}, "threshold"),
        ({"rule": "fast"}, "rule"),
        ({"seed": -1}, "seed"),
        ({"chunk": 0}, "chunk"),
        ({"max_samples": 1.5}, "max_samples"),
        ({"precision": "half"}, "precision"),
        ({"executor": "cluster"}, "executor"),
    ],
)
def test_bad_settings_are_refused_before_any_simulation(options, field):
    with pytest.raises(jt.InputError, match=field):
        jt.tune(traceable(cost=never, sample_plant=never), **options)


def test_the_risk_is_split_as_the_paper_does():
    settings = jt.tune(plain(), risk=0.1, nu=0.02, max_samples=1).settings
    assert_allclose([settings.delta, settings.beta1, settings.beta2], [0.04, 0.02, 0.02])
    assert jt.tune(plain(), delta=0.1, beta1=0.05, beta2=0.05, max_samples=1).risk == 0.2


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda plant, c: jnp.stack([plant, c]), "one number"),
        (lambda plant, c: float(c), "PythonProblem"),
    ],
)
def test_an_unusable_cost_is_explained(cost, message):
    with pytest.raises(jt.InputError, match=message):
        jt.tune(traceable(cost=cost))


def test_work_is_float64_and_the_callers_precision_is_left_alone():
    result = jt.tune(traceable())
    assert jnp.ones(1).dtype == np.float32
    assert np.any(result.costs != result.costs.astype(np.float32))
    single = jt.tune(traceable(), precision="float32")
    assert_array_equal(single.costs, single.costs.astype(np.float32))
    assert_allclose(single.costs, result.costs, atol=1e-6)


def test_threads_and_lock_step_give_the_same_run():
    expected = jt.tune(traceable(), workers=1)
    assert_same_run(jt.tune(traceable(), workers=8), expected)
    assert_same_run(jt.tune(traceable(), batching="lockstep"), expected)


@pytest.mark.parametrize("rule", ["paper", "anytime"])
def test_another_seed_or_threshold_compiles_nothing(caplog, rule):
    jt.tune(traceable(), rule=rule)
    jax.config.update("jax_log_compiles", True)
    try:
        jt.tune(traceable(threshold=-1.0), risk=0.1, seed=2**40, rule=rule)
        assert "XLA compilation" not in caplog.text
        jt.tune(traceable(nominal_cost=lambda controller: 2 * controller), max_samples=1)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", False)


@pytest.mark.parametrize("problem", [traceable(), plain()])
def test_a_certificate_is_exact_and_uses_plants_of_its_own(problem):
    controller = -0.5 if isinstance(problem, jt.Problem) else {"gain": -0.5}
    check, search = jt.certify(problem, controller, plants=2000), jt.tune(problem, max_samples=50)
    assert check.passed == np.sum(check.costs <= -0.3)
    assert check.passed / 2000 == pytest.approx(norm.cdf(1), abs=0.03)
    assert check.lower_bound == pytest.approx(beta.ppf(0.01, check.passed, 2001 - check.passed))
    assert (
        np.abs((check.costs + 0.5)[:, None] - (search.costs - search.nominal_costs)).min() > 1e-12
    )
    assert_array_equal(jt.certify(problem, controller, plants=10, chunk=3).costs, check.costs[:10])


@pytest.mark.parametrize("problem", [traceable(), plain(cost=lambda plant, c: c + 0.2 * plant)])
def test_evaluate_keeps_order_and_reports_failures(problem, caplog):
    plants, controllers = np.arange(150.0), np.r_[np.nan, np.ones(149)]
    assert_allclose(jt.evaluate(problem, plants, controllers), np.r_[np.inf, 1 + 0.2 * plants[1:]])
    assert "1 of 150 samples diverged" in caplog.text
    with pytest.raises(jt.InputError, match="one length"):
        jt.evaluate(problem, plants, controllers[1:])


def test_a_plan_prices_thresholds_on_a_stream_of_its_own():
    plan, result = jt.plan(traceable(), pilot=2000), jt.tune(traceable(), -99, max_samples=2000)
    option = next(option for option in plan.options if option.threshold == -0.3)
    assert option.alpha == pytest.approx(norm.cdf(-0.3 / np.hypot(1, 0.2)), abs=0.03)
    assert option.samples == pytest.approx(jt.tune(traceable()).samples, rel=0.25)
    assert plan.rho != result.rho
    assert not plan.warnings
    assert "ties" in jt.plan(plain(cost=lambda p, c: round(c["gain"])), pilot=50).warnings[0]
    assert "Weak" in jt.plan(plain(cost=lambda plant, _: plant), pilot=50).warnings[0]
