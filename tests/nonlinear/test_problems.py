"""The nonlinear form, from a problem to a certificate."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxtune as jt
from jaxtune.assembly.loading import from_description
from jaxtune.cli import main
from jaxtune.errors import InputError, SimulationError
from jaxtune.problem.base import origin_of
from tests.nonlinear.cases import TANK, tank

pytestmark = pytest.mark.usefixtures("x64")

NO_EQUATIONS = dict.fromkeys(("states", "inputs", "dxdt", "x0", "substeps")) | {"x_trim": 0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (NO_EQUATIONS | {"G": "1 / (s + 1)"}, "differential equations or matrices"),
        (NO_EQUATIONS | {"A": 0.9, "B": 1, "substeps": 2}, "mpc.substeps goes with model.dxdt"),
        ({"terminal": "lqr"}, 'mpc.terminal = "lqr" needs a linear model'),
        ({"u_target": "steady"}, 'mpc.u_target = "steady" needs a linear model'),
        ({"solver": "boxosqp"}, "mpc.solver belongs to"),
        ({"operating_point": [{}, {}]}, "operating_point belongs to the tracking form"),
        ({"iterations": 0}, "mpc.iterations"),
        ({"substeps": 0}, "mpc.substeps"),
        ({"x_trim": -1}, "no finite slope at the start"),
        ({"form": "tracking"}, "mpc.substeps belongs to the nonlinear form"),
        ({"form": "nmpc"}, 'set form = "nonlinear"'),
    ],
)
def test_what_it_cannot_honour_is_refused(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        tank(**changes)


def test_the_export_refuses_it(tmp_path):
    problem = tank()
    with pytest.raises(InputError, match="cannot export a nonlinear MPC"):
        jt.mpc.export(problem, problem.baseline, tmp_path / "tank.c")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_default_substeps_are_the_fewest_that_are_accurate_and_a_saved_run_keeps_them():
    problem = tank(dxdt=["8 * (pump - outlet * sqrt(level))"], substeps=None)
    description = origin_of(problem)["description"]
    chosen, run = (
        description["mpc"]["substeps"],
        problem.simulate(problem.plant(), problem.baseline),
    )

    def error(substeps):
        x, h = np.asarray(run.x[:-1]), 0.5 / substeps
        rates = lambda x: 8 * (np.asarray(run.u[:-1]) - np.sqrt(x))  # noqa: E731
        for _ in range(substeps):
            k2 = rates(x + h / 2 * (k1 := rates(x)))
            k3 = rates(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3))
        return np.abs(x - run.x[1:]).max() / np.ptp(run.x)

    assert error(chosen) <= 1e-4 < error(chosen - 1)
    assert origin_of(from_description(description))["sizes"] == origin_of(problem)["sizes"]


@pytest.mark.slow
def test_the_linear_loop_is_that_where_the_scenario_ends():
    problem = tank(offset_model="input", steps=80)
    at_the_end = {"form": "tracking", "substeps": None, "x_trim": 4, "u_trim": 2, "x0": 4}
    linear = problem.replace(**at_the_end)
    found, expected = (each.margins(each.plant(), each.baseline) for each in (problem, linear))
    assert_allclose(found, expected, rtol=1e-4)
    certificate = jt.certify(problem, problem.baseline, 100, 20)
    assert certificate.unstable == 0
    assert np.ptp(certificate.margins["disk_margin"]) > 0
    assert "linearised where each scenario ends" in " ".join(str(certificate).split())


@pytest.mark.slow
def test_unconverged_and_failed_samples_are_counted_and_shown():
    hasty, thorough = (tank(offset_model="input", steps=80, iterations=n) for n in (1, 30))
    found = jt.certify(hasty, hasty.baseline, 100, 20)
    assert 20 == found.unconverged < found.unconverged_steps
    assert f"not converged at {found.unconverged_steps} steps" in " ".join(str(found).split())
    assert jt.certify(thorough, hasty.baseline, 100, 20).unconverged == 0
    failing = jt.certify(hasty, hasty.baseline._replace(output=0, move=0), 100, 20)
    assert (failing.unsolved, failing.passed) == (20, 0)


class Tank:
    def reset(self, parameters):
        self.outlet, self.level = parameters["outlet"], np.ones(1)
        return self.level

    def step(self, u, d):
        rates = lambda _, level: u - self.outlet * np.sqrt(level)  # noqa: E731
        self.level = solve_ivp(rates, (0, 0.5), self.level, rtol=1e-10, atol=1e-12).y[:, -1]
        return self.level


@pytest.mark.slow
def test_step_by_step_and_on_a_plant_outside_jax_it_gives_the_simulations_inputs():
    problem, outside = tank(), tank(plant=Tank(), x0=None)
    run = problem.simulate(plant := problem.plant(outlet=1.1), problem.baseline)
    mpc = problem.controller(problem.baseline)
    assert_allclose([mpc(y, 4) for y in np.asarray(run.y)], run.u, atol=1e-9)
    assert (mpc.status, mpc.converged) == (jt.mpc.StepStatus.FINE, True)
    assert_allclose(outside.simulate(plant, problem.baseline).u, run.u, atol=1e-6)
    inside, beyond = (jt.certify(each, problem.baseline, 100, 3) for each in (problem, outside))
    assert_allclose(beyond.margins["disk_margin"], inside.margins["disk_margin"], rtol=0.05)

    mpc.start(y=3, u=1.5)
    assert_allclose(mpc(3, 3), 1.5, atol=1e-6)
    mpc.start(y=3, u=1.5)
    with pytest.raises(SimulationError, match="No input"):
        mpc(-1e3, 3)
    lenient = problem.controller(problem.baseline, strict=False)
    assert 0 <= lenient(np.nan, 4) <= 3
    assert lenient.status == jt.mpc.StepStatus.BAD_MEASUREMENT


@pytest.mark.slow
def test_a_file_with_a_plant_and_two_scenarios_is_optimised_resumed_and_reported(tmp_path, capsys):
    (file := tmp_path / "tank.toml").write_text(f"""
        [parameters]
        outlet = {{ value = 1, min = 0.9, max = 1.1 }}
        [model]
        dt = 0.5
        states = ["level"]
        inputs = ["pump"]
        dxdt = {TANK["dxdt"]}
        x_trim = 1
        [plant]
        states = ["level", "flow"]
        dxdt = ["flow - outlet * sqrt(level)", "5 * (pump - flow)"]
        outputs = ["level"]
        x_trim = [1, 0]
        [mpc]
        form = "nonlinear"
        horizon = 5
        substeps = 1
        u_min = 0
        u_max = 3
        [[scenario]]
        name = "fill"
        steps = 30
        reference = [[0, 4]]
        [[scenario]]
        name = "noisy"
        steps = 20
        reference = [[0, 2]]
        noise = 0.01
        [[spec]]
        measure = "max_error"
        output = 0
        start = 8
        limit = 0.2
        [[spec]]
        measure = "phase_margin"
        limit = 30
    """)
    command = [
        "optimise",
        str(file),
        "--budget",
        "300",
        "--plants",
        "200",
        "--out",
        str(tmp_path / "run"),
    ]
    assert main(command) == 0
    first = capsys.readouterr().out
    assert "GOAL MET" in first
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines()[:20] == first.splitlines()[:20]
    assert main(["report", str(tmp_path / "run")]) == 0
    (page,) = tmp_path.rglob("*.html")
    assert "linearised where each scenario ends" in page.read_text(encoding="utf-8")
    assert jt.tune(jt.load(file), max_samples=64).samples == 64


@pytest.mark.slow
def test_it_can_be_another_problems_controller():
    problem = tank()
    linear = problem.replace(form="tracking", substeps=None, u_trim=1)
    swapped = linear.with_controller(problem.policy, problem.baseline)
    found, expected = (jt.certify(each, problem.baseline, 100, 8) for each in (swapped, problem))
    assert_allclose(found.costs, expected.costs, rtol=1e-7)
    assert np.all(found.margins["disk_margin"] <= expected.margins["disk_margin"] + 1e-6)
    assert jax.tree.structure(swapped.baseline) == jax.tree.structure(problem.baseline)
