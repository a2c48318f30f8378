"""Plants that are integrated together, against each one alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.plants.equations.functions import LIBRARY
from jaxtune.simulation.fast.together import PLANTS

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_a_plants_cost_is_the_same_in_any_company():
    problem, count = jt.examples.tanks(), PLANTS + 3
    keys = jax.random.split(jax.random.key(0), (count, 2))
    pairs = [(problem.sample_plant(a), problem.sample_controller(b)) for a, b in keys]
    plants, weights = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    costs, alone = jt.evaluate(problem, plants, weights), jax.jit(problem.cost)
    assert_allclose(costs, [alone(*pair) for pair in pairs], rtol=1e-7)
    backwards = jax.tree.map(lambda each: each[::-1], (plants, weights))
    assert_allclose(jt.evaluate(problem, *backwards)[::-1], costs, rtol=1e-12)


def test_a_real_power_and_its_slope_are_those_of_the_operator():
    base, power = (
        jnp.ravel(each)
        for each in jnp.meshgrid(jnp.r_[-2.5, 0, 0.3, 7], jnp.r_[-1.0, 0, 0.5, 1, 2, 3])
    )
    assert_allclose(LIBRARY.power(base, power), base**power, rtol=1e-14)
    is_smooth = np.isfinite(base**power) & ((base != 0) | (power >= 1))
    found, expected = (jax.vmap(jax.grad(f))(base, power) for f in (LIBRARY.power, jnp.power))
    assert_allclose(found[is_smooth], expected[is_smooth], rtol=1e-14)
