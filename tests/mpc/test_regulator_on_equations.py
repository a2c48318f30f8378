"""The regulator on differential equations, with a disturbance and noise."""

import json

import daqp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxtune as jt
from jaxtune.cli import main

pytestmark = pytest.mark.usefixtures("x64")
DT, HORIZON, U_TRIM, U_MIN, U_MAX = 0.1, 8, 2.0, -1.0, 4.0
Q, R = np.diag([10.0, 0.5]), np.array([[0.05]])
PENDULUM = f"""
[parameters]
g = {{ value = 9.81, relative = 0.03 }}

[model]
dt = {DT}
states = ["angle", "speed"]
inputs = ["torque"]
disturbances = ["wind"]
dxdt = ["speed", "-g * sin(angle) - 0.3 * speed + torque + wind"]
u_trim = {U_TRIM}

[mpc]
horizon = {HORIZON}
u_min = {U_MIN}
u_max = {U_MAX}

[scenario]
steps = 40
x0 = [1.2, 0]
disturbance = [[2, 1.5]]
noise = {{ angle = 0.01, speed = 0.05 }}
disturbance_noise = 0.1

[[spec]]
measure = "max_error"
state = "angle"
start = 3
limit = 0.2
"""


@pytest.fixture
def pendulum(tmp_path):
    (path := tmp_path / "pendulum.toml").write_text(PENDULUM)
    return path


def independent_run(plant):
    """SciPy's integrator and Riccati solver, and DAQP on the textbook's condensed QP."""
    trim = np.array([np.arcsin(U_TRIM / 9.81), 0])
    held = linalg.expm(DT * np.array([[0, 1, 0], [-9.81 * np.cos(trim[0]), -0.3, 1], [0, 0, 0]]))
    A, B = held[:2, :2], held[:2, 2:]
    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    stages = range(HORIZON)
    Gamma = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in stages] for i in stages])
    weight = linalg.block_diag(*[Q] * (HORIZON - 1), linalg.solve_discrete_are(A, B, Q, R))
    H, F = Gamma.T @ weight @ Gamma + R * np.eye(HORIZON), Gamma.T @ weight @ np.vstack(powers[1:])
    upper, lower = (np.full(HORIZON, bound - U_TRIM) for bound in (U_MAX, U_MIN))

    def rates(t, x, torque):
        return x[1], -float(plant.parameters["g"]) * np.sin(x[0]) - 0.3 * x[1] + torque

    x, rows = np.array([1.2, 0]), []
    for k, (noise, gust) in enumerate(zip(*map(np.array, plant[2:]), strict=True)):
        u = U_TRIM + daqp.solve(H, F @ (x + noise - trim), np.eye(HORIZON), upper, lower)[0][0]
        rows.append([*x, u])
        torque = u + 1.5 * (k >= 20) + gust[0]
        x = integrate.solve_ivp(rates, (0, DT), x, args=(torque,), rtol=1e-12, atol=1e-12).y[:, -1]
    return np.array(rows)


def test_it_matches_an_independent_loop(pendulum):
    problem = jt.mpc.load(pendulum)
    for seed in range(3):
        plant = problem.sample_plant(jax.random.key(seed))
        run = problem.simulate(plant, jt.mpc.Weights(Q, R))
        assert run.constrained.any()
        assert np.std(plant.noise[:, 1]) > 0.03
        assert_allclose(np.hstack([run.x, run.u]), independent_run(plant), atol=1e-6)


@pytest.mark.slow
def test_it_is_optimised_saved_reported_and_exported(pendulum, tmp_path):
    folder, exported = str(tmp_path / "run"), tmp_path / "controller.json"
    assert (
        main(["optimise", str(pendulum), "--budget", "500", "--plants", "300", "--out", folder])
        == 0
    )
    pendulum.unlink()
    assert main(["certify", folder, "--plants", "300"]) == 0
    assert main(["report", folder]) == 0
    assert main(["export", folder, str(exported)]) == 0
    assert_allclose(
        json.loads(exported.read_text())["x_ss"], [[np.arcsin(U_TRIM / 9.81), 0]], atol=1e-9
    )


def test_a_linear_plant_takes_a_disturbance_and_shows_its_offset():
    problem = jt.mpc.MPCProblem(0.9, 1.0, Bd=0.5, dt=1, steps=80, disturbance=[[0, 1]])
    gain = problem.controller(problem.baseline).K.item()
    run = problem.simulate(problem.plant(), problem.baseline)
    assert run.x[-1, 0] == pytest.approx(0.5 / (1 - 0.9 + gain))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[[0.9]], [[0.8]]]}, "gain scheduling does not go with"),
        ({"modes": [0, 0]}, "scenario.modes does not go with scenario.noise"),
        ({"u_max": [[1], [2]]}, "several modes"),
        ({"noise": [0.1, 0.1]}, "scenario.noise has shape"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.mpc.MPCProblem(**{"A": 0.9, "B": 1.0, "dt": 1, "steps": 5, "noise": 0.1} | changes)
