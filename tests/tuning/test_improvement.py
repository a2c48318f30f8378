from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from tests.problems import plain, traceable


def test_selection_finds_a_sound_controller_where_the_winner_is_fragile():
    problem = jt.examples.fragile()
    result = jt.tune(problem)
    assert result.stopped
    assert result.copula.warns
    assert jt.certify(problem, result.controller, plants=500).lower_bound < 0.5
    chosen = jt.select(problem, result, trial_plants=100, plants=500)
    assert chosen.candidates.tolist() == np.argsort(result.nominal_costs)[:20].tolist()
    assert chosen.certificate.lower_bound > 0.95
    assert not np.isin(chosen.certificate.costs, chosen.costs).any()


def miss(plant, controller):
    return (controller["k"] - plant) ** 2


SKEWED = jt.Problem(
    lambda key: {"k": 3 + jax.random.normal(key), "order": 2},
    lambda key: jnp.where(jax.random.uniform(key) < 0.25, 4.0, 0.0),
    miss,
    lambda controller: miss(-1.0, controller),
    threshold=5.0,
)


@pytest.mark.parametrize(("objective", "optimum"), [("nominal", -1), ("mean", 1), ("tail", 2)])
def test_refinement_reaches_each_objectives_optimum(objective, optimum):
    refined = jt.refine(SKEWED, {"k": 5.0, "order": 2}, objective, steps=80, batch=16, plants=200)
    assert refined.controller["k"] == pytest.approx(optimum, abs=0.3)
    assert refined.after < refined.before
    assert refined.certificate.origin == "refined"
    assert_allclose(
        refined.certificate.costs, jt.certify(SKEWED, refined.controller, plants=200).costs
    )
    assert "None for a refined controller" in str(refined)


def test_refinement_keeps_the_start_if_it_cannot_do_better():
    assert (
        jt.refine(SKEWED, {"k": -1.0, "order": 2}, "nominal", steps=3, plants=200).controller["k"]
        == -1
    )


def test_a_refined_controller_is_certified_on_the_executor_in_the_given_precision():
    chunks = []

    class Counting(ThreadPoolExecutor):
        def submit(self, work, turn, start, count):
            chunks.append(count)
            return super().submit(work, turn, start, count)

    with Counting(1) as executor:
        how = {"chunk": 50, "precision": "float32", "executor": executor}
        refined = jt.refine(SKEWED, {"k": 5.0, "order": 2}, "nominal", steps=3, plants=200, **how)
    assert chunks == [50] * 4
    assert np.array_equal(refined.certificate.costs, refined.certificate.costs.astype("float32"))


@pytest.mark.slow
def test_refining_mpc_weights_lowers_the_fleets_cost_and_keeps_them_positive_definite():
    problem = jt.examples.afti16()
    start = jt.tune(problem, max_samples=200).controller
    refined = jt.refine(problem, start, steps=40, plants=300)
    assert (
        refined.certificate.costs.mean()
        < 0.98 * jt.certify(problem, start, plants=300).costs.mean()
    )
    assert all(np.linalg.eigvalsh(weight).min() > 0 for weight in refined.controller)


def test_a_refined_sampler_improves_each_draw_on_its_own():
    problem = traceable(nominal_cost=lambda controller: controller**2, threshold=-99)
    raw = jt.tune(problem, max_samples=40)
    first, second = (
        jt.tune(jt.with_refined_sampler(problem, 3), max_samples=40, chunk=c) for c in (7, 64)
    )
    assert np.all(first.nominal_costs < raw.nominal_costs)
    assert_allclose(first.nominal_costs, second.nominal_costs, rtol=1e-12)
    assert first.controller**2 == pytest.approx(first.nominal_cost)


def test_plain_python_cannot_be_refined():
    with pytest.raises(jt.InputError, match="gradients"):
        jt.refine(plain(), {"gain": 1.0})
