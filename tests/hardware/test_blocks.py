"""Actuators and sensors, against loops written by hand."""

from functools import cache, partial

import control as ct
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune import loop
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError
from jaxtune.mpc import MPCProblem
from jaxtune.pid import PIDGains, PIDProblem
from tests.hardware.reference import closed_loop

pytestmark = pytest.mark.usefixtures("x64")

A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.1, 0.0], [0.05, 0.2]])
U_TRIM = np.array([1.0, 0.5])
X_TRIM = np.linalg.solve(np.eye(2) - A, B @ U_TRIM)
DT, STEPS = 0.5, 40
ACTUATOR = {"delay": 2.3, "deadband": 0.2, "backlash": 0.15, "stiction": 0.1, "gain": 1.2}
ACTUATOR |= {"offset": 0.05, "resolution": 0.013}
SENSOR = {"delay": 1.6, "gain": 0.9, "offset": -0.1, "resolution": 0.017}
NEUTRAL = dict.fromkeys(ACTUATOR, 0.0) | {"gain": 1.0}


@cache
def problem_of(kind):
    """Each size is a parameter, so that one compiled loop serves every case."""
    sizes = {f"a_{key}": value for key, value in ACTUATOR.items()}
    sizes |= {f"s_{key}": value for key, value in SENSOR.items()}
    parameters = {name: {"min": min(0, size), "max": max(0, size)} for name, size in sizes.items()}
    shared = {
        "parameters": parameters
        | {"a_gain": {"min": 1, "max": 1.2}, "s_gain": {"min": 0.9, "max": 1}},
        "actuator": [{"input": 0} | {k: f"a_{k}" for k in ACTUATOR} | {"delay": f"a_delay * {DT}"}],
        "sensor": [{"output": 0} | {k: f"s_{k}" for k in SENSOR} | {"delay": f"s_delay * {DT}"}],
        "x_trim": X_TRIM,
        "u_trim": U_TRIM,
        "u0": U_TRIM + 0.3,
        "dt": DT,
        "steps": STEPS,
        "u_min": -1,
        "u_max": 3,
    }
    if kind == "regulator":
        return MPCProblem(A, B, x0=X_TRIM + 2, horizon=5, **shared)
    shared |= {"reference": [[0, *(X_TRIM + 1)]], "noise": 0.01}
    return MPCProblem(A, B, form=kind, horizon=5, baseline={"move": 1}, **shared)


def assert_as_by_hand(kind, actuator, sensor):
    problem, x0 = problem_of(kind), X_TRIM + 2 * (kind == "regulator")
    sizes = {f"a_{key}": (NEUTRAL | actuator)[key] for key in ACTUATOR}
    sizes |= {f"s_{key}": (NEUTRAL | sensor)[key] for key in SENSOR}
    plant, noise = problem.plant(**sizes), np.zeros((STEPS, 2))
    running, last = problem.controller(problem.baseline), [U_TRIM + 0.3]

    def control(y):
        last.append(running(y, last[-1]) if kind == "regulator" else running(y, X_TRIM + 1))
        return last[-1]

    x, u, *_ = closed_loop(A, B, control, actuator, sensor, x0, last[0], noise, (X_TRIM, U_TRIM))
    run = problem.simulate(plant, problem.baseline)
    assert_allclose(run.x, x, atol=1e-7)
    assert_allclose(run.u, u, atol=1e-7)
    return x


@pytest.mark.parametrize("side", ["actuator", "sensor"])
def test_each_key_alone_is_as_written_by_hand_and_changes_the_run(side):
    bare = assert_as_by_hand("tracking", {}, {})
    for key, size in (ACTUATOR if side == "actuator" else SENSOR).items():
        x = assert_as_by_hand("tracking", **{"actuator": {}, "sensor": {}} | {side: {key: size}})
        assert np.abs(x - bare).max() > 1e-4, key


@pytest.mark.parametrize("kind", ["tracking", "regulator", "nonlinear"])
def test_all_keys_act_in_their_order_under_each_controller(kind):
    assert_as_by_hand(kind, ACTUATOR, SENSOR)


