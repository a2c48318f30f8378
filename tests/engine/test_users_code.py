"""JAX code as users write it, in scripts and notebooks."""

import os
import subprocess
import sys
from pathlib import Path

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxtune as jt
from jaxtune.mpc import MPCProblem, Plant, Weights
from tests.problems import traceable

SPREAD = 0.1
TABLE = np.array([0.1, 0.7])
START = jnp.ones(2)
UNIT = Weights(np.eye(1), np.eye(1))


def spread_plant(key):
    return SPREAD * jax.random.normal(key)


def spread_linear_plant(key):
    return Plant(jnp.full((1, 1), 0.5 + spread_plant(key)), jnp.ones((1, 1)))


def lag(**changes):
    return MPCProblem(**{"A": 0.5, "B": 1, "steps": 4, "x0": 1} | changes)


@pytest.mark.parametrize("sampler", [spread_plant, jax.jit(spread_plant)])
def test_a_changed_global_reaches_the_certificate(sampler, monkeypatch):
    problem = traceable(sample_plant=sampler)
    assert jt.certify(problem, 0.0, 0.1, 1000).passed == 1000
    monkeypatch.setitem(globals(), "SPREAD", 3.0)
    for same in (problem, traceable(sample_plant=sampler)):
        passed = jt.certify(same, 0.0, 0.1, 1000).passed
        assert passed == pytest.approx(1000 * norm.cdf(0.1 / 0.6), abs=50)


def test_a_table_edited_in_place_reaches_the_certificate():
    table = np.array([1.0, 2.0])
    problem = traceable(cost=lambda plant, controller: jnp.sum(table * controller))
    assert jt.certify(problem, 1.0, plants=1).costs == 3
    table[0] = 5
    assert jt.certify(problem, 1.0, plants=1).costs == 7


@pytest.mark.slow
def test_an_mpc_follows_a_changed_global_and_a_replaced_sampler(monkeypatch):
    key = jax.random.key(0)
    before = lag(sample_plant=spread_linear_plant).sample_plant(key).A - 0.5
    monkeypatch.setitem(globals(), "SPREAD", 0.2)
    hooked, replaced = lag(sample_plant=spread_linear_plant), lag()
    assert_allclose(hooked.sample_plant(key).A - 0.5, 2 * before, rtol=1e-5)
    replaced.sample_plant = spread_linear_plant
    costs = [jt.certify(each, UNIT, 9, 5).costs for each in (hooked, replaced)]
    assert_array_equal(*costs)
    assert np.ptp(costs) > 0


def test_numpy_constants_follow_the_precision_of_each_call():
    problem = lag(trajectory_cost=lambda run: jnp.sum(TABLE * run.x[0, 0]))
    assert problem.cost(problem.nominal_plant, UNIT) == np.float32(0.1) + np.float32(0.7)
    assert jt.certify(problem, UNIT, 1, 1, precision="float32").costs != 0.1 + 0.7
    assert jt.certify(problem, UNIT, 1, 1).costs == 0.1 + 0.7


def decay(plant, controller):
    return jax.lax.scan(lambda x, _: (controller * x, None), START, length=3)[0][0]


def test_a_float32_array_of_the_module_may_start_a_scan():
    problem = traceable(cost=lambda *pair: decay(*pair))
    assert_allclose(jt.certify(problem, 0.1, plants=1).costs, 1e-3, rtol=1e-15)


def test_precisions_that_cannot_be_reconciled_are_named():
    def cost(plant, controller):
        return jax.lax.scan(lambda x, _: (controller * x, None), jnp.float32(1), length=3)[0]

    with pytest.raises(jt.InputError, match="mix float32 and float64"):
        jt.certify(traceable(cost=cost), np.float64(0.1), plants=1)


