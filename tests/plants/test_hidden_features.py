"""What a tangent or a long step would miss: dead bands, quantisers, short zones and humps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxtune as jt
from jaxtune.pid import PIDGains, PIDProblem
from jaxtune.plants.flat_zones import through_flat_zones
from jaxtune.report import verdict

pytestmark = pytest.mark.usefixtures("x64")


def band(x, width):
    return jnp.maximum(x - width, 0) + jnp.minimum(x + width, 0)


@jax.jit
def slopes_of_a_chain(width, step, point):
    """Backlash, a cart with end stops and a weir, and a quantised sensor; and a cosine."""

    def equations(point):
        valve, speed, place, height, u = point
        stops, weir = 50 * band(place, 30), jnp.maximum(speed - 40, 0)
        rates = band(u - valve, width), 2 * valve - stops - weir, speed, jnp.cos(place) - 1
        return jnp.stack([*rates, step * jnp.round(3 * place / step), height])

    return through_flat_zones(equations, point, jax.jacfwd(equations)(point), 4)


@given(st.floats(-4, 0.5), st.floats(-4, 1), st.floats(-0.99, 0.99))
def test_a_flat_zone_that_cuts_the_path_is_bridged_and_no_other(log_width, log_step, offset):
    width = 10**log_width
    found = slopes_of_a_chain(width, 10**log_step, np.array([1, 0, 0, 0, 1 + offset * width]))
    expected = np.zeros((6, 5))
    expected[[0, 0, 1, 2, 4, 5], [0, 4, 0, 1, 2, 3]] = -1, 1, 2, 1, 3, 1
    assert_allclose(found, expected, rtol=0.04, atol=1e-12)


def heater(**plant):
    return PIDProblem(
        G="0.6 / ((150 * s + 1) * (45 * s + 1))",
        dt=4,
        plant={"states": ["H", "T"], "inputs": ["Q"], "outputs": ["T"]}
        | {"dxdt": ["(0.6 * Q - H) / 150", "(H - T) / 45"]}
        | plant,
        steps=20,
        spec={"measure": "phase_margin", "limit": 40},
    )


def test_a_quantiser_does_not_hide_an_unstable_loop():
    problem = heater(outputs=["T - 0.32 / pi * atan(tan(pi * T / 0.32))"])
    found = problem.margins(problem.nominal_plant, PIDGains(300, 140))
    assert (found.spectral_radius, found.phase_margin) == (pytest.approx(1.056, abs=0.004), 0)


def test_a_loop_that_is_open_passes_no_margin():
    problem = heater(outputs=["T^3"])
    found = jt.certify(problem, problem.baseline, plants=2)
    assert (found.passed, found.unstable) == (0, 0)
    assert "linear loop is open on 2 plants" in " ".join(jt.report.claims.caveats(found))
    assert "peak sensitivity" not in str(found)


@pytest.mark.slow
def test_backlash_has_the_margins_of_the_loop_without_it_and_is_seen_to_hunt():
    valve = {"states": ["level", "valve"], "inputs": ["u"], "disturbances": ["outflow"]}
    model = PIDProblem(
        **valve,
        dxdt=["0.1 * (valve - outflow)", "u - valve"],
        outputs=["level"],
        parameters={"band": {"min": 1, "max": 3}, "spare": "band"},
        disturbance=[[0, "10 + 0 * band"]],
        dt=0.5,
        steps=120,
        baseline={"kp": 3, "ti": 10},
    )
    backlash = "max(u - valve - band, 0) + min(u - valve + band, 0)"
    problem = model.replace(plant={"dxdt": ["0.1 * (valve - outflow)", backlash]})
    expected = model.margins(model.nominal_plant, model.baseline)
    found = jt.certify(problem, model.baseline, 1e9, plants=100)
    assert_allclose(found.margins["phase_margin"], expected.phase_margin, rtol=0.01)
    outcome = verdict.of_certificate(found, 0.05)
    assert (outcome.has_caveats, "HUNTS: level still swings" in outcome.detail) == (True, True)
    assert jt.certify(problem, PIDGains(3, 0), 1e9, plants=100).hunting is None


@pytest.mark.slow
def test_a_users_step_function_is_bridged_too():
    def problem(limited):
        def step(gain, x, u, mode):
            return 1.05 * x + gain * limited(u)

        hooks = {"plant_step": step, "nominal_plant": 1.0, "sample_plant": jax.random.uniform}
        return jt.mpc.MPCProblem(1.05, 1, x0=1, steps=3, **hooks)

    exact, coarse = problem(lambda u: u), problem(lambda u: 0.01 * jnp.round(100 * u))
    found = [each.margins(0.7, exact.baseline).disk_margin for each in (exact, coarse)]
    assert found[1] == pytest.approx(found[0], rel=0.03)


def cart(force, **plant):
    equations = {"states": ["p", "v", "z"], "inputs": ["u"], "outputs": ["z"], **plant}
    equations["dxdt"] = ["v", force, "(u - z) / 5"]
    return PIDProblem(G="1 / (5 * s + 1)", dt=1, plant=equations, steps=4, x0=[0, 10, 0])


def test_a_short_zone_is_not_stepped_over():
    problem = cart("-2.5 * (1 + sign(p - 14)) * (1 - sign(p - 17))")
    run = jax.jit(problem.simulate)(problem.nominal_plant, problem.baseline)
    assert run.x[-1, 1] == pytest.approx(np.sqrt(10**2 - 2 * 10 * 3), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "plant"), [(0.2, {}), (0.002, {"max_step": 2e-4})])
def test_a_smooth_hump_is_found_or_max_step_finds_it(width, plant):
    problem = cart(f"-{5 / width} * exp(-((p - 15.5) / {width})^2)", **plant)

    def rates(_, x):
        return x[1], -5 / width * np.exp(-(((x[0] - 15.5) / width) ** 2))

    exact = solve_ivp(rates, (0, 3), [0, 10], max_step=width / 10, rtol=1e-9).y[1, -1]
    assert exact < 9.1
    run = problem.simulate(problem.nominal_plant, problem.baseline)
    assert run.x[-1, 1] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("power", [0.1, 0.25, 0.5, 1])
def test_the_slope_at_rest_of_a_power_law_is_exact(power):
    equations = {"states": ["T"], "inputs": ["u"], "dt": 1, "steps": 5}
    problem = jt.mpc.MPCProblem(
        dxdt=[f"(u - 0.4 * T - 0.6 * T * abs(T)**{power}) / 20"], **equations
    )
    assert problem.model.A.item() == pytest.approx(np.exp(-0.02), rel=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_step": 0}, r"plant\.max_step must be above 0"),
        ({"max_step": 1e-9}, r"plant\.max_step .* steps a sample"),
    ],
)
def test_a_bad_max_step_is_refused(changes, message):
    with pytest.raises(jt.InputError, match=message):
        heater(**changes)


def test_a_dead_time_that_could_be_endless_is_refused():
    delay = {"d": {"value": 2, "min": 1, "max": 1e7}}
    with pytest.raises(jt.InputError, match="delay can be 10,000,000 samples"):
        PIDProblem(G="exp(-d * s) / (20 * s + 1)", parameters=delay, dt=1, steps=9)


def test_a_time_constant_that_can_be_negative_gets_a_warning():
    lag = {"tau": {"value": 5, "relative": 0.53}, "offset": {"value": 0.1, "std": 1}}
    with pytest.warns(
        jt.JaxtuneWarning, match=r"tau is normal, so it is negative on 3\.0%"
    ) as seen:
        PIDProblem(G="(1 + 0 * offset) / (tau * s + 1)", parameters=lag, dt=1, steps=9)
    assert len(seen) == 1
