import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_array_equal
from scipy import optimize, stats

import jaxtune as jt
from jaxtune.stats.sequential import certified_level, log_evidence
from tests.problems import opaque, plain, traceable
from tests.tracking.cases import lag


def skewed(plant, controller):
    """Best at a gain of 1 on the nominal plant, but at 0.59 for the 95th percentile."""
    return (controller["gain"] - 1) ** 2 + 0.5 * controller["gain"] * plant


def bounded(**changes):
    options = {"cost": skewed, "nominal_cost": lambda c: skewed(0, c), "threshold": None}
    return plain(**options | {"bounds": ({"gain": 0.0}, {"gain": 3.0})} | changes)


def test_it_lowers_the_quantile_and_not_the_nominal_cost():
    found = jt.optimise(bounded(baseline={"gain": 1.0}), budget=8000, plants=2000)
    best = optimize.minimize_scalar(lambda gain: skewed(stats.norm.ppf(0.95), {"gain": gain}))
    assert found.controller["gain"] == pytest.approx(best.x, abs=0.08)
    assert best.fun < found.level < best.fun + 0.06
    assert (found.goal_met, found.certificate.threshold) == (True, found.level)
    assert found.baseline.passed < found.certificate.passed
    same = jt.certify(bounded(), {"gain": 1.0}, found.level, 2000)
    assert_array_equal(found.baseline.costs, same.costs)


def test_without_bounds_it_keeps_to_the_draws_and_counts_every_simulation():
    drawn, calls = [], []
    problem = plain(
        sample_controller=lambda rng: drawn.append({"gain": rng.normal()}) or drawn[-1],
        cost=lambda plant, c: calls.append(c) or c["gain"] + 0.2 * plant,
    )
    found = jt.optimise(problem, budget=600, plants=100)
    assert found.controller == min(drawn, key=lambda c: c["gain"])
    assert (found.simulations, found.baseline) == (len(calls), None)
    assert 500 < found.samples <= 600


@pytest.mark.parametrize("budget", [20, 300])
def test_it_never_returns_worse_than_the_start(budget):
    found = jt.optimise(traceable(), budget=budget, start=-9.0, plants=100)
    assert found.controller == -9
    assert "this search found none better" in repr(found)


def test_many_numbers_descend_by_gradient_within_their_bounds():
    def cost(plant, gains):
        return jnp.sum((gains - jnp.linspace(-2, 2, 60)) ** 2) + 0.1 * plant

    problem = traceable(
        sample_controller=lambda key: jax.random.uniform(key, (60,), minval=-1),
        cost=cost,
        nominal_cost=lambda gains: cost(0, gains),
        bounds=(-1.0, 1.0),
    )
    found = jt.optimise(problem, budget=4000, plants=100)
    assert found.controller == pytest.approx(np.linspace(-2, 2, 60).clip(-1, 1), abs=0.05)
    assert np.abs(found.controller).max() <= 1


@pytest.mark.parametrize("stop_early", [False, True])
@pytest.mark.parametrize("at", [30, 110, 700])
def test_an_interrupted_run_resumes_to_the_same_result(stop_early, at, tmp_path):
    calls, options = [], {"budget": 600, "plants": 200, "stop_early": stop_early}

    def cost(plant, controller):
        calls.append(plant)
        if len(calls) == (at if not stop_early else min(at, 90)):
            raise KeyboardInterrupt
        return skewed(plant, controller)

    with pytest.raises(KeyboardInterrupt):
        jt.optimise(bounded(cost=cost), 1.5, out=tmp_path, **options)
    assert "UNFINISHED" in repr(jt.load_run(tmp_path))
    resumed = jt.optimise(bounded(cost=cost), 1.5, out=tmp_path, chunk=3, **options)
    with ThreadPoolExecutor(2) as executor:
        whole = jt.optimise(bounded(), 1.5, executor=executor, **options)
    for found in (resumed, jt.load_run(tmp_path), jt.load_run(tmp_path, bounded())):
        assert (found.controller, found.simulations) == (whole.controller, whole.simulations)
        assert_array_equal(found.certificate.costs, whole.certificate.costs)
    assert len(calls) <= whole.simulations + 8


