import control
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxtune as jt
from jaxtune.mpc import MPCProblem, Plant, Weights
from tests.mpc.cases import cart, draws, one

pytestmark = pytest.mark.usefixtures("x64")

KEYS = 4000
A, B, C = [[0.0, 1.0], [-2.0, -0.5]], [[0.0], [1.0]], [[1.0, 0.0]]


def many(sample):
    return jax.vmap(sample)(jax.random.split(jax.random.key(0), KEYS))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "model.A has shape"),
        ({"A": [[1, 0], [1]]}, "model.A has rows of different lengths"),
        ({"A": [[1, np.nan], [0, 1]]}, r"model.A holds NaN at index \[0, 1\]"),
        ({"A": np.eye(201)}, "number of states"),
        ({"B": [[0], [1], [2]]}, "model.B has shape"),
        ({"B": None}, "model.B is missing"),
        ({"A": [np.eye(2) / 2, 2 * np.eye(2)]}, "cannot be stabilised in mode 1"),
        ({"C": [[1j, 0]]}, "model.C must hold real numbers"),
        ({"continuous": True}, "model.dt is missing"),
        ({"dt": -1}, "model.dt"),
        ({"x_trim": np.zeros((3, 2))}, "model.u_trim is given for 2 modes, but model.x_trim for 3"),
        ({"u_trim": [[0], [2]]}, "model.u_trim is outside .* mode 1"),
        ({"x_min": [6, 0]}, "mpc.x_min and mpc.x_max are crossed"),
        ({"u_max": np.nan}, "mpc.u_max holds NaN"),
        ({"slew": -1}, "mpc.slew is negative"),
        ({"M": [[1, 0]]}, "mpc.M and mpc.f go together"),
        ({"E": [[1]], "h": -0.5}, "model.u_trim breaks"),
        ({"horizon": 2.5}, "mpc.horizon"),
        ({"horizon": 10**9}, "mpc.horizon"),
        ({"solver": "osqp"}, "mpc.solver"),
        ({"relative": -0.1}, "uncertainty.relative"),
        ({"modes": [1, 2]}, "scenario.modes holds 2.* count from 0"),
        ({"steps": [10**6, 10**6]}, "sum of scenario.steps"),
        ({"u0": 3}, "scenario.u0"),
        ({"x_scale": 0}, "search.x_scale"),
        ({"risk": 5}, "goal.risk"),
        ({"state_names": ["one"]}, "model.state_names"),
        ({"sample_controller": lambda key: Weights(np.eye(3), np.eye(1))}, "weights.Q has shape"),
        ({"sample_plant": lambda key: {"mass": 1.0}}, "plant must be a jaxtune.mpc.Plant"),
        ({"plant_step": lambda plant, x, u, mode: u}, "plant_step must return"),
        ({"fleet": Plant(np.zeros((4, 3, 3)), np.zeros((4, 3, 1)))}, "Each plant in fleet"),
    ],
)
def test_bad_input_is_refused_with_its_field(changes, message):
    with pytest.raises(jt.InputError, match=message):
        MPCProblem(**cart(**changes))


def test_weights_have_exponential_eigenvalues_and_haar_eigenvectors():
    scale = np.array([10.0, 0.1])
    weights = many(MPCProblem(**cart(q_mean=2.0, x_scale=scale)).sample_controller)
    assert weights.Q.shape == (KEYS, 1, 2, 2)
    values, vectors = np.linalg.eigh(weights.Q[:, 0] * np.outer(scale, scale))
    angles = np.arctan(vectors[:, 1, 0] / vectors[:, 0, 0])
    assert stats.kstest(values.ravel(), stats.expon(scale=2).cdf).pvalue > 0.01
    assert stats.kstest(angles, stats.uniform(-np.pi / 2, np.pi).cdf).pvalue > 0.01
    assert stats.kstest(np.ravel(weights.R), stats.expon(scale=0.01).cdf).pvalue > 0.01


