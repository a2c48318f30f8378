"""A `[plant]` that is not the controller's model."""

import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.assembly.loading import from_description
from jaxtune.problem.base import origin_of
from tests.tracking import reference
from tests.tracking.cases import WEIGHTS, stepped, tracking

pytestmark = pytest.mark.usefixtures("x64")

MODEL = {"G": "2 * exp(-s) / (5 * s + 1)", "reference": [[0, 1]], "horizon": 8, "u_max": 0.9}
LAGGED = {"A": [[-0.2, 0.4], [0, -1]], "B": [[0], [1]], "C": [[1, 0]], "continuous": True}
AS_EQUATIONS = {
    "states": ["x", "valve"],
    "inputs": ["u"],
    "intermediates": {"flow": "2 * valve", "loss": "flow - x"},
    "dxdt": ["loss / 5", "u - valve"],
    "outputs": ["x"],
}


@pytest.mark.parametrize("plant", [AS_EQUATIONS, control.tf([2], [5, 6, 1])])
def test_a_first_order_model_controls_a_plant_with_another_lag(plant):
    problem = tracking(plant=plant, **MODEL)
    model = reference.delayed([[([2], [5, 1], 1)]], 1)
    true = reference.linear_plant(*reference.held(LAGGED["A"], LAGGED["B"], 1), np.eye(1, 2))
    options = {"horizon": 8, "u_max": 0.9, "steps": 40}
    expected = reference.simulate(model, true, WEIGHTS, stepped([[0, 1]], 40), **options)
    saved = from_description(origin_of(problem)["description"])
    for each in (problem, saved):
        assert_allclose(each.simulate(each.nominal_plant, WEIGHTS).u, expected.u, atol=1e-6)


def test_the_margins_are_the_plants_and_not_the_models():
    weights = WEIGHTS._replace(move=1e-3, drift=100.0)
    slower = tracking(plant={"G": "2 * exp(-4 * s) / (5 * s + 1)"}, **MODEL)
    assert slower.margins(slower.nominal_plant, weights).spectral_radius > 1
    assert tracking(**MODEL).model.A.shape == slower.model.A.shape


@pytest.mark.slow
def test_a_regulator_measures_only_the_states_that_its_model_names():
    plant = LAGGED | {"A": [[-1, 0], [0.4, -0.2]], "B": [[1], [0]], "C": [[0, 1]]}
    problem = jt.mpc.MPCProblem(
        [[-0.2]],
        [[0.4]],
        continuous=True,
        dt=1,
        state_names=["level"],
        plant=plant | {"state_names": ["valve", "level"]},
        steps=20,
        x0={"level": 1},
        x_min=-0.01,
    )
    weights = jt.mpc.Weights(np.eye(1), np.eye(1))
    run, mpc = problem.simulate(problem.nominal_plant, weights), problem.controller(weights)
    (A, B), x, u = reference.held(plant["A"], plant["B"], 1), np.array([0.0, 1.0]), np.zeros(1)
    for step in range(20):
        assert_allclose(run.x[step], x, atol=1e-9)
        x = A @ x + B @ (u := mpc(x[1:], u))
    poles = np.linalg.eigvals(A - B @ mpc.K[0] @ [[0, 1]])
    radius = problem.margins(problem.nominal_plant, weights).spectral_radius
    assert radius == pytest.approx(np.abs(poles).max())


def test_the_plant_gives_what_the_model_leaves_unsaid():
    hot = AS_EQUATIONS | {"outputs": ["300 + x + d"], "disturbances": ["d"]}
    problem = tracking(plant=hot, disturbance=[[5, 1]], **MODEL | {"reference": None})
    y = np.ravel(problem.simulate(problem.nominal_plant, WEIGHTS).y)
    assert_allclose(y[[0, 4, 5, -1]], [300, 300, 301, 300], atol=0.01)


def test_it_draws_the_same_parameters_as_the_model_alone():
    parameters = {"k": {"value": 2, "relative": 0.1}}
    alone = tracking(parameters=parameters, **MODEL | {"G": "k / (s + 1)"})
    apart = tracking(parameters=parameters, plant={"G": "k / (s + 1)^2"}, **MODEL)
    one, other = (each.sample_plant(jax.random.key(3)).parameters for each in (alone, apart))
    assert one["k"] == other["k"] != 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": {"G": [["1/(s+1)", "1/s"]]}}, "The plant has 2 inputs, but the model has 1"),
        ({"plant": LAGGED | {"C": None}}, "The plant has 2 outputs, but the model has 1"),
        ({"plant": LAGGED, "Gd": "1/(s+1)"}, "The plant has 0 disturbances, but the model has 1"),
        ({"plant": LAGGED | {"B": [[1]]}}, "plant.B has shape"),
        ({"plant": {"G": "1/(s+q)"}}, r"plant.G\[0\]\[0\]"),
        ({"plant": LAGGED | {"dt": 2}}, r"plant.dt'. It belongs under \[model\]"),
        ({"plant": 3}, "plant must be a table"),
        ({"plant": AS_EQUATIONS | {"intermediates": {"x": "1"}}}, "plant.intermediates: 'x'"),
        (
            {"plant": AS_EQUATIONS | {"intermediates": {"loss": "u - x"}, "outputs": ["loss"]}},
            "direct feed-through",
        ),
        (
            {
                "G": [["1/(s+1)", "2/(s+1)"]],
                "input_names": ["a", "b"],
                "plant": {"states": ["x"], "inputs": ["b", "a"], "dxdt": ["2 * b + a - x"]},
            },
            "The plant's inputs are b, a, but the model's are a, b",
        ),
    ],
)
def test_a_plant_that_does_not_fit_the_model_is_refused(changes, message):
    with pytest.raises(jt.InputError, match=message):
        tracking(**MODEL | changes)
