"""A controller that the library has never seen goes through all of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.cli import main
from jaxtune.controllers.interface import Controller, Move
from jaxtune.estimators.interface import Observation
from jaxtune.mpc.closed_loop_problem import with_controller

pytestmark = pytest.mark.usefixtures("x64", "quick_compilation")


class Gains(NamedTuple):
    kp: float
    ki: float


class PI(Controller):
    """In the velocity form, whose state is the last error."""

    limit: float

    def init(self, prepared, start):
        return jnp.zeros(1)

    def step(self, prepared, state, observation):
        error = observation.reference - observation.y
        u = observation.last_u + prepared.kp * (error - state) + prepared.ki * error
        return error, Move(jnp.clip(u, -self.limit, self.limit))


def sample_gains(key):
    return Gains(*jnp.exp(jax.random.uniform(key, (2,), minval=-5, maxval=1)))


def oven(controller=None):
    problem = jt.mpc.MPCProblem(
        form="tracking",
        parameters={"gain": {"value": 2, "relative": 0.05}},
        G="gain * exp(-2 * s) / (10 * s + 1)",
        dt=1,
        steps=60,
        reference=[[0, 1]],
        spec=[
            {"measure": "max_error", "output": 0, "start": 25, "limit": 0.03},
            {"measure": "overshoot", "output": 0, "limit": 0.1},
        ],
    )
    bounds = Gains(1e-3, 1e-3), Gains(5.0, 5.0)
    return with_controller(problem, controller or PI(1.0), Gains(0.1, 0.01), sample_gains, bounds)


def test_it_matches_a_loop_written_by_hand():
    problem, pole = oven(), np.exp(-0.1)
    y, u, last_error = [0.0], [0.0, 0.0], 0.0
    for _ in range(60):
        error = 1 - y[-1]
        u.append(np.clip(u[-1] + 1.2 * (error - last_error) + 0.1 * error, -1, 1))
        y.append(pole * y[-1] + 2.2 * (1 - pole) * u[-3])
        last_error = error
    run = problem.simulate(problem.plant(gain=2.2), Gains(1.2, 0.1))
    assert max(u) == 1
    assert_allclose(np.hstack([run.y, run.u]), np.column_stack([y[:-1], u[2:]]), atol=1e-12)


def test_it_is_optimised_certified_and_reported(tmp_path):
    problem = oven()
    found = jt.optimise(problem, budget=3000, plants=500, out=tmp_path / "run")
    assert (found.goal_met, found.baseline.passed) == (True, 0)
    assert [check.limit for check in found.certificate.checks] == [0.03, 0.1]
    assert main(["report", str(tmp_path / "run")]) == 0
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert all(word in page for word in ("GOAL MET", "overshoot of y0", "kp", "<img"))
    with pytest.raises(jt.InputError, match="not jaxtune's MPC"):
        jt.mpc.export(problem, found.controller, tmp_path / "pi.json")


@pytest.mark.slow
def test_a_change_to_its_code_is_not_served_from_a_cache():
    scale = [1.0]

    class Scaled(PI):
        def prepare(self, parameters):
            return Gains(parameters.kp * scale[0], parameters.ki)

    problem = oven(Scaled(1.0))
    before = jt.certify(problem, Gains(0.8, 0.05), plants=4).costs
    scale[0] = 2.0
    assert_allclose(jt.certify(problem, Gains(0.4, 0.05), plants=4).costs, before, rtol=1e-12)


def test_its_linearisation_is_the_textbooks():
    zero = jnp.zeros(1)
    point = Observation(zero, zero, None, zero[:0], zero, jnp.int32(0))
    A, B, C, D = PI(1.0).linearise(Gains(1.2, 0.1), point)
    z = np.exp(0.3j)
    response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
    assert_allclose(response, -(1.2 + 0.1 * z / (z - 1)))