def chains(actuator, sensor, trims):
    a, s = actuator, sensor
    first = [loop.Delay(a["delay"], 4), loop.DeadBand(a["deadband"], trims[1][0])]
    first += [loop.Backlash(a["backlash"]), loop.Stiction(a["stiction"])]
    first += [loop.Gain(a["gain"], trims[1][0]), loop.Offset(a["offset"])]
    second = [
        loop.Delay(s["delay"], 4),
        loop.Gain(s["gain"], trims[0][0]),
        loop.Offset(s["offset"]),
    ]
    return {
        "actuators": {0: [*first, loop.Quantiser(a["resolution"])]},
        "sensors": {0: [*second, loop.Quantiser(s["resolution"])]},
    }


class Proportional(loop.Controller):
    def init(self, gain, start):
        return start.u

    def step(self, gain, state, seen):
        return state, loop.Move(U_TRIM + gain * (X_TRIM - seen.y))


def test_random_blocks_with_noise_in_the_public_loop():
    @jax.jit
    def run(A, actuator, sensor, noise):
        plant = loop.LinearPlant(A, B, x_trim=X_TRIM, u_trim=U_TRIM)
        scenario = loop.Scenario(STEPS, X_TRIM + 1, noise=noise)
        blocks = chains(actuator, sensor, (X_TRIM, U_TRIM))
        return loop.simulate(plant, Proportional(), 0.8, scenario, **blocks)

    for rng in map(np.random.default_rng, range(12)):
        sizes = [
            {k: v * rng.uniform(0, 1.5) for k, v in each.items()} for each in (ACTUATOR, SENSOR)
        ]
        own, noise = A + 0.05 * rng.normal(size=(2, 2)), 0.02 * rng.normal(size=(STEPS, 2))
        x, u, *_ = closed_loop(
            own,
            B,
            lambda y: U_TRIM + 0.8 * (X_TRIM - y),
            *sizes,
            X_TRIM + 1,
            U_TRIM,
            noise,
            (X_TRIM, U_TRIM),
        )
        found = run(own, *sizes, noise)
        assert_allclose(np.hstack([found.x, found.u]), np.hstack([x, u]), atol=1e-10)


@pytest.mark.slow
def test_the_slope_by_a_delay_is_that_of_finite_differences():
    mpc, plant = loop.Regulator(A, B, horizon=4, u_min=-1, u_max=1), loop.LinearPlant(A, B)

    @jax.jit
    def cost(samples):
        weights, scenario = jt.mpc.Weights(np.eye(2), 0.1 * np.eye(2)), loop.Scenario(15, [3, -2])
        blocks = {0: loop.Delay(samples, longest=3)}
        return jnp.sum(loop.simulate(plant, mpc, weights, scenario, actuators=blocks).x ** 2)

    assert_allclose(jax.grad(cost)(1.4), (cost(1.4001) - cost(1.3999)) / 2e-4, rtol=1e-6)
    assert np.isnan([cost(3.5), cost(-0.5)]).all()


class Lag(loop.Block):
    pole: float

    def init(self, signal):
        return signal

    def step(self, state, signal):
        state = self.pole * state + (1 - self.pole) * signal
        return state, state


PLANTS = {
    "matrices": {"A": [[-0.2]], "B": [[0.4]], "continuous": True},
    "transfer function": {"G": "2 / (5 * s + 1)"},
    "equations": {"states": ["x"], "inputs": ["u"], "dxdt": ["0.4 * u - 0.2 * x"]},
}
under_pi = partial(PIDProblem, dt=DT, steps=60, reference=[[0, 1]], baseline={"kp": 0.6, "ti": 5})


@pytest.mark.parametrize("written", PLANTS)
def test_the_linear_loop_keeps_gain_delay_and_a_users_dynamics(written):
    blocks = {
        "actuator": [
            {"input": 0, "delay": 2.3 * DT, "gain": 1.2, "deadband": 0.1, "block": Lag(0.4)}
        ],
        "sensor": [{"output": 0, "delay": DT, "gain": 0.9, "resolution": 0.01}],
    }
    problem, z = under_pi(**PLANTS[written], **blocks), ct.tf([1, 0], [1], DT)
    L = ct.c2d(ct.tf(2, [5, 1]), DT) * 0.6 * (1 + DT / 5 / (z - 1))
    L *= 1.2 * 0.9 * (0.7 + 0.3 / z) / z**3 * 0.6 * z / (z - 0.4)
    S = 1 / (1 + L(np.exp(1j * np.linspace(1e-4, np.pi, 50_000))))
    found = problem.margins(problem.nominal_plant, problem.baseline)
    assert found.disk_margin == pytest.approx(1 / np.abs(S - 0.5).max(), rel=1e-4)
    assert found.spectral_radius == pytest.approx(np.abs(ct.feedback(L).poles()).max(), rel=1e-6)


