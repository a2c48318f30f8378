"""A controller that the library has never seen goes through all of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.cli import main
from jaxtune.loop import Controller, Move, Observation

pytestmark = pytest.mark.usefixtures("x64")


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


def stated(**more):
    return jt.mpc.MPCProblem(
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
        **more,
    )


def oven(controller=None):
    problem = stated()
    bounds = Gains(1e-3, 1e-3), Gains(5.0, 5.0)
    return problem.with_controller(controller or PI(1.0), Gains(0.1, 0.01), bounds, sample_gains)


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
    with pytest.raises(jt.InputError, match="is your own"):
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
    point = Observation(zero, zero, zero)
    A, B, C, D = PI(1.0).linearise(Gains(1.2, 0.1), point)
    z = np.exp(0.3j)
    response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
    assert_allclose(response, -(1.2 + 0.1 * z / (z - 1)))


class Plain(Controller):
    """With no limit on its input, and a counter in its state."""

    def init(self, gains, start):
        return start.u, 0

    def step(self, gains, state, seen):
        (integral, count), error = state, seen.reference - seen.y
        return (integral + gains["ki"] * error, count + 1), Move(gains["kp"] * error + integral)


@pytest.mark.slow
def test_with_a_baseline_alone_it_is_tuned_resumed_and_held_to_the_problems_bounds(tmp_path):
    problem = stated(u_max=0.6).with_controller(Plain(), {"kp": 1, "ki": 0.1})
    draws = jax.vmap(problem.sample_controller)(jax.random.split(jax.random.key(0), 200))
    assert 0.2 <= draws["kp"].min() < 0.3 < 4 < draws["kp"].max() <= 5
    jt.tune(problem, max_samples=20, out=tmp_path)
    resumed = jt.tune(problem, max_samples=30, out=tmp_path)
    assert_allclose(jt.load_run(tmp_path).costs, resumed.costs)
    assert set(resumed.controller) == {"kp", "ki"}

    certificate = jt.certify(problem, problem.baseline, plants=20)
    assert (certificate.broke_bounds, certificate.unstable) == (20, 0)
    as_pid = jt.pid.PIDProblem(G="2 * exp(-2 * s) / (10 * s + 1)", dt=1, steps=2)
    expected = as_pid.margins(as_pid.plant(), jt.pid.PIDGains(1.0, 10.0))
    assert_allclose(problem.margins(problem.plant(), problem.baseline)[1:], expected[1:], rtol=1e-6)

    running = problem.replace(steps=70).controller(problem.baseline, strict=False)
    inputs = [running(y, reference=1.0)[0] for y in (0.0, np.nan, 0.5)]
    assert_allclose(inputs, [1, 1, 0.6])


def test_a_built_in_controller_may_stand_in_and_a_rate_limit_is_warned_of():
    with pytest.warns(jt.JaxtuneWarning, match="rate limits"):
        problem = stated(slew=1).with_controller(jt.loop.PID(1.0), jt.pid.PIDGains(1.0, 10.0))
    same = stated().with_controller(Plain(), {"kp": 1, "ki": 0.1})
    costs = [each.cost(each.plant(gain=2.1), each.baseline) for each in (problem, same)]
    assert_allclose(*costs, rtol=1e-12)


def test_a_sampler_that_was_replaced_stays_the_fleets():
    problem, plant = stated(), stated().plant(gain=7.0)
    problem.sample_plant = lambda key: plant
    own = problem.with_controller(Plain(), {"kp": 1, "ki": 0.1})
    assert own.sample_plant(jax.random.key(0)).parameters["gain"] == 7
    with pytest.raises(jt.InputError, match="baseline has no numbers"):
        problem.with_controller(Plain(), {})


def stepping(step):
    return type("Mine", (Controller,), {"init": lambda *_: jnp.zeros(1), "step": step})()


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (Plain, {}, "Give an instance"),
        (type("Mine", (Controller,), {"init": lambda *_: 0})(), {}, "Mine has no method step"),
        (object(), {}, "has no method init"),
        (stepping(lambda _, p, s, seen: (s, seen.y)), {}, "must return the next state and a Move"),
        (stepping(lambda _, p, s, seen: (s, Move(jnp.ones(3)))), {}, r"Move.u .* shape \(3,\)"),
        (stepping(lambda _, p, s, seen: (s[0], Move(s))), {}, r"state from init, .* shape \(\)"),
        (Plain(), {"sample": lambda key: {"kp": 1.0}}, "the baseline's form"),
        (Plain(), {"bounds": ({"kp": 0}, {"kp": 1})}, "bounds must be the least and the most"),
        (Plain(), {"bounds": (1, {"kp": 2, "ki": 0.5})}, r"bounds\['ki'\] must be finite"),
    ],
)
def test_a_mistake_is_named_at_once(controller, options, message):
    with pytest.raises(jt.InputError, match=message):
        stated().with_controller(controller, {"kp": 1.0, "ki": 0.1}, **options)