def network_problem():
    def cost(plant, network):
        return (network(jnp.ones(1))[0] - 1 + 0.01 * jax.random.normal(plant["noise"])) ** 2

    return traceable(
        sample_controller=lambda key: eqx.nn.MLP(1, 1, 3, 1, key=key),
        sample_plant=lambda key: {"noise": key},
        cost=cost,
        nominal_cost=lambda network: (network(jnp.ones(1))[0] - 1) ** 2,
        threshold=0.3,
    )


@pytest.mark.slow
def test_a_network_is_tuned_and_refined_on_plants_that_hold_keys():
    problem = network_problem()
    result = jt.tune(problem, max_samples=100)
    assert_allclose(problem.nominal_cost(result.controller), result.nominal_cost, rtol=1e-4)
    refined = jt.refine(problem, problem.sample_controller(jax.random.key(0)), steps=30, plants=50)
    assert isinstance(refined.controller, eqx.nn.MLP)
    assert refined.after < refined.before / 10
    assert len(set(refined.certificate.costs)) == 50


@pytest.mark.slow
def test_an_mpc_plant_may_hold_a_key():
    problem = lag(
        sample_plant=lambda key: {"noise": key},
        nominal_plant={"noise": jax.random.key(0)},
        plant_step=lambda plant, x, u, mode: x / 2 + u + jax.random.normal(plant["noise"]),
    )
    assert len(set(jt.tune(problem, 1, max_samples=5).costs)) == 5


def test_systems_serve_as_a_fleet_and_as_a_new_model():
    model, members = control.ss(-1, 1, 1, 0), [control.ss(-a, 1, 1, 0) for a in (1.0, 2.0)]
    problem = MPCProblem(model, dt=0.1, steps=4, fleet=members)
    drawn = {float(problem.sample_plant(jax.random.key(n)).A[0, 0, 0]) for n in range(8)}
    assert_allclose(sorted(drawn), np.exp([-0.2, -0.1]), rtol=1e-6)
    assert_allclose(problem.replace(A=members[1]).model.A, np.exp(-0.2))
    assert lag().replace(A=control.ss(0.3, 2, 1, 0, dt=0.5)).model.B == 2
    with pytest.raises(jt.InputError, match=r"fleet: dt is 0.1, but the system"):
        problem.replace(fleet=[control.ss(0.3, 2, 1, 0, dt=0.5)])


def test_a_cost_may_scatter():
    """jaxlib 0.11.1 cannot compile that with the options that make it fast."""
    bins = np.array([0, 2, 2])
    problem = traceable(
        sample_controller=lambda key: jax.random.normal(key, (3,)),
        nominal_cost=jnp.sum,
        cost=lambda plant, gains: plant + jnp.sum(jnp.zeros(3).at[bins].add(gains) ** 2),
    )
    costs = jt.evaluate(problem, np.array([0.0, 1.0]), np.array([[1.0, 2, 3], [2, 1, 1]]))
    assert_allclose(costs, [26, 9])


CHANGED_ARRAY = """
import jax.numpy as jnp, numpy as np, jaxtune as jt
from tests.problems import traceable
problem = traceable(cost=lambda plant, controller: jnp.sum(controller * table))
for value in (1.0, 2.0):
    table = np.full(500, value)
    print(jt.certify(problem, 1.0, plants=1).costs[0])
"""


def test_a_changed_array_is_seen_where_jax_passes_constants_as_arguments():
    printed = subprocess.check_output(
        [sys.executable, "-c", CHANGED_ARRAY],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"},
    )
    assert printed.split() == [b"500.0", b"1000.0"]


NO_HOOK = """
import jax._src.dtypes, jaxtune as jt, pytest
from tests.problems import traceable
del jax._src.dtypes.register_canonicalize_value_handler
assert jt.certify(traceable(), -9.0, plants=5).passed == 5
with pytest.raises(jt.InputError, match="Use float64"):
    jt.certify(traceable(), -9.0, plants=5, precision="float32")
"""


@pytest.mark.slow
def test_a_jax_without_the_private_hook_still_runs_in_float64():
    done = subprocess.run([sys.executable, "-c", NO_HOOK], cwd=Path(__file__).parents[2])
    assert done.returncode == 0
