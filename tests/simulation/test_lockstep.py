"""The flat loop that runs under vmap, beside the nested one that DAQP checks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from experiments.counting import counted
from jaxtune.mpc import MPCProblem
from jaxtune.simulation.fast import lockstep
from tests.mpc.cases import cart, draws, one, random_spec

pytestmark = pytest.mark.usefixtures("x64", "lock_step")


def agreeing_runs(problem, pairs, tolerance=1e-7):
    together = jax.device_get(jax.vmap(problem.simulate)(*pairs))
    for lane in range(len(together.u)):
        alone = problem.simulate(*one(pairs, lane))
        assert together.softened[lane].tolist() == alone.softened.tolist()
        assert together.unsolved[lane].tolist() == alone.unsolved.tolist()
        assert_allclose(together.u[lane], alone.u, atol=tolerance)
    return together


@pytest.mark.slow
def test_saturated_degenerate_and_softened_lanes_agree():
    softened = 0
    for seed in range(16):
        spec = random_spec(seed, 3, 2, 5, degenerate=seed % 2 == 1)
        spec["x0"] *= 30 if seed >= 12 else 1
        problem = MPCProblem(**spec)
        softened += agreeing_runs(problem, draws(problem, 8, seed)).softened.sum()
    assert softened > 0


@pytest.mark.slow
def test_lanes_that_run_out_of_passes_are_rescued(monkeypatch):
    monkeypatch.setattr(lockstep, "_MOST_PASSES_FOR_EACH_SLOT", 0)
    problem = MPCProblem(**cart(x0=[1.0, 0.3], x_max=[1.02, 0.6], steps=[9, 4]))
    runs = agreeing_runs(problem, draws(problem, 3))
    assert runs.softened.any()


@pytest.mark.slow
def test_the_tracking_form_agrees():
    problem = jt.examples.servo()
    plants, weights = draws(problem, 4)
    weights = jax.tree.map(lambda a, b: b + 0 * a, weights, problem.baseline)
    assert agreeing_runs(problem, (plants, weights), 1e-5).constrained.any()


def test_round_trips_are_counted_for_the_slowest_lane():
    def halvings(x):
        return jax.lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[1]

    (found,), counts = counted(jax.vmap(halvings), np.array([2.0, 32.0]))
    assert found.tolist() == [1, 5]
    assert counts.round_trips == 6


@pytest.mark.slow
def test_a_step_takes_no_round_trip():
    problem = MPCProblem(**cart(steps=[200, 200]))
    pairs = draws(problem, 8)
    (costs,), counts = counted(jax.vmap(problem.cost), *pairs)
    assert np.isfinite(costs).all()
    assert counts.round_trips < 200


def agreeing_fleet(problem, weights, lanes, tolerance=1e-7):
    """One controller on many plants, which takes the driver whose lanes share active sets."""
    plants = jax.vmap(problem.sample_plant)(jax.random.split(jax.random.key(1), lanes))
    together = jax.device_get(jax.vmap(problem.simulate, (0, None))(plants, weights))
    for lane in range(lanes):
        alone = problem.simulate(one(plants, lane), weights)
        assert together.softened[lane].tolist() == alone.softened.tolist()
        assert together.constrained[lane].tolist() == alone.constrained.tolist()
        assert_allclose(together.u[lane], alone.u, atol=tolerance)
    return together


@pytest.mark.slow
def test_lanes_that_share_a_controller_agree_when_some_must_be_softened():
    partly_softened = 0
    for seed in range(1, 12, 2):
        spec = random_spec(seed, 3, 2, 5, degenerate=True)
        problem = MPCProblem(**spec | {"x0": spec["x0"] * (1 + seed % 3), "relative": 0.2})
        runs = agreeing_fleet(problem, problem.sample_controller(jax.random.key(seed)), 72)
        partly_softened += 0 < runs.softened.any(axis=1).mean() < 1
    assert partly_softened > 0


@pytest.mark.slow
def test_lanes_that_share_a_scheduled_controller_agree_though_their_modes_differ():
    problem = jt.examples.scheduled_reactor().replace(slew=3)
    weights = problem.baseline._replace(drift=100 * problem.baseline.drift)
    assert agreeing_fleet(problem, weights, 16, 1e-5).constrained.any()


@pytest.mark.slow
def test_a_certificate_of_the_diesel_takes_few_round_trips():
    problem = jt.examples.diesel()
    plants = jax.vmap(problem.sample_plant)(jax.random.split(jax.random.key(0), 128))
    (costs,), counts = counted(jax.vmap(problem.cost, (0, None)), plants, problem.baseline)
    assert np.isfinite(costs).all()
    assert counts.round_trips <= 1000
