import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtune as jt
from experiments.cases import chain
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Stream
from jaxtune.mpc import sequential
from jaxtune.mpc.control import CONSTRAINED
from jaxtune.problem import kernel_of
from tests.mpc.cases import cart, draws, one, random_spec


@eqx.filter_jit
def guided(kernel, plant, weights, guide, follows):
    loop = kernel.loop(kernel.full_plant(plant), kernel.prepared(weights))
    (_, u, kinds), guide = sequential.guided_run(loop, guide, follows, ~follows)
    return u, kinds, guide, loop.law


def nominal_run(problem, weights):
    kernel = kernel_of(problem)
    blank = kernel.blank_memory(guided=True).guide
    return jax.device_get(guided(kernel, problem.nominal_plant, weights, blank, np.array(False)))


def random_cases(seeds, sizes=(3, 2, 5)):
    for seed in seeds:
        problem = jt.mpc.MPCProblem(**random_spec(seed, *sizes, degenerate=seed % 2 == 1))
        yield problem, *one(draws(problem, 1, seed), 0)


@pytest.mark.parametrize("relative", [0.001, 0.05])
def test_guided_runs_cost_what_unguided_ones_do_whatever_the_chunks(relative):
    problem = jt.mpc.MPCProblem(**cart(relative=relative))
    runner = Runner(problem)
    plants = runner.plants(0, Stream.CERTIFICATE, 0, 60)
    for weights in runner.controllers(0, 0, 6):
        guided = [jt.certify(problem, weights, 1, 60, workers=count).costs for count in (1, 7)]
        assert_array_equal(*guided)
        alone = jt.evaluate(problem, plants, jax.tree.map(lambda a: np.stack([a] * 60), weights))
        assert_allclose(guided[0], alone, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_each_recorded_set_has_the_pseudo_inverse_of_its_normals():
    checked = 0
    for problem, _, weights in random_cases(range(12)):
        kernel = kernel_of(problem)
        _, kinds, (held, spans), law = nominal_run(problem, weights)
        for step in np.flatnonzero(kinds == CONSTRAINED):
            rows = kernel.design.shape.dense_rows(law, kernel.schedule.modes[step], jnp.bool(False))
            row, scale, _, inverse = (field[slice(*spans[step])] for field in held)
            normals = scale[:, None] * np.asarray(rows)[row, : inverse.shape[1]]
            assert_allclose(np.linalg.norm(normals, axis=1), 1)
            assert_allclose(inverse, np.linalg.pinv(normals).T, atol=1e-7)
            checked += len(row)
    assert checked > 300


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("wear", [0, 1e-7, 1e-3])
def test_no_guide_can_change_a_run(wear):
    rng = np.random.default_rng(0)
    for problem, plant, weights in random_cases(range(12)):
        expected = problem.simulate(plant, weights)
        held, spans = nominal_run(problem, weights)[2]
        worn = held._replace(inverse=held.inverse + wear * rng.normal(size=held.inverse.shape))
        for order in (spans, np.roll(spans, 1, axis=0), rng.permutation(spans)):
            guide = sequential.Guide(worn, order)
            u, kinds, *_ = guided(kernel_of(problem), plant, weights, guide, np.array(True))
            assert_allclose(u, expected.u, atol=1e-9)
            assert_array_equal(kinds > CONSTRAINED, expected.softened)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_sets_that_lose_rank_as_they_move_up_change_no_cost():
    # Whole slews land on the bounds here, so that a bound and a slew then hold the same input.
    problem = chain(12)
    plants, weights = draws(problem, 200)
    plants = jax.tree.map(lambda a: np.stack([a] * 200), problem.nominal_plant)
    expected = [problem.nominal_cost(one(weights, index)) for index in range(200)]
    assert_allclose(jt.evaluate(problem, plants, weights), expected, rtol=1e-10)