def test_a_block_on_one_of_several_dead_times_is_a_longer_dead_time():
    def column(extra, gain, **blocks):
        G = [
            [f"{gain}*12.8*exp(-{1 + extra}*s)/(16.7*s+1)", "-18.9*exp(-3.2*s)/(21*s+1)"],
            [f"{gain}*6.6*exp(-{7.3 + extra}*s)", "-19.4*exp(-3*s)/(14.4*s+1)"],
        ]
        gains = {"kp": [0.02, -0.03], "ti": [20, 25]}
        problem = PIDProblem(G=G, dt=1, steps=9, loops=[[0, 0], [1, 1]], baseline=gains, **blocks)
        return problem.margins(problem.nominal_plant, problem.baseline)

    found = column(0, 1, actuator=[{"input": 0, "delay": 2, "gain": 1.1}])
    assert 0 < found.disk_margin < 2
    assert_allclose(found, column(2, 1.1), rtol=1e-5)


class Tank:
    def reset(self, parameters):
        self.x = 0.0
        return [self.x]

    def step(self, u, d):
        self.x = np.exp(-0.1) * self.x + 2 * (1 - np.exp(-0.1)) * u[0]
        return [self.x]


def test_a_plant_outside_jax_gets_the_same_blocks():
    stated = PLANTS["matrices"] | {"parameters": {"w": {"min": 0, "max": 0.2}}}
    stated |= {"actuator": {"input": 0, "backlash": "w", "delay": 0.7}}
    stated |= {"sensor": {"output": 0, "delay": 0.6, "resolution": 0.013}}
    inside, outside = under_pi(**stated), under_pi(**stated, plant=Tank())
    runs = [each.simulate(each.plant(w=0.15), PIDGains(0.6, 5)) for each in (inside, outside)]
    assert_allclose(runs[0].u, runs[1].u, atol=1e-9)
    assert np.abs(runs[0].u - inside.simulate(inside.plant(w=0), PIDGains(0.6, 5)).u).max() > 0.01


def test_the_search_does_not_follow_gradients_through_stiction():
    smooth = under_pi(**PLANTS["matrices"], actuator={"input": 0, "delay": 1, "gain": 1.1})
    rough = smooth.replace(actuator={"input": 0, "stiction": 0.1})
    assert [Runner(each).is_differentiable(each.baseline) for each in (smooth, rough)] == [1, 0]
    with pytest.raises(InputError, match="mislead"):
        jt.refine(rough, rough.baseline)


def test_expressions_round_and_a_parameter_may_still_have_that_name():
    parameters = {"a": 2.6, "b": "round(a) + floor(a)"}
    model = MPCProblem([[0.5]], [["b"]], steps=3, parameters=parameters).model
    other = MPCProblem([[0.5]], [["2 * floor"]], steps=3, parameters={"floor": 1.5}).model
    assert (model.B.item(), other.B.item()) == (5, 3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"actuator": {"input": 0, "deadband": -1}},
            r"actuator\[0\].deadband is -1, and cannot be",
        ),
        ({"actuator": {"input": 0, "backlash": "w"}}, "backlash is -.* on some plants"),
        ({"actuator": {"input": "valve"}}, r"actuator\[0\].input: no one signal is named 'valve'"),
        ({"actuator": {"gain": 2}}, "must name one signal, as in input = 0"),
        ({"actuator": {"input": 0, "dead_band": 1}}, "Did you mean 'deadband'"),
        ({"actuator": [{"input": 0}, {"input": 0}]}, "same signal"),
        ({"actuator": {"input": 0, "delay": 1e5}}, "the limit is 5,000"),
        ({"actuator": {"input": 0, "gain": [1, 2]}}, "one finite number"),
        ({"actuator": {"input": 0, "block": Lag}}, "instance of jaxtune.loop.Block"),
        ({"sensor": {"output": 0, "stiction": 1}}, "Only an actuator has it"),
        ({"sensor": {"output": 1, "delay": 1}}, "does not measure"),
        ({"sensor": 3}, "list of tables"),
    ],
)
def test_bad_tables_are_refused(keys, message):
    parameters = {"w": {"value": 0.1, "std": 0.1}}
    with pytest.raises(InputError, match=message):
        under_pi(A=A, B=B[:, :1], measured_outputs=[0], parameters=parameters, **keys)
