from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxtune as jt
from jaxtune.mpc import TrackingWeights
from tests.mpc.cases import CART_POLE
from tests.release.cases import servo as servo_as_first_released
from tests.tracking import reference
from tests.tracking.cases import WEIGHTS, lag, stepped, tracking
from tests.tracking.reference import delayed, held, linear_plant

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow


def assert_same(run, expected, y_trim=0, u_trim=0):
    assert run.constrained.any()
    assert not run.softened.any()
    assert_allclose(run.y, expected.y + y_trim, atol=1e-6, rtol=0)
    assert_allclose(run.u, expected.u + u_trim, atol=1e-6, rtol=0)


CHECKS = {
    "column": ({"reflux_gain": 1.1, "steam_gain": 0.9, "extra_delay": 0.4}, [0, 1], 1),
    "servo": ({"JL": 27, "R": 19}, [0], 6.28),
    "tanks": ({"a1": 0.073, "split2": 0.62}, [0, 1], 1),
}


@pytest.mark.parametrize(
    ("name", "tracking_costs", "costs"),
    [
        ("column", (4.1584848, 4.590153), (0.866619, 0.916747)),
        ("servo", (3.4624473, 3.4507383), (1.94436, 1.80937)),
        ("tanks", (27.599843, 28.999427), (1.09391, 1.09155)),
    ],
)
@slow
def test_the_examples_have_the_costs_of_an_independent_loop(name, tracking_costs, costs):
    problem = servo_as_first_released() if name == "servo" else getattr(jt.examples, name)()
    changes, tracked, scale = CHECKS[name]
    plants = problem.plant(), problem.plant(**changes)
    pairs = [(plant, problem.baseline) for plant in plants]
    runs = [problem.simulate(*pair) for pair in pairs]
    found = [np.sum(((run.y - run.reference)[:, tracked] / scale) ** 2) for run in runs]
    assert_allclose(found, tracking_costs, rtol=2e-7)
    found = jt.evaluate(problem, *jax.tree.map(lambda *a: np.stack(a), *pairs))
    assert_allclose(found, costs, atol=5e-6, rtol=0)


@slow
def test_fractional_delays_feed_forward_preview_noise_and_soft_bounds():
    def rows(gain, delay):
        return [
            [([2 * gain], [5, 1], delay), ([-1, 1], [6, 4, 1], 0.3), ([1], [3, 1], 0.7)],
            [([0.5], [4, 1], 3.0), ([1.5], [2, 1], 2.6), ([-0.4], [7, 1], 0.0)],
        ]

    options = {"horizon": 14, "control_horizon": 3, "steps": 60, "preview": True, "slew": 0.3}
    options |= {"u_max": 0.9, "y_max": [1.02, 0.3], "y_scale": [1, 2], "u_scale": [3, 0.5]}
    targets, upsets = [[5, 1, 0], [30, 0.5, 0.25], [65, 0, 0]], [[20, 0.3]]
    problem = tracking(
        parameters={"k": 1, "lambda": 1.4},
        G=[
            ["2*k*exp(-lambda*s)/(5*s+1)", "(1-s)/(6*s^2+4*s+1)*exp(-0.3*s)"],
            ["0.5*exp(-3*s)/(4*s+1)", "1.5/exp(2.6*s)/(2*s+1)"],
        ],
        Gd=["exp(-.7*s)/(3*s+1)", "-0.4/(7*s+1)"],
        measured_disturbances=[0],
        reference=targets,
        disturbance=upsets,
        noise=0.01,
        disturbance_noise=0.02,
        **options,
    )
    plant = problem.sample_plant(jax.random.key(0))._replace(parameters={"k": 1.1, "lambda": 2.2})
    assert (plant.noise.std(), plant.disturbance_noise.std()) == pytest.approx((0.01, 0.02), 0.25)
    targets, upsets = stepped(targets, 80), stepped(upsets, 60) + plant.disturbance_noise
    true = linear_plant(*delayed(rows(1.1, 2.2), 1))
    model, noise = delayed(rows(1, 1.4), 1), np.array(plant.noise)
    expected = reference.simulate(model, true, WEIGHTS, targets, upsets, noise, inputs=2, **options)
    assert_same(run := problem.simulate(plant, WEIGHTS), expected)

    mpc = problem.controller(WEIGHTS)
    for _ in range(2):
        inputs = [mpc(run.y[k] + noise[k], targets[k + 1 :], upsets[k]) for k in range(60)]
        assert_allclose(inputs, run.u, atol=1e-8)
        mpc.reset()


@slow
@pytest.mark.parametrize(("horizon", "moves"), [(100, 100), (30, 8)])
def test_an_unstable_model_with_a_long_horizon_and_more_outputs_than_inputs(horizon, moves):
    options = {"horizon": horizon, "control_horizon": moves, "u_min": -2, "u_max": 2, "steps": 60}
    options |= {"offset_model": "input", "y_min": [-np.inf, -0.08]}
    (A, B), C = CART_POLE, np.eye(4)[:2]
    problem = tracking(
        parameters={"k": 1},
        A=A,
        B=[f"k * {b}" for (b,) in B],
        C=C,
        continuous=True,
        dt=0.05,
        reference=[0, 1, 0],
        **options,
    )
    A, B = held(A, B, 0.05)
    weights = WEIGHTS._replace(output=np.array([30.0, 1]), move=0.01)
    true, targets = linear_plant(A, 1.03 * B, C), np.array([[1.0, 0]])
    expected = reference.simulate((A, B, C), true, weights, targets, **options)
    assert_same(problem.simulate(problem.plant(k=1.03), weights), expected)


