"""The public parts, as a researcher puts them together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxtune as jt
from jaxtune import loop
from tests.mpc import reference

pytestmark = pytest.mark.usefixtures("x64")
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]])
CART = {"horizon": 5, "u_min": -1, "u_max": 1}
WEIGHTS = jt.mpc.Weights(np.eye(2), 0.1 * np.eye(1))
STARTS = np.array([[3.0, 0], [0.01, 0], [np.nan, 0], [-2, 1], [3.1, 0]])


def own_scan(x0):
    mpc, u0 = loop.Regulator(A, B, **CART), jnp.zeros(1)
    prepared = mpc.prepare(WEIGHTS)

    def step(carry, _):
        x, state, u = carry
        state, move = mpc.step(prepared, state, loop.Observation(y=x, last_u=u))
        return (A @ x + B @ move.u, state, move.u), move

    return lax.scan(step, (x0, mpc.init(prepared, loop.Start(y=x0, u=u0)), u0), length=30)[1]


def test_vmap_over_a_scan_matches_daqp_and_a_bad_lane_spoils_no_other():
    moves = jax.jit(jax.vmap(own_scan))(STARTS)
    for lane in (0, 1, 3, 4):
        expected = reference.simulate(
            CART | {"A": A, "B": B, "steps": 30, "x0": STARTS[lane]}, (A, B), WEIGHTS
        )
        assert_allclose(moves.u[lane], expected.u, atol=1e-9)
    assert moves.constrained[:, 0].tolist() == [True, False, False, True, True]
    assert moves.status[:, 0].tolist() == [0, 0, loop.StepStatus.BAD_MEASUREMENT, 0, 0]


def test_a_jitted_step_may_be_prepared_anew_at_each_sample():
    mpc, (x, u) = loop.Regulator(A, B, **CART), (STARTS[0], np.zeros(1))
    step, state = jax.jit(mpc.step), mpc.init(None, loop.Start(x, u))
    for effort in (0.1, 0.1 + 1e-7, 3.0, 0.01):
        weights = WEIGHTS._replace(R=effort * np.eye(1))
        state, (u, _, constrained, _) = step(mpc.prepare(weights), state, loop.Observation(x, u))
        expected = reference.simulate(CART | {"A": A, "B": B, "steps": 1, "x0": x}, (A, B), weights)
        assert constrained
        assert_allclose(u, expected.u[0], atol=1e-10)
        x = A @ x + B @ u


def test_the_accelerators_path_lowers_for_cuda_with_no_callback():
    def both(starts):
        qps = jax.vmap(lambda f: jt.qp.solve(np.eye(2), f, np.eye(2), -1, 1).x)(starts)
        return qps, jax.vmap(own_scan)(starts).u

    text = jax.jit(both).trace(STARTS).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.slow
def test_the_lock_step_gives_the_same_inputs(lock_step):
    found = jax.jit(jax.vmap(own_scan))(STARTS[[0, 1, 3]]).u
    spec = CART | {"A": A, "B": B, "steps": 30, "x0": STARTS[3]}
    assert_allclose(found[2], reference.simulate(spec, (A, B), WEIGHTS).u, atol=1e-9)


def test_it_follows_the_callers_precision():
    with jax.enable_x64(False):
        scenario = loop.Scenario(steps=30, x0=STARTS[0])
        run = loop.simulate(loop.LinearPlant(A, B), loop.Regulator(A, B, **CART), WEIGHTS, scenario)
    expected = reference.simulate(
        CART | {"A": A, "B": B, "steps": 30, "x0": STARTS[0]}, (A, B), WEIGHTS
    )
    assert run.u.dtype == np.float32
    assert_allclose(run.u, expected.u, atol=1e-4)


def test_a_filter_predicts_through_a_missing_measurement_with_the_input_that_acted():
    mpc = loop.LinearMPC([[0.9]], [[0.5]], offset_model="none", horizon=3)
    prepared = mpc.prepare(jt.mpc.TrackingWeights(1.0, 0.1))
    state = mpc.init(prepared, loop.Start(0.0, 0.0, x0_estimate=np.array([2.0])))
    state, move = mpc.step(prepared, state, loop.Observation(np.nan, 0.0, missing=True))
    assert (move.status, state.z[0]) == (loop.StepStatus.BAD_MEASUREMENT, 2)
    assert move.u[0] < -0.1
    state, _ = mpc.step(prepared, state, loop.Observation(np.nan, last_u=0.4, missing=True))
    assert state.z[0] == pytest.approx(0.9 * 2 + 0.5 * 0.4)


def test_only_the_pid_loop_whose_measurement_is_missing_holds_its_input():
    pid = loop.PID(1.0, loops=[[0, 1], [1, 0]])
    prepared = pid.prepare(jt.pid.PIDGains(kp=[2.0, 3.0], ti=4.0))
    state = pid.init(prepared, loop.Start(np.zeros(2), u := np.array([0.5, 0.25])))
    seen = loop.Observation([np.nan, 0.0], u, reference=1.0, missing=np.array([True, False]))
    after, move = pid.step(prepared, state, seen)
    assert_array_equal(move.u, [0.5 + 3, 0.25])
    assert_array_equal(after.integral - state.integral, [0, 3 / 4])


def test_a_problems_policy_runs_as_the_problem_does():
    model = {"A": [[0.9]], "B": [[0.2]], "Bd": [[0.1]], "u_trim": 1.0, "x_trim": 5.0}
    tests = {"steps": 20, "reference": [[0, 6]], "disturbance": [[8, 1]], "u_max": 2}
    problem = jt.pid.PIDProblem(dt=1, baseline={"kp": 2, "ti": 4, "td": 0.5}, **model, **tests)
    scenario = loop.Scenario(20, reference=6, disturbance=(np.arange(20) >= 8) * 1.0)
    run = loop.simulate(loop.LinearPlant(**model), problem.policy, problem.baseline, scenario)
    assert isinstance(problem.policy, loop.PID)
    assert run.constrained.any()
    for found, expected in zip(
        run, problem.simulate(problem.plant(), problem.baseline), strict=True
    ):
        assert_allclose(found, expected, atol=1e-12)


class Delayed(loop.PlantInstance):
    def init(self, x0, disturbances):
        return x0

    def output(self, state, d, step):
        return loop.PlantSignals(state, state)

    def step(self, state, u, d, step, mode):
        return u + d


class FeedForward(loop.Controller):
    def init(self, gain, start):
        return 0

    def step(self, gain, count, seen):
        return count + 1, loop.Move(gain * count + seen.y - seen.disturbance, count == 2)


def test_a_users_plant_and_controller_get_the_noise_and_the_measured_disturbances():
    signals = {"disturbance": 7.0, "noise": [0.5, 0, 0, 0], "measured_disturbances": [0]}
    run = loop.simulate(Delayed(), FeedForward(), 1.0, loop.Scenario(4, 1.0, u0=0.0, **signals))
    assert run.y.ravel().tolist() == [1, 1.5, 2.5, 4.5]
    assert run.softened.tolist() == [False, False, True, False]


def simulated(controller=None, plant=None, **scenario):
    controller, plant = controller or loop.Regulator(A, B), plant or loop.LinearPlant(A, B)
    return loop.simulate(plant, controller, WEIGHTS, loop.Scenario(5, **scenario))


def stepped(prepare=True, **seen):
    mpc = loop.Regulator(A, B)
    prepared = jax.eval_shape(mpc.prepare, WEIGHTS)
    state = mpc.init(None, loop.Start(np.zeros(2), 0.0))
    jax.eval_shape(mpc.step, prepared if prepare else WEIGHTS, state, loop.Observation(**seen))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: loop.Regulator(A, B, u_min=1, u_max=-1), "^u_min and u_max are crossed"),
        (lambda: loop.Regulator(2 * np.eye(2), B), "^A and B cannot be stabilised"),
        (lambda: loop.Regulator(A, B, x_max=[1, 2, 3]), r"^x_max has shape \(3,\)"),
        (lambda: loop.LinearMPC(A, B, [[0, 1]]), "undetectable"),
        (lambda: loop.LinearMPC(A, B, preview="price"), "problem.policy"),
        (lambda: jax.jit(lambda B: loop.LinearMPC(A, B))(np.ones((3, 1))), r"^B has shape \(3, 1"),
        (lambda: loop.PID(0), "^dt must be above 0"),
        (lambda: loop.PID(1, loops=[[0, 0], [1, 0]]), "^loops uses a signal twice"),
        (lambda: loop.LinearPlant(A, B, [[1, 0, 0]]), "^C has shape"),
        (lambda: loop.Scenario(5, x0=[np.nan]), "^x0 holds NaN"),
        (lambda: simulated(x0=[1, 2, 3]), r"Scenario.x0 has shape \(3,\)"),
        (lambda: simulated(reference=1.0), "Scenario.reference has shape"),
        (lambda: simulated(noise=np.zeros((4, 2))), "each of the 5 steps"),
        (lambda: simulated(modes=1), "Scenario.modes holds 1"),
        (lambda: simulated(plant=jt.mpc.Plant(A, B)), "plant must be a jaxtune.loop.PlantInstance"),
        (lambda: simulated(loop.Regulator(A, np.eye(2))), "has 2 inputs, but the plant has 1"),
        (lambda: simulated(plant=loop.ODEPlant(lambda x, u, d: u, 0.1)), "x0 is missing"),
        (lambda: stepped(y=1.0, last_u=0.0), r"Observation.y has shape \(\)"),
        (lambda: stepped(prepare=False, y=np.ones(2), last_u=0.0), r"prepare\(weights\)"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(jt.InputError, match=message):
        mistake()
