"""PID loops, against the equations of the manual and python-control."""

import json

import control
import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.cli import main
from jaxtune.pid import PIDGains, PIDProblem
from tests.controllers import pid_reference

pytestmark = pytest.mark.usefixtures("x64")


def lag(**changes):
    keywords = {"G": "2 * exp(-4 * s) / (20 * s + 1)", "dt": 1, "steps": 60, "reference": [[0, 1]]}
    return PIDProblem(**keywords | changes)


@pytest.mark.parametrize("seed", range(4))
def test_random_loops_with_bounds_match_the_equations(seed):
    found = pid_reference.case(seed)
    run = found.problem.simulate(found.problem.nominal_plant, found.gains)
    assert_allclose(run.u, found.u, atol=1e-12)
    assert 0 < run.constrained.sum() < len(run.u)
    pid = found.problem.controller(found.gains)
    steps = zip(found.y, found.reference, found.u_max, strict=True)
    assert_allclose([pid(y, r, u_max=most) for y, r, most in steps], found.u, atol=1e-12)


def test_the_margins_are_python_controls():
    problem, (kp, ti, td, N) = lag(), (1.25, 20.0, 1.0, 10.0)
    z = control.tf([1, 0], [1], 1)
    pid = kp * (1 + 1 / ti / (z - 1) + td * N * (z - 1) / ((td + N) * z - td))
    loop = pid * control.c2d(control.tf([2], [20, 1]), 1) / z**4
    found = problem.margins(problem.nominal_plant, PIDGains(kp, ti, td))
    S = 1 / (1 + loop(np.exp(1j * np.linspace(1e-4, np.pi, 20_000))))
    assert found.sensitivity == pytest.approx(np.abs(S).max(), rel=1e-4)
    assert found.spectral_radius == pytest.approx(np.abs(control.feedback(loop).poles()).max())


