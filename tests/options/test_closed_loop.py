"""The options of the tracking form, against an independent loop and the published designs."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import form_of
from jaxtune.assembly.loading import from_description
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.problem.base import origin_of
from jaxtune.simulation import reference as reference_driver
from tests.mpc import reference as regulator_reference
from tests.mpc.cases import cart
from tests.options.cases import ALONE, TOGETHER, case
from tests.tracking.cases import tracking

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

SCHEDULED = TOGETHER[2]


@pytest.mark.parametrize(("seed", "options"), TOGETHER)
def test_a_simulation_with_many_options_matches_an_independent_loop(seed, options):
    found = case(seed, options)
    saved = from_description(origin_of(found.problem)["description"])
    for problem in (found.problem, saved):
        assert_allclose(problem.simulate(found.plant, found.weights).u, found.expected.u, atol=1e-6)


def test_the_random_combinations_have_every_option():
    assert {o for _, options in TOGETHER for o in options} == {o for _, (o,) in ALONE}


def test_every_driver_gives_a_scheduled_controllers_costs():
    """The plants switch at different steps, so the nominal run's active sets are often wrong."""
    found = case(*SCHEDULED)
    problem, kernel = found.problem, form_of(found.problem).kernel
    reusing = jt.certify(problem, found.weights, threshold=1, plants=40, margins=False)
    plants = Runner(problem).plants(0, Stream.CERTIFICATE, 0, 40)
    prepared = eqx.filter_jit(kernel.prepare)(found.weights)
    plain = eqx.filter_jit(lambda plant: reference_driver.run(kernel.loop(plant, prepared)).u)
    under_vmap = jax.vmap(lambda plant: problem.simulate(plant, found.weights))(plants)
    assert_allclose(under_vmap.u[7], plain(jax.tree.map(lambda a: a[7], plants)), atol=1e-9)
    costs = jax.vmap(lambda run: kernel.tracking_cost(run, kernel.scenarios[0]))(under_vmap)
    assert_allclose(reusing.costs, costs, rtol=1e-8)


def test_the_gradient_with_a_schedule_a_price_and_a_terminal_cost_matches_finite_differences():
    options = ("lqr", "moving_bounds", "preview", "price", "scheduled", "steady", "x0_estimate")
    found, rng = case(7, options), np.random.default_rng(0)
    direction = jax.tree.map(lambda a: a * rng.normal(size=a.shape), found.weights)

    def cost(step):
        weights = jax.tree.map(lambda a, b: a + step * b, found.weights, direction)
        plant = found.plant._replace(parameters={"gain": 1.1 + step})
        return found.problem.cost(plant, weights)

    cost_and_slope = jax.jit(jax.value_and_grad(cost))
    below, (_, slope), above = map(cost_and_slope, (-1e-6, 0.0, 1e-6))
    assert float(slope) == pytest.approx(float(above[0] - below[0]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("spare_input", [False, True])
def test_the_lqr_terminal_cost_is_that_of_a_very_long_horizon(spare_input):
    G = [["exp(-s) / (8 * s + 1)", "0.5 / (2 * s + 1)"][: 1 + spare_input]]
    weights = jt.mpc.TrackingWeights(output=1.0, move=20.0)
    short, long = (
        tracking(G=G, **options).controller(weights)(0.3, 1.0)
        for options in ({"horizon": 3, "terminal": "lqr"}, {"horizon": 120})
    )
    assert_allclose(short, long, rtol=1e-8)


def test_a_regulator_with_a_terminal_weight_and_unequal_rates_matches_daqp():
    spec = cart(terminal=3.0, slew_min=-0.2, x0=[1.0, 0.3], x_max=[1.02, 0.6])
    problem, weights = jt.mpc.MPCProblem(**spec), jt.mpc.Weights(np.diag([9.0, 1]), np.eye(1) / 9)
    run = problem.simulate(problem.plant(), weights)
    expected = regulator_reference.simulate(spec, problem.model, weights, fallback=run.u)
    assert 0 < run.softened.sum() < run.constrained.sum()
    assert_allclose(run.u, expected.u, atol=1e-6)
    assert np.array_equal(run.softened, expected.infeasible)
    assert np.diff(run.u, axis=0).min() == pytest.approx(-0.2)