def test_plant_variances_add():
    plants = many(MPCProblem(**cart(relative=0.03, A_std=0.04)).sample_plant)
    assert_allclose(
        plants.A.std(axis=0)[0], np.hypot(0.03 * np.array(cart()["A"]), 0.04), rtol=0.05
    )
    assert_allclose(plants.B.std(axis=0)[0], [[0], [0.003]], rtol=0.05)


def test_a_key_gives_the_plant_that_saved_runs_rely_on():
    key = jax.random.key(3)
    plant = MPCProblem(**cart(relative=0.0, A_std=0.5)).sample_plant(key)
    noise = jax.random.normal(jax.random.split(key)[0], plant.A.shape)
    assert_allclose(plant.A, np.array(cart()["A"]) + 0.5 * noise, rtol=1e-6)


def test_a_continuous_plant_is_perturbed_and_then_discretised():
    given, key = {"A": A, "B": B, "relative": 0.2, "steps": 5}, jax.random.key(1)
    perturbed = MPCProblem(**given).sample_plant(key)
    expected = signal.cont2discrete((perturbed.A[0], perturbed.B[0], np.array(C), 0), 0.3)
    plant = MPCProblem(**given, continuous=True, dt=0.3).sample_plant(key)
    assert_allclose(plant.A[0], expected[0], rtol=1e-12)
    assert_allclose(plant.B[0], expected[1], rtol=1e-12)


@pytest.mark.slow
def test_a_fleet_is_drawn_from_and_can_make_the_nominal_cost():
    fleet = [Plant(cart()["A"], gain * np.array(cart()["B"])) for gain in (0.8, 1.1)]
    problem = MPCProblem(**cart(x_min=None, x_max=None), fleet=fleet, nominal_plants=fleet)
    gains, counts = np.unique(many(problem.sample_plant).B[:, 0, 1], return_counts=True)
    assert_allclose(gains, [0.08, 0.11])
    assert counts.min() > 0.45 * KEYS
    result = jt.tune(problem, 0.0, max_samples=3)
    stacked = jax.tree.map(
        lambda *a: np.array(a), *(problem._kernel.full_plant(plant) for plant in fleet)
    )
    costs = jt.evaluate(
        problem, stacked, jax.tree.map(lambda a: np.stack([a, a]), result.controller)
    )
    assert result.nominal_cost == pytest.approx(costs.mean(), rel=1e-12)
    assert costs[0] != pytest.approx(costs[1], rel=1e-3)


def test_a_users_weight_sampler_is_used():
    problem = MPCProblem(**cart(), sample_controller=lambda key: Weights(3 * np.eye(2), np.eye(1)))
    assert_allclose(one(draws(problem, 1)[1], 0).Q, [3 * np.eye(2)])


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_systems_give_the_same_model_as_arrays(make):
    expected = MPCProblem(A, B, C, continuous=True, dt=0.1, steps=5).model
    assert_allclose(MPCProblem(make(A, B, C, 0), dt=0.1, steps=5).model.A, expected.A)
    discrete = make(expected.A[0], expected.B[0], C, 0, dt=0.1)
    assert_allclose(MPCProblem([discrete] * 2, steps=5).model.B, [expected.B[0]] * 2)


@pytest.mark.parametrize(
    ("systems", "message"),
    [
        ([control.ss(A, B, C, 0, dt=0.1), control.ss(A, B, C, 0, dt=0.2)], "sample time"),
        ([control.ss(A, B, C, 0), signal.StateSpace(A, B, C, 0, dt=0.2)], "sample time"),
        (control.ss(A, B, C, 0, dt=True), "sample time"),
        (control.ss(A, B, C, 0, dt=None), "sample time"),
        (signal.dlti(A, B, C, 0), "sample time"),
        (control.ss(A, B, C, 0), "sample time"),
        (control.ss(A, B, C, 1, dt=0.1), "non-zero D"),
        (control.tf([1], [1, 1]), "control.ss"),
    ],
)
def test_unclear_systems_are_refused(systems, message):
    with pytest.raises(jt.InputError, match=message):
        MPCProblem(systems, steps=5)