def test_it_works_under_jit_vmap_and_grad():
    problem = lag(u_max=1.0)

    def cost(scale):
        return problem.cost(problem.nominal_plant, PIDGains(1.25 * scale, 20 / scale, scale))

    costs, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(1 + np.array([-1e-6, 0, 1e-6]))
    assert float(slopes[1]) == pytest.approx(float(costs[2] - costs[0]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("G", "kp", "ti"),
    [
        ("2 * exp(-4 * s) / (20 * s + 1)", 20 / (2 * 2 * 4.05), 20),
        ("-3 * exp(-s) / (50 * s + 1)", 50 / (2 * -3 * 1.05), 8 * 1.05),
        ("0.2 * exp(-2 * s) / s", 1 / (2 * 0.2 * 2.05), 8 * 2.05),
        (
            "1 / ((100 * s + 1) * (20 * s + 1))",
            5.5,
            80,
        ),  # Skogestad's own example, by his half rule
        ("exp(-40 * s) / (10 * s + 1)", 10 / (2 * 40.05), 10),  # too many states for an MPC
    ],
)
def test_without_a_baseline_it_starts_from_the_simc_rule(G, kp, ti):
    baseline = lag(G=G, dt=0.1).baseline
    assert_allclose(np.ravel(baseline), [kp, ti, 0, 1], rtol=0.01)


@pytest.mark.parametrize(
    ("G", "kp", "ti"),
    [  # Skogestad's own results, from his table 4
        ("(-2s + 1) / (s + 1)^3", 0.214, 1.5),
        ("2 (15s + 1) / ((20s + 1)(s + 1)(0.1s + 1)^2)", 2.33, 1.05),
        ("(6s + 1)(3s + 1) e^(-0.3s) / ((10s + 1)(8s + 1)(s + 1))", 7.41, 1),
    ],
)
def test_the_first_guess_takes_zeros_by_skogestads_rules(G, kp, ti):
    assert_allclose(np.ravel(lag(G=G, dt=0.005).baseline)[:2], [kp, ti], rtol=0.02)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_the_first_guess_is_stable_on_any_stable_plant(seed):
    rng, s = np.random.default_rng(seed), control.tf("s")
    T, tau, speed, damping = 10 ** rng.uniform([-0.5, -0.5, -1, -1.5], [1.5, 1.5, 0.3, 0.3])
    T, k = T * rng.choice([-1, 1]), rng.choice([-3, 0.2])
    values = {"k": k, "T": T, "tau": tau, "w": speed, "z": damping}
    G = "k (T s + 1) e^(-0.5s) / ((tau s + 1)(s^2 / w^2 + 2 z s / w + 1))"
    kp, ti, *_ = np.ravel(lag(G=G, dt=0.1, parameters=values).baseline)
    plant = k * (T * s + 1) / (tau * s + 1) / (s**2 / speed**2 + 2 * damping * s / speed + 1)
    z = control.tf([1, 0], [1], 0.1)
    parts = kp * (1 + 0.1 / ti / (z - 1)), control.c2d(control.ss(plant), 0.1), 1 / z**5
    assert np.abs(control.feedback(control.series(*map(control.ss, parts))).poles()).max() < 1


@pytest.mark.parametrize("weight", [0.0, 0.5])
def test_at_rest_on_its_set_point_it_does_not_kick(weight):
    problem = PIDProblem(
        0.9, 0.2, dt=1, steps=9, x0=60, u0=30, reference=[[0, 60]], baseline={"kp": 3, "ti": 10}
    )
    gains = PIDGains(3, 10, 1, weight)
    assert_allclose(problem.simulate(problem.nominal_plant, gains).u, 30, rtol=1e-12)
    assert_allclose(problem.controller(gains)(60.0, 60.0), 30, rtol=1e-12)


@pytest.mark.parametrize("ti", [0.05, 0.3, 0.6])
def test_with_a_short_integral_time_the_input_stays_on_its_bound(ti):
    gains = PIDGains(ti / 3, ti)
    problem = lag(G="1 / (0.1s + 1)", u_max=1, reference=[[0, 1.5]], baseline=gains)
    assert_allclose(problem.simulate(problem.nominal_plant, gains).u[4:], 1, rtol=1e-12)


def test_draws_keep_the_sign_of_kp_and_a_zero():
    problem = lag(G="-2 / (20 * s + 1)", baseline={"kp": -1, "ti": np.inf})
    kp, ti, td, b = jax.vmap(problem.sample_controller)(jax.random.split(jax.random.key(0), 200))
    assert -5 <= kp.min() < -4 < -0.25 < kp.max() <= -0.2
    assert (ti.any(), td.any(), b.max() <= 1) == (False, False, True)


def test_it_draws_the_plants_that_an_mpc_of_the_same_fleet_does():
    fleet = {"parameters": {"k": {"value": 2, "relative": 0.1}}, "G": "k / (s + 1)", "noise": 0.1}
    mpc = jt.mpc.MPCProblem(form="tracking", dt=1, steps=60, **fleet)
    one, other = (each.sample_plant(jax.random.key(5)) for each in (lag(**fleet), mpc))
    assert (one.parameters, one.noise.tolist()) == (other.parameters, other.noise.tolist())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": [["1/(s+1)", "2/(s+1)"]]}, "pid.loops must pair"),
        ({"G": [["1/(s+1)", "2/(s+1)"]], "loops": [[0, 0], [0, 1]]}, "lacks cascade"),
        ({"G": [["1/(s+1)"], ["1/s"]], "loops": [[1, 0]], "measured_outputs": [0]}, "not measured"),
        ({"loops": [["heater", "y0"]]}, "pid.loops, in its outputs: no one signal"),
        ({"G": "1 / (s - 0.1)"}, "SIMC rule has no first guess"),
        ({"G": "1 / s^2"}, "SIMC rule has no first guess"),
        ({"baseline": {"kp": 1, "ti": -2}}, "baseline.ti is negative"),
        ({"baseline": {"kp": 1, "ti": 2}, "ranges": {"kp": [-3, -1]}}, "differ in sign"),
        ({"baseline": {"move": 1}}, "belongs to MPC"),
        ({"u_min": 1, "u_max": 0}, "pid.u_min and pid.u_max are crossed"),
        ({"derivative_filter": 0}, "pid.derivative_filter must be above 0"),
    ],
)
def test_bad_input_names_its_field(changes, message):
    with pytest.raises(jt.InputError, match=message):
        lag(**changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pid]\n[mpc]", r"both \[mpc\] and \[pid\]"),
        ("[pid]\nhorizon = 3", "pid.horizon belongs to MPC"),
        ("[pid]\nkp = 3", r"belong under \[baseline\]"),
        ("[mpc]\nloops = []", "mpc.loops belongs to PID"),
    ],
)
def test_a_file_that_mixes_the_two_kinds_is_refused(text, message, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(jt.InputError, match=message):
        jt.load(tmp_path / "p.toml")


@pytest.mark.slow
def test_it_goes_from_init_to_a_certificate_a_report_and_an_export(tmp_path, capsys):
    file, run = str(tmp_path / "oven.toml"), str(tmp_path / "run")
    assert main(["init", "oven_pid", file]) == 0
    assert main(["optimise", file, "--out", run, "--plants", "600", "--budget", "6000"]) == 0
    assert "Gains" in capsys.readouterr().out
    assert main(["report", run]) == main(["export", run, str(tmp_path / "pid.json")]) == 0
    exported = json.loads((tmp_path / "pid.json").read_text())
    assert exported["kp"] == jt.load_run(run).controller.kp.tolist()
    assert exported["hash"] in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert jt.tune(jt.load(file), max_samples=64).controller.td > 0
