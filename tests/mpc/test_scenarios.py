"""Several scenarios in one problem, and signals that are expressions of time."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import form_of
from jaxtune.base.streams import Stream
from jaxtune.cli import main
from jaxtune.cli.sources import open_run
from jaxtune.engine.runner import Runner
from jaxtune.mpc import MPCProblem

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("x64")

TRACKING = {
    "form": "tracking",
    "parameters": {"a": {"value": 0.9, "min": 0.85, "max": 0.95}},
    "A": "a",
    "B": 0.1,
    "Bd": 0.1,
    "dt": 0.5,
    "horizon": 4,
    "preview": True,
    "u_min": -2,
    "u_max": 2,
    "output_names": ["level"],
}
TESTS = [
    {"name": "step", "steps": 30, "reference": [[0, 1]]},
    {"name": "upset", "steps": 45, "x0": 0.3, "u0": 1, "disturbance": [[5, "a * sin(t)"]]},
    {"name": "ramp", "steps": 12, "reference": [[1, "0.1 * (t - 1)"]]},
]
REGULATOR = {
    "A": [[[1.0]], [[0.8]]],
    "B": [[0.5]],
    "x_trim": [[0], [2]],
    "relative": 0.05,
    "u_min": -1,
    "u_max": 1,
}
CYCLES = [
    {"name": "up", "modes": [0, 1], "steps": [5, 40], "x0": 1},
    {"name": "stay", "modes": 1, "steps": 10, "x0": 4},
]


def alone(shared, scenario, **more):
    return MPCProblem(**shared, **{k: v for k, v in scenario.items() if k != "name"}, **more)


@slow
@pytest.mark.parametrize(("shared", "scenarios"), [(TRACKING, TESTS), (REGULATOR, CYCLES)])
def test_each_scenario_runs_as_it_would_alone_and_the_costs_add(shared, scenarios):
    problem = MPCProblem(**shared, scenario=scenarios)
    plant, weights = problem.sample_plant(jax.random.key(1)), problem.baseline
    total = 0
    for scenario in scenarios:
        one = alone(shared, scenario)
        found, expected = (
            problem.simulate(plant, weights, scenario["name"]),
            one.simulate(plant, weights),
        )
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), found, expected)
        total += np.sum((expected.y - expected.reference) ** 2)
    pair = jax.tree.map(lambda a: np.asarray(a)[None], (plant, weights))
    if shared is TRACKING:  # each of these takes long to compile, so the forms have one each
        assert_allclose(jt.evaluate(problem, *pair, batching="lockstep"), total, rtol=1e-9)
        return

    def cost(scale):
        return problem.cost(plant, weights._make([scale * weights[0], *weights[1:]]))

    cost = jax.jit(jax.value_and_grad(cost))
    assert float(cost(1.0)[0]) == pytest.approx(float(total), rel=1e-9)
    assert_allclose(cost(1.0)[1], (cost(1.0001)[0] - cost(0.9999)[0]) / 2e-4, rtol=1e-4)


@cache
def specified():
    spec = [
        {"measure": "max_error", "output": "level", "limit": 1},
        {"measure": "mean", "input": 0, "limit": 1, "scenario": ["upset", "ramp"], "start": 2},
    ]
    noisy = [*TESTS[:2], TESTS[2] | {"noise": 0.01}]
    return MPCProblem(**TRACKING, scenario=noisy, spec=spec)


@slow
def test_a_specification_takes_the_worst_of_the_scenarios_that_it_applies_to():
    problem = specified()
    found = jt.certify(problem, problem.baseline, plants=70)  # enough to reuse active sets
    worst = found.worst[0]
    plant = Runner(problem).plants(0, Stream.CERTIFICATE, worst.place, 1)
    plant = jax.tree.map(lambda a: a[0], plant)
    runs = [problem.simulate(plant, problem.baseline, each["name"]) for each in TESTS]
    error = max(np.abs(run.y - run.reference).max() for run in runs)
    assert worst.cost == pytest.approx(max(error, *(run.u[4:].mean() for run in runs[1:])))
    assert found.checks[1].name == "mean of u0 from 2 in upset, ramp"
    assert plant.noise.shape == (12, 1)
    assert found.untested == ()


@slow
def test_a_run_of_several_scenarios_is_saved_whole_and_reported(tmp_path):
    found = jt.optimise(specified(), budget=100, plants=100, out=tmp_path)
    saved = open_run(tmp_path, None)
    assert repr(saved) == repr(found)
    assert_array_equal(
        jt.certify(saved.problem, found.controller, 1, 100).costs, found.certificate.costs
    )
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert [name for name in ("step", "upset", "ramp") if f"Scenario: {name}" not in page] == []
    assert "Sensitivity at level" in page


def test_a_list_of_one_scenario_keeps_its_draws():
    scenario = TESTS[0] | {"noise": 0.1, "disturbance_noise": 0.2}
    problems = MPCProblem(**TRACKING, scenario=[scenario]), alone(TRACKING, scenario)
    jax.tree.map(assert_array_equal, *(each.sample_plant(jax.random.key(0)) for each in problems))


def test_a_value_may_be_an_expression_of_time():
    rows = [[1, "a * t^2"], [2, 7], [3, "cos(t)"]]
    kernel = form_of(MPCProblem(**TRACKING, steps=8, disturbance=rows, reference=rows[1:])).kernel
    scenario = kernel.scenarios[0].for_plant({"a": 3.0})
    assert_allclose(scenario.disturbances.ravel(), [0, 0, 3, 6.75, 7, 7, np.cos(3), np.cos(3.5)])
    assert_allclose(scenario.references[6:], np.cos(np.arange(6, 12) * 0.5))  # and its preview


def test_a_parameter_named_t_keeps_its_meaning():
    problem = MPCProblem(
        **TRACKING | {"parameters": {"a": 0.9, "t": 4}}, steps=3, reference=[[0, "t"]]
    )
    assert_array_equal(form_of(problem).kernel.scenarios[0].reference.nominal, 4)


def test_a_file_reads_each_scenarios_own_tables(tmp_path):
    (tmp_path / "r.csv").write_text("level,time\n2,1\n")
    (path := tmp_path / "p.toml").write_text(
        """
        model = { A = 0.9, B = 0.1, dt = 1, output_names = ["level"] }
        mpc = { form = "tracking" }
        [[scenario]]
        name = "typed"
        steps = 3
        reference = "[0 1]"
        [[scenario]]
        name = "logged"
        steps = 4
        reference = "r.csv"
        noise = { level = 0.5 }
        """
    )
    kernel = form_of(jt.mpc.load(path)).kernel
    assert [each.reference.nominal.ravel().tolist() for each in kernel.scenarios] == [
        [1, 1, 1, 1],
        [0, 2, 2, 2],
    ]
    assert_array_equal(kernel.draw_plant.noise, np.full((4, 1), 0.5))
    assert [each.steps for each in form_of(jt.mpc.load(path, steps=9)).kernel.scenarios] == [9, 9]


@pytest.mark.parametrize(
    ("scenarios", "spec", "message"),
    [
        ([TESTS[0], TESTS[0]], {}, r"scenario\[1\].name repeats 'step'"),
        ([TESTS[0], {"steps": 3}], {}, r"scenario\[1\].name must be text"),
        ([], {}, "a list of 1 to 50 tables"),
        ([TESTS[0], {"name": "b"}], {}, "In scenario 'b': scenario.steps is missing"),
        ([TESTS[0] | {"step": 3}], {}, "Unknown key 'scenario.step'. Did you mean 'steps'"),
        ([TESTS[0] | {"reference": [["t", 1]]}], {}, "t in a row's own time"),
        ([TESTS[0] | {"reference": [[0, "1 / t"]]}], {}, "at time 0 is not a finite number"),
        (TESTS, {"scenario": "stp"}, "no scenario is named 'stp'. Did you mean 'step'"),
        (TESTS, {"scenario": ["step", "step"]}, "repeats a name"),
        (TESTS, {"start": 10}, r"empty window in scenario 'ramp'.*spec\[0\].scenario can name"),
        (TESTS, {"measure": "overshoot"}, "in scenario 'ramp' has a set-point that is an expr"),
    ],
)
def test_bad_scenarios_are_refused(scenarios, spec, message):
    spec = {"measure": "max_error", "output": 0, "limit": 1} | spec
    with pytest.raises(jt.InputError, match=message):
        MPCProblem(**TRACKING, scenario=scenarios, spec=spec)


def test_simulate_refuses_an_unknown_scenario():
    problem = specified()
    with pytest.raises(jt.InputError, match="no scenario is named 'up'"):
        problem.simulate(problem.plant(), problem.baseline, scenario="up")


def test_a_key_beside_the_list_is_never_ignored():
    with pytest.raises(jt.InputError, match="steps would do nothing"):
        MPCProblem(**TRACKING, scenario=TESTS, steps=7)
    changed = MPCProblem(**TRACKING, scenario=TESTS).replace(steps=20)
    assert [each.steps for each in form_of(changed).kernel.scenarios] == [20] * 3
