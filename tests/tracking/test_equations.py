"""Differential equations: their trim, their slopes there, and plants that stick."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import definition_of, form_of
from tests.tracking.cases import tracking

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
TEST = {"horizon": 20, "control_horizon": 4, "steps": 60}


def equations(dxdt, states="x", inputs="u", **keywords):
    return tracking(dxdt=dxdt, states=states.split(), inputs=inputs.split(), **TEST | keywords)


def heater(**changes):
    keywords = {"x_trim": 20, "u_min": 0, "u_max": 100, "reference": [[0, 21]], "u_scale": 10}
    return equations("(20 - x + 0.6 * min(max(u, 0), 100)) / 50", **keywords | changes)


def drag():
    dxdt = [f"a{i} - 0.2 * v{i} - 0.3 * sqrt(vx**2 + vy**2) * v{i}" for i in "xy"]
    return equations(dxdt, "vx vy", "ax ay", dt=0.1, reference=[[0, 1, 0.5]])


def tank_in_deviations():
    return equations("(0.5233 + u - 0.37 * sqrt(2 + x)) / 3", reference=[[0, 0.2]])


def slide():
    keywords = {"u_min": -5, "u_max": 5, "offset_model": "input", "reference": [[0, 1]]}
    return equations(["v", "u - 2*v - 0.5*sign(v)"], "x v", outputs="x", dt=0.05, **keywords)


@slow
@pytest.mark.parametrize(
    ("make", "cost", "tolerance"),
    [
        (heater, 1.22924538, 1e-8),
        (drag, 1.74199556, 1e-8),
        (tank_in_deviations, 0.0410739256, 1e-9),
        (slide, 8.894546, 1e-5),
    ],
)
def test_awkward_equations_have_the_costs_of_an_independent_loop(make, cost, tolerance):
    problem = make()
    assert problem.cost(problem.plant(), problem.baseline) == pytest.approx(cost, abs=tolerance)


@slow
def test_drag_at_rest_has_a_gradient():
    problem = drag()

    def cost(move):
        return problem.cost(problem.plant(), problem.baseline._replace(move=move))

    assert jax.grad(cost)(0.01) == pytest.approx(
        float(cost(0.0101) - cost(0.0099)) / 2e-4, rel=1e-3
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_equations_in_deviations_have_their_known_trim_and_slopes(seed):
    # dx/dt = A g(x) + B k(u) + c. Each g is curved and each k has a kink, with known slopes.
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2)) - 3 * np.eye(2) * rng.choice([1, -0.5])
    B, level = rng.normal(size=(2, 2)), 10 ** rng.uniform(0, 5, 2)
    trim, side = rng.normal(size=2) * 10.0 ** rng.choice([-14, -7, -3]), rng.choice([-1, 1], 2)
    g = [f"2 * sqrt({level[j]} * ({level[j]} + x{j}))" for j in range(2)]
    kinked = {
        1: ["max(u{0}, 0)", "abs(u{0})", "u{0} + u{0}^1.5"],
        -1: ["min(u{0}, 0)", "-abs(u{0})"],
    }
    k = [str(rng.choice(kinked[side[j]])).format(j) for j in range(2)]
    c = -A @ (2 * np.sqrt(level * (level + trim)))
    dxdt = [
        " + ".join([*(f"{A[i, j]} * {g[j]} + {B[i, j]} * ({k[j]})" for j in range(2)), f"{c[i]}"])
        for i in range(2)
    ]
    bounds = {"u_min": np.where(side > 0, 0, -1), "u_max": np.where(side > 0, 1, 0)}
    d = definition_of(equations(dxdt, "x0 x1", "u0 u1", dt=0.1, **bounds))
    assert_allclose(d.trim.x, trim, atol=1e-9)
    held = expm(0.1 * np.block([[A * np.sqrt(level / (level + trim)), B], [np.zeros((2, 4))]]))
    assert_allclose(np.hstack([d.linear.A, d.linear.B]), held[:2], atol=1e-7)


def test_a_bound_on_an_output_settles_a_kink_in_its_state():
    problem = equations("u - x - 3 * max(x, 0)", y_min=0)
    assert definition_of(problem).linear.A.item() == pytest.approx(np.exp(-4))


def test_a_kink_that_no_bound_settles_is_warned_of():
    with pytest.warns(jt.JaxtuneWarning, match="kink in 'u'"):
        problem = heater(u_min=-1)
    assert definition_of(problem).linear.B.item() == pytest.approx(0.3 * -np.expm1(-1 / 50))


def test_a_function_whose_derivative_is_nan_at_rest_gets_its_limit():
    problem = equations(lambda x, u, d, p: u - x - jax.numpy.linalg.norm(x) * x, "a b", "f g")
    assert_allclose(definition_of(problem).linear.A, np.exp(-1) * np.eye(2), atol=1e-12)


def open_loop(problem, x0, u, steps):
    plant = form_of(problem).kernel.fleet.family.plant({}, None)
    advance = jax.jit(lambda x: plant.step(x, np.array(u), np.zeros(0), 0, 0))
    states = [np.array(x0)]
    for _ in range(steps):
        states.append(advance(states[-1]))
    return np.array(states)


@slow
@pytest.mark.parametrize("outflow", ["sqrt(h)", "sqrt(max(h, 0))", "sign(h) * sqrt(abs(h))"])
@pytest.mark.parametrize("inflow", [0.0, 1e-5])
def test_a_tank_runs_empty_into_the_next(outflow, inflow):
    dxdt = [f"u - 0.5 * {outflow}", f"0.5 * {outflow} - 0.1 * g"]
    problem = equations(dxdt, "h g", x_trim=[1, 5], u_trim=0.5)
    h, g = open_loop(problem, [1.0, 0.0], [inflow], 8).T
    time = np.arange(9)
    assert_allclose(h, np.maximum(1 - time / 4, 0) ** 2, atol=1e-4)
    fine = np.linspace(0, 4, 4001)
    arrived = np.trapezoid(0.5 * (1 - fine / 4) * np.exp(-0.1 * (8 - fine)), fine)
    assert g[-1] == pytest.approx(arrived, abs=1e-4)


@slow
def test_a_clutch_locks_and_keeps_the_momentum():
    dxdt = ["u - 40 * sign(a - b) - 0.1 * a", "(40 * sign(a - b) - 0.3 * b) / 3", "a - b"]
    problem = equations(dxdt, "a b slip", dt=0.01, offset_model="none", outputs=["a", "slip"])
    a, b, slip = open_loop(problem, [1.0, 0.0, 0.0], [0.0], 10)[-1]
    assert (a, b) == pytest.approx([0.25 * np.exp(-0.01)] * 2, abs=3e-4)
    assert slip == pytest.approx(0.5 / (160 / 3), rel=5e-3)


@slow
@pytest.mark.parametrize(
    ("dxdt", "u"), [("u - 0.5 * sqrt(x)", -0.3), ("u - 0.5 * x - 1e7 * max(x - 2, 0)", 9.0e7)]
)
def test_a_plant_that_leaves_its_domain_or_turns_stiff_still_fails(dxdt, u):
    assert np.isnan(open_loop(equations(dxdt, x_trim=1, u_trim=0.5), [1.0], [u], 8)[-1])