@slow
def test_an_integrating_plant_gets_input_integrators_and_no_offset():
    options = {"horizon": 12, "control_horizon": 4, "steps": 150, "slew": 0.2}
    problem = lag(
        G="k * exp(-1.5*s) / (s * (5*s + 1))", Gd="2 / s", disturbance=[[40, 0.1]], **options
    )
    assert "input integrators on u0" in problem._sizes
    true = linear_plant(*delayed([[([2.2], [5, 1, 0], 1.5), ([2], [1, 0], 0)]], 1))
    model, weights = delayed([[([2], [5, 1, 0], 1.5)]], 1), WEIGHTS._replace(input=0.0, move=3.0)
    tables = np.ones((1, 1)), stepped([[40, 0.1]], 150)
    expected = reference.simulate(model, true, weights, *tables, offset_model="input", **options)
    assert_same(run := problem.simulate(problem.plant(k=2.2), weights), expected)
    assert abs(run.y[-1, 0] - 1) < 1e-6


@pytest.mark.parametrize(
    ("offset_model", "settles"),
    [("output", True), ("input", True), ("none", False)],
)
@slow
def test_integrators_remove_the_offset_of_a_gain_error_and_a_disturbance(offset_model, settles):
    problem = lag(Gd="0.5", disturbance=[[30, 1]], steps=160, offset_model=offset_model)
    error = problem.simulate(problem.plant(k=2.4), problem.baseline).y[np.array([29, -1]), 0] - 1
    assert abs(error[1]) < 1e-8 if settles else np.abs(error).min() > 0.05


def reactor(x, u, d, p):
    rate = p["k"] * x[0] * jax.numpy.exp(0.3 * x[1])
    return [u[0] - rate, 60 * (rate - x[1] - d[0])]


@slow
@pytest.mark.parametrize(
    "model",
    [
        {"dxdt": ["feed - k*c*exp(0.3*T)", "60*(k*c*exp(0.3*T) - T - cooling)"], "outputs": "c^2"},
        {"dxdt": reactor, "outputs": lambda x, d, p: x[0] ** 2},
    ],
)
def test_equations_are_trimmed_linearised_and_integrated(model):
    options = {"horizon": 8, "control_horizon": 2, "slew": 0.05, "steps": 40}
    names = {"states": ["c", "T"], "inputs": ["feed"], "disturbances": ["cooling"]}
    tables = {"reference": [[0, 0.8]], "disturbance": [[10, 0.2]]}
    problem = tracking(parameters={"k": 1}, dt=0.5, u_trim=1, **names | model | tables | options)
    trim = np.array([np.exp(-0.3), 1])

    def step(x, v):
        def rates(_, x):
            rate = 1.1 * x[0] * np.exp(0.3 * x[1])
            return [1 + v[0] - rate, 60 * (rate - x[1] - v[1])]

        return solve_ivp(rates, (0, 0.5), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    true = linear_plant(np.eye(2), None, None)
    true.x, true.step, true.read = trim, step, lambda x: x[:1] ** 2 - trim[0] ** 2
    slopes = [[-np.exp(0.3), -0.3], [60 * np.exp(0.3), -42]]
    model = *held(slopes, [[1], [0]], 0.5), np.array([[2 * trim[0], 0]])
    tables = np.array([[0.8 - trim[0] ** 2]]), stepped([[10, 0.2]], 40, 0.5)
    expected = reference.simulate(model, true, WEIGHTS, *tables, **options)
    assert_same(problem.simulate(problem.plant(k=1.1), WEIGHTS), expected, trim[0] ** 2, 1)


@slow
@pytest.mark.parametrize("name", ["lag", "tanks"])
def test_gradients_in_the_weights_and_the_parameters_match_finite_differences(name):
    problem, key, value = {
        "lag": lambda: (lag(slew=0.2, y_max=1.01, control_horizon=3, noise=0.01), "delay", 1.6),
        "tanks": lambda: (jt.examples.tanks().replace(spec=None), "a1", 0.073),
    }[name]()

    def cost(logs):
        weights = TrackingWeights(*(np.array(WEIGHTS) * jax.numpy.exp(logs[:5])))
        return problem.cost(problem.plant(**{key: value * (1 + logs[5])}), weights)

    slopes, step = jax.jit(jax.grad(cost))(np.zeros(6)), 1e-5 * np.eye(6)
    values = jax.jit(jax.vmap(cost))(np.vstack([step, -step]))
    assert np.all(slopes != 0)
    assert_allclose(slopes, (values[:6] - values[6:]) / 2e-5, rtol=2e-4, atol=1e-8)


@slow
def test_a_runaway_plant_keeps_its_input_within_bounds():
    problem = tracking(A=2, B=1, x0=1.01, u_min=-1, u_max=1, horizon=40, offset_model="none")
    run = problem.simulate(problem.plant(), problem.baseline)
    assert np.abs(run.u).max() <= 1
    assert np.all(run.u[5:] == -1)


@slow
def test_lock_step_in_float32_gives_nearly_the_same_costs():
    problem = lag(slew=0.2, noise=0.01)
    certify = partial(jt.certify, problem, WEIGHTS, 9, 8, margins=False)
    found = certify(chunk=8, batching="lockstep", precision="float32")
    assert_allclose(found.costs, certify().costs, rtol=1e-3)