def test_a_folder_takes_only_its_own_run(tmp_path):
    options = {"budget": 100, "plants": 100, "out": tmp_path}
    found = jt.optimise(opaque(), **options)
    assert jt.load_run(tmp_path, opaque()).controller.gain == found.controller.gain
    for problem, changes, message in (
        (opaque(), {"budget": 101}, "budget is 100"),
        (plain(cost=lambda *_: 0.0), {}, "different problem"),
    ):
        with pytest.raises(jt.SavedRunError, match=message):
            jt.optimise(problem, **options | changes)
    with pytest.raises(jt.SavedRunError, match="from optimise"):
        jt.tune(opaque(), out=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plants": 89}, "at least 90"),
        ({"stop_early": True}, "needs a threshold"),
        ({"budget": 3}, "budget"),
        ({"budget": 1e8}, "budget must be .* to 10,000,000"),
        ({"problem": bounded(bounds=(0.0, 1.0))}, "bounds must be two controllers"),
        ({"problem": bounded(bounds=({"gain": 1}, {"gain": 0}))}, "least controller first"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.optimise(**{"problem": bounded()} | options)


@given(st.integers(90, 3000), st.sampled_from([0.05, 0.2]), st.sampled_from([0.9, 0.99]))
def test_the_level_is_the_least_cost_that_scipy_certifies(plants, risk, confidence):
    passed = int(certified_level(np.arange(1.0, plants + 1)[::-1], risk, confidence))
    bounds = [
        stats.binomtest(k, plants, alternative="greater").proportion_ci(confidence).low
        for k in (passed - 1, passed)
    ]
    assert bounds[0] < 1 - risk <= bounds[1]


def test_the_evidence_is_a_fair_bet_at_the_risk_and_a_losing_one_above_it():
    paths = (np.arange(2**9)[:, None] >> np.arange(9)) % 2 == 1
    evidence = np.exp([log_evidence(path, 0.2)[-1] for path in paths])
    means = [evidence @ np.where(paths, 1 - rate, rate).prod(axis=1) for rate in (0.2, 0.3)]
    assert means[0] == pytest.approx(1)
    assert means[1] < 1


def test_stopping_early_certifies_in_few_simulations_and_says_which_test_it_was():
    runs = [jt.optimise(plain(), -1.45, seed=seed, stop_early=True) for seed in range(9)]
    assert np.median([found.simulations for found in runs]) <= 200
    for found in runs:
        assert stats.norm.cdf((-1.45 - found.controller["gain"]) / 0.2) > 0.95
        assert (found.goal_met, found.level, found.certificate.lower_bound) == (True, -1.45, 0.95)
    assert "sequential test" in repr(runs[0])
    hopeless = jt.optimise(plain(), -9, stop_early=True, budget=150)
    assert (hopeless.goal_met, hopeless.simulations, hopeless.level) == (False, 150, np.inf)


@pytest.mark.slow
def test_specifications_that_conflict_are_named():
    quick = {"measure": "max_error", "output": 0, "start": 4, "limit": 0.1, "name": "quick"}
    gentle = {"measure": "peak", "input": 0, "limit": 0.7, "name": "gentle"}
    loose = {"measure": "peak", "output": 0, "limit": 9, "name": "loose"}
    found = jt.optimise(lag(spec=[quick, gentle, loose]), budget=3000, plants=300)
    conflict = dict(found.lines())["Conflict"]
    assert not found.goal_met
    assert [name in conflict for name in ("quick", "gentle", "loose")] == [True, True, False]
    assert "budget of 3,000" in conflict
    assert "needs" not in conflict
    # The limits that it suggests meet the goal together, also on plants that did not choose them.
    limits = {
        name: float(limit) for name, limit in re.findall(r"(\w+) at most ([\d.]*\d)", conflict)
    }
    specs = [
        each | {"limit": limits.get(each["name"], each["limit"])} for each in (quick, gentle, loose)
    ]
    for seed, plants in ((0, 300), (1, 3000)):
        again = jt.certify(lag(spec=specs), found.controller, plants=plants, seed=seed)
        assert again.stable_lower_bound >= 0.95


def test_tune_and_plan_set_the_baseline_beside_their_winner():
    problem = jt.examples.afti16()
    result, plan = jt.tune(problem, max_samples=200), jt.plan(problem, pilot=200)
    assert result.baseline.costs.mean() == pytest.approx(508, rel=0.01)
    assert plan.baseline < 550 < 1000 < plan.best
    assert ["jaxtune optimise" in repr(each) for each in (result, plan)] == [True, True]
    for option, (least, most) in zip(plan.options, plan.ranges, strict=True):
        assert least < option.samples < (most or np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("afti16", 515), ("tanks", 1)])
@pytest.mark.optimised
def test_the_examples_reach_their_targets(name, most):
    assert jt.optimise(getattr(jt.examples, name)(), plants=2000).level <= most
