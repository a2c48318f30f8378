"""Any object with `reset` and `step` as the plant."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt

pytestmark = pytest.mark.usefixtures("x64")

LAG = {
    "A": [["a"]],
    "B": [[0.5]],
    "Bd": [[1]],
    "dt": 1,
    "parameters": {"a": {"value": 0.8, "min": 0.7, "max": 0.9}},
    "steps": 20,
    "disturbance": [[8, 0.2]],
    "u_min": -0.3,
}


class Lag:
    def reset(self, parameters):
        self.a, self.x = parameters["a"], 0.0
        return self.x

    def step(self, u, d):
        self.x = self.a * self.x + 0.5 * u[0] + d[0]
        return [self.x]


def under_pid(plant, **changes):
    return jt.pid.PIDProblem(**LAG, plant=plant, baseline={"kp": 0.5, "ti": 4}, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"form": "tracking", "reference": [[0, -1]], "preview": True, "noise": 0.01}]
)
def test_it_gives_the_run_of_the_same_plant_as_matrices(options):
    inside, outside = (jt.mpc.MPCProblem(**LAG, **options, plant=each) for each in (None, Lag()))
    plant = inside.sample_plant(jax.random.key(1))
    expected, found = (each.simulate(plant, inside.baseline) for each in (inside, outside))
    assert expected.constrained.any()
    for name in ("u", "y", "constrained"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-12)


def test_tune_and_the_costs_agree_with_the_plant_as_matrices():
    inside, outside = under_pid(None), under_pid(Lag())
    expected, found = (jt.tune(each, threshold=1, max_samples=6) for each in (inside, outside))
    assert_allclose([found.nominal_costs, found.costs], [expected.nominal_costs, expected.costs])
    assert outside.nominal_cost(found.controller) == pytest.approx(found.nominal_cost)
    with pytest.raises(jt.InputError, match="does not work under jit"):
        jax.jit(outside.nominal_cost)(found.controller)
    with pytest.raises(jt.InputError, match="refinement needs JAX's gradients"):
        jt.refine(outside, found.controller)


def test_an_exception_a_nan_and_a_wrong_shape_are_each_reported():
    class Faulty(Lag):
        def step(self, u, d):
            return fault() if d[0] else super().step(u, d)

    problem = under_pid(Faulty(), threshold=1)
    for fault, error, message in (  # noqa: B007
        (
            lambda: 1 / 0,
            jt.SimulationError,
            "Sample 0 failed in step 8 with ZeroDivisionError.* a = 0",
        ),
        (lambda: [1, 2], jt.InputError, r"which has 1, but one returned \[1, 2\]"),
    ):
        with pytest.raises(error, match=message):
            jt.certify(problem, problem.baseline, plants=2, margins=False)
    fault = lambda: np.nan  # noqa: E731
    assert jt.certify(problem, problem.baseline, plants=2, margins=False).failures == 2


@pytest.mark.parametrize(
    ("plant", "changes", "message"),
    [
        (Lag(), {"x0": 1}, "cannot reach a plant object"),
        (Lag(), {"relative": 0.1}, "does not go with a plant outside JAX"),
        (None, {"time_limit": 1}, "is for a plant that runs outside JAX"),
        ({"fmu": "a.fmu", "G": "1/s"}, {}, "plant.G does not go with plant.fmu"),
    ],
)
def test_what_cannot_reach_such_a_plant_is_refused(plant, changes, message):
    with pytest.raises(jt.InputError, match=message):
        under_pid(plant, **changes)
