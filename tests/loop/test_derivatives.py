"""Runs and their derivatives by every kind of argument, beside finite differences of DAQP loops."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxtune as jt
from jaxtune import loop
from tests.loop.reference import tracking_run
from tests.mpc import reference

pytestmark = pytest.mark.usefixtures("x64")
STEPS, HORIZON = 12, 4


def random_loop(seed, form):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    shared = {"A": A, "B": rng.normal(size=(3, 2)), "plant_A": A + 0.02 * rng.normal(size=(3, 3))}
    shared |= {"x0": 2 * rng.normal(size=3), "u_max": 0.3}
    if form == "regulator":
        own = {"Q": rng.uniform(0.5, 2, 3), "R": rng.uniform(0.05, 0.2, 2), "slew": 0.25}
    else:
        own = {"C": rng.normal(size=(2, 3)), "reference": 0.5 * rng.normal(size=(STEPS, 2))}
        own |= {"output": rng.uniform(0.5, 2, 2), "move": 0.1, "process": 0.7, "drift": 0.2}
        own |= {"y_max": 0.2, "slack_weight": 50.0}
    return jax.tree.map(np.asarray, shared | own)


def parts(p):
    bounds = {"horizon": HORIZON, "u_min": -p["u_max"], "u_max": p["u_max"]}
    plant = loop.LinearPlant(p["plant_A"], p["B"], p.get("C"))
    if "Q" in p:
        weights = jt.mpc.Weights(jnp.diag(p["Q"]), jnp.diag(p["R"]))
        return plant, loop.Regulator(p["A"], p["B"], slew=p["slew"], **bounds), weights
    soft = {"y_max": [p["y_max"], np.inf], "slack_weight": p["slack_weight"]}
    weights = jt.mpc.TrackingWeights(p["output"], p["move"], 0.0, p["process"], p["drift"])
    return plant, loop.LinearMPC(p["A"], p["B"], p["C"], **soft, **bounds), weights


def by_simulate(p):
    run = loop.simulate(*parts(p), loop.Scenario(STEPS, p["x0"], reference=p.get("reference")))
    return run.y, run.u


def by_own_scan(p):
    _, mpc, weights = parts(p)
    prepared, C, u0 = mpc.prepare(weights), p.get("C", jnp.eye(3)), jnp.zeros(2)

    def step(carry, reference):
        x, state, u = carry
        state, move = mpc.step(prepared, state, loop.Observation(C @ x, u, reference))
        return (p["plant_A"] @ x + p["B"] @ move.u, state, move.u), (C @ x, move.u)

    first = p["x0"], mpc.init(prepared, loop.Start(C @ p["x0"], u0)), u0
    return lax.scan(step, first, p.get("reference"), STEPS)[1]


def by_daqp(p):
    if "Q" not in p:
        return tuple(tracking_run(p, HORIZON))
    spec = {key: p[key] for key in ("A", "B", "x0", "u_max", "slew")}
    spec |= {"u_min": -p["u_max"], "horizon": HORIZON, "steps": STEPS}
    run = reference.simulate(spec, (p["plant_A"], p["B"]), (np.diag(p["Q"]), np.diag(p["R"])))
    return run.x, run.u


def cost(y, u):
    return (y**2).sum() + (u**3).sum()


def slope_along(function, p, key, direction, step=1e-6):
    ends = (function(p | {key: p[key] + side * step * direction}) for side in (1, -1))
    return np.subtract(*ends) / (2 * step)


@cache
def gradient_of(run):
    return jax.jit(jax.grad(lambda p: (cost(*(found := run(p))), found), has_aux=True))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("form", "run"),
    [
        ("regulator", by_own_scan),
        pytest.param("tracking", by_simulate, marks=pytest.mark.slow),
    ],
)
def test_a_gradient_by_weights_model_bounds_references_and_states(form, run, seed):
    p, rng = random_loop(seed, form), np.random.default_rng(seed)
    gradient, (y, u) = gradient_of(run)(p)
    assert_allclose(np.hstack([y, u]), np.hstack(by_daqp(p)), atol=1e-8)
    on_bounds = [np.abs(u) - p["u_max"], np.abs(np.diff(u, axis=0, prepend=0)) - p.get("slew", -1)]
    assert 0 < np.mean(np.abs(on_bounds) < 1e-12) < 0.5
    for key, value in p.items():
        direction = rng.normal(size=value.shape)
        expected = slope_along(lambda p: cost(*by_daqp(p)), p, key, direction)
        assert np.sum(gradient[key] * direction) == pytest.approx(expected, rel=1e-5, abs=1e-6), key


@pytest.mark.slow
def test_forward_derivatives_of_a_users_scan_under_vmap_over_whole_controllers():
    each = [random_loop(seed, "tracking") for seed in range(3)]
    rng = np.random.default_rng(0)
    along = jax.tree.map(lambda value: rng.normal(size=value.shape), each[0])
    batch = jax.tree.map(lambda *values: np.stack(values), *each)
    (_, u), (_, du) = jax.jit(jax.vmap(lambda p: jax.jvp(by_own_scan, (p,), (along,))))(batch)
    for lane, p in enumerate(each):
        assert_allclose(u[lane], by_daqp(p)[1], atol=1e-8)
        slopes = (slope_along(lambda p: by_daqp(p)[1], p, key, along[key]) for key in p)
        assert_allclose(du[lane], sum(slopes), atol=1e-5)


@pytest.mark.slow
def test_a_traced_model_gives_the_controller_of_a_known_one_with_every_option():
    """With dead time, a spare input, preview, a steady target and the infinite-horizon cost."""
    A = np.array([[0.8, 0.5, 0], [0, 0, 1], [0, 0, 0.3]])
    model = {"A": A, "B": np.array([[0, 0], [0, 0], [1, 0.5]]), "Bd": np.array([[0.2], [0], [0]])}
    model |= {"C": np.eye(1, 3), "u_trim": np.array([0.1, 0]), "u_scale": np.array([1, 2.0])}
    options = {"horizon": 6, "control_horizon": [1, 2], "terminal": "lqr", "u_target": "steady"}
    options |= {"preview": ["reference", "disturbance"], "measured_disturbances": [0]}
    options |= {"y_max": 0.9, "slack_weight": 100, "E": [[1, 1]], "h": [0.7]}
    weights = jt.mpc.TrackingWeights(1.0, 0.1, 0.05)
    seen = loop.Observation([1.2], [0.1, 0], preview=np.linspace(0, 1, 6), disturbance=0.4)

    def first_input(model):
        mpc = loop.LinearMPC(**model, **options)
        state = mpc.init(prepared := mpc.prepare(weights), loop.Start(seen.y, seen.last_u))
        return mpc.step(prepared, state, seen)[1].u

    rng = np.random.default_rng(1)
    along = jax.tree.map(lambda value: rng.normal(size=value.shape) * (value != 0), model)
    u, du = jax.jit(lambda model: jax.jvp(first_input, (model,), (along,)))(model)
    assert_allclose(u, first_input(model), atol=1e-9)
    expected = sum(slope_along(first_input, model, key, along[key]) for key in model)
    assert np.abs(expected).min() > 1e-3
    assert_allclose(du, expected, rtol=1e-5)


def test_pid_on_equations_that_close_over_tracers():
    def simulated(p):
        plant = loop.ODEPlant(lambda x, u, d: u + d - p["drain"] * x**2, p["dt"])
        scenario = loop.Scenario(STEPS, p["x0"], reference=1.0, disturbance=0.1)
        pid = loop.PID(p["dt"], u_max=p["u_max"])
        return loop.simulate(plant, pid, jt.pid.PIDGains(p["kp"], p["ti"]), scenario).y.sum()

    def by_scipy(p):
        x, integral, total, share = p["x0"], 0.0, 0.0, p["dt"] / p["ti"]
        for _ in range(STEPS):
            u = min(v := p["kp"] * (1 - x) + integral, p["u_max"])
            integral, total = integral + share * (p["kp"] * (1 - x) + u - v), total + x
            rate = lambda _, x, u=u: u + 0.1 - p["drain"] * x**2  # noqa: E731
            x = solve_ivp(rate, (0, p["dt"]), [x], "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]
        return total

    p = {"drain": 0.5, "dt": 0.4, "x0": 0.2, "u_max": 0.8, "kp": 2.0, "ti": 1.5}
    value, gradient = jax.jit(jax.value_and_grad(simulated))(p)
    assert value == pytest.approx(by_scipy(p), rel=1e-8)
    for key in p:
        assert gradient[key] == pytest.approx(slope_along(by_scipy, p, key, 1.0), rel=1e-5), key
