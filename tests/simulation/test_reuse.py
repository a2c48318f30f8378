import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtune as jt
from experiments.cases import chain
from jaxtune.base.streams import Stream
from jaxtune.controllers.mpc.solving import CONSTRAINED, WarmStart, solve_step
from jaxtune.controllers.mpc.step_qp import StepQP
from jaxtune.engine.runner import Runner
from jaxtune.problem.base import kernel_of
from jaxtune.simulation.fast.reuse.driver import CacheMode, run_with_reuse
from tests.mpc.cases import cart, draws, one, random_spec

NO, YES = np.array(False), np.array(True)


@eqx.filter_jit
def with_reuse(kernel, plant, weights, cache, follows, regions):
    loop = kernel.loop(kernel.full_plant(plant), kernel.prepare(weights))
    run, cache = run_with_reuse(loop, cache, CacheMode(~follows, follows, regions))
    return run.u, run.kind, cache, loop.parametric


def nominal_run(problem, weights):
    kernel = kernel_of(problem)
    blank = kernel.blank_memory(eqx.filter_eval_shape(kernel.prepare, weights), reuse=True).cache
    return jax.device_get(with_reuse(kernel, problem.nominal_plant, weights, blank, NO, YES))


def random_cases(seeds, sizes=(3, 2, 5)):
    for seed in seeds:
        problem = jt.mpc.MPCProblem(**random_spec(seed, *sizes, degenerate=seed % 2 == 1))
        yield problem, *one(draws(problem, 1, seed), 0)


@pytest.mark.parametrize("relative", [0.001, 0.05])
def test_reuse_changes_no_cost_whatever_the_chunks(relative):
    problem = jt.mpc.MPCProblem(**cart(relative=relative))
    runner = Runner(problem)
    plants = runner.plants(0, Stream.CERTIFICATE, 0, 60)
    for weights in runner.controllers(0, 0, 6):
        with_reuse = [jt.certify(problem, weights, 1, 60, workers=count).costs for count in (1, 7)]
        assert_array_equal(*with_reuse)
        alone = jt.evaluate(problem, plants, jax.tree.map(lambda a: np.stack([a] * 60), weights))
        assert_allclose(with_reuse[0], alone, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_each_recorded_set_has_the_pseudo_inverse_of_its_normals():
    checked = 0
    for problem, _, weights in random_cases(range(12)):
        kernel = kernel_of(problem)
        _, kinds, (active, spans, *_), parametric = nominal_run(problem, weights)
        for step in np.flatnonzero(kinds == CONSTRAINED):
            rows = kernel.controller.constraints.layout.dense_rows(
                parametric, kernel.scenarios[0].schedule.modes[step], jnp.bool(False)
            )
            row, scale, _, inverse = (field[slice(*spans[step])] for field in active)
            normals = scale[:, None] * np.asarray(rows)[row, : inverse.shape[1]]
            assert_allclose(np.linalg.norm(normals, axis=1), 1)
            assert_allclose(inverse, np.linalg.pinv(normals).T, atol=1e-7)
            checked += len(row)
    assert checked > 300


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("wear", [0, 1e-7, 1e-3])
def test_no_cached_set_can_change_a_run(wear):
    rng = np.random.default_rng(0)
    for problem, plant, weights in random_cases(range(12)):
        expected = problem.simulate(plant, weights)
        cache = nominal_run(problem, weights)[2]
        active, spans, *_ = cache
        worn = active._replace(
            inverse=active.inverse + wear * rng.normal(size=active.inverse.shape)
        )
        for order in (spans, np.roll(spans, 1, axis=0), rng.permutation(spans)):
            cache = cache._replace(active=worn, spans=order)
            u, kinds, *_ = with_reuse(kernel_of(problem), plant, weights, cache, YES, NO)
            assert_allclose(u, expected.u, atol=1e-9)
            assert_array_equal(kinds > CONSTRAINED, expected.softened)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_sets_that_lose_rank_as_they_move_up_change_no_cost():
    # Whole slews land on the bounds here, so that a bound and a slew then hold the same input.
    problem = chain(12)
    weights = draws(problem, 200)[1]
    plants = jax.tree.map(lambda a: np.stack([a] * 200), problem.nominal_plant)
    expected = [problem.nominal_cost(one(weights, index)) for index in range(200)]
    assert_allclose(jt.evaluate(problem, plants, weights), expected, rtol=1e-10)


@eqx.filter_jit
def guessed_and_solved(constraints, parametric, mode, region, z):
    qp = StepQP(
        constraints, parametric, z, z[-constraints.layout.inputs :] + constraints.u_trim[mode], mode
    )
    unlimited = qp.unconstrained_input() + region.plan_at(z)[:-1] @ parametric.input_scaling[mode]
    return region.holds(z), unlimited, solve_step(qp, WarmStart.cold(constraints))[1]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_regions_law_is_the_solvers_at_each_of_its_corners():
    checked = 0
    for problem, _, weights in random_cases(range(12)):
        kernel = kernel_of(problem)
        _, kinds, cache, parametric = nominal_run(problem, weights)
        for step in np.flatnonzero(np.isfinite(cache.regions.validity_weights).all(axis=1)):
            region, mode = (
                one(cache.regions, step),
                np.asarray(kernel.scenarios[0].schedule.modes[step]),
            )
            corners = np.diag(0.999 / np.maximum(region.validity_weights, 1e-2))
            for z in region.centre + np.vstack([corners, -corners]):
                holds, u, solution = guessed_and_solved(
                    kernel.controller.constraints, parametric, mode, region, z
                )
                assert holds
                assert solution.kind == kinds[step]
                assert_allclose(u, solution.u, atol=1e-8)
                checked += np.abs(z - region.centre).max() > 1e-3
    assert checked > 1000
