"""On a linear model, the nonlinear form is the tracking form."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from numpy.testing import assert_allclose

from jaxtune.mpc import MPCProblem, TrackingWeights
from tests.options.cases import keywords

pytestmark = pytest.mark.usefixtures("x64")

OPTIONS = [
    ("blocks", "combinations", "offset_model", "terminal", "u_target", "x0_estimate"),
    ("moving_bounds", "preview", "price", "process_noise", "softness", "target_table"),
    ("offset_model", "state", "unequal_slew", "zones"),
]


def both_forms(arguments, seed):
    rng = np.random.default_rng(seed)
    problems = [MPCProblem(form=form, dt=1, **arguments) for form in ("tracking", "nonlinear")]
    weights = TrackingWeights(*(rng.uniform(0.1, 1, each.shape) for each in problems[0].baseline))
    plant = problems[0].sample_plant(jax.random.key(seed))
    return problems, plant, weights


@pytest.mark.parametrize(
    "options", [OPTIONS[0], *(pytest.param(o, marks=pytest.mark.slow) for o in OPTIONS[1:])]
)
@settings(max_examples=12)
@given(draw=strategies.integers(0, 10_000), growth=strategies.floats(0.3, 1.25))
def test_the_inputs_are_the_tracking_forms(options, draw, growth):
    arguments = keywords(seed := 6 * draw, options)  # such seeds share their compiled code
    arguments |= {"A": growth * arguments["A"], "relative": 0.02}
    problems, plant, weights = both_forms(arguments, seed)
    expected, found = (each.simulate(plant, weights) for each in problems)
    assert_allclose(found.u, expected.u, atol=1e-7, rtol=0)
    assert not found.unsolved.any()


@pytest.mark.slow
def test_the_margins_are_the_tracking_forms():
    problems, plant, weights = both_forms(keywords(0, OPTIONS[0]) | {"relative": 0.02}, 0)
    assert_allclose(*(each.margins(plant, weights) for each in problems), rtol=1e-6)


@pytest.mark.slow
def test_a_hard_bound_that_cannot_be_met_and_a_dead_time_are_treated_alike():
    arguments = {"A": [[0.9, 1], [0, 0]], "B": [[0], [1]], "C": [[1, 0]], "u_min": 0.3, "u_max": 1}
    arguments |= {"y_max": 2, "softness": 0, "steps": 15, "reference": [[0, 1]], "horizon": 8}
    problems, plant, weights = both_forms(arguments, 0)
    expected, found = (each.simulate(plant, weights) for each in problems)
    assert expected.softened.any()
    assert_allclose(found.u, expected.u, atol=1e-7)
    assert not found.unsolved.any()
