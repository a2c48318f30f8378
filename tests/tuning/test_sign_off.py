"""Stability in certificates and verdicts, the safeguards, and mandatory specifications."""

import json
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import beta

import jaxtune as jt
from jaxtune.base.streams import Stream
from jaxtune.cli import main
from jaxtune.engine.runner import Runner
from jaxtune.mpc import MPCProblem, Weights
from jaxtune.report import verdict
from tests.margins.test_problems import OVEN

slow = pytest.mark.slow

# The test is so short that a loop can be unstable and still cost little.
SHORT = """
parameters = { b = { value = 1, min = 0.5, max = 2.5 } }
model = { A = 1, B = "b" }
scenario = { steps = 3, x0 = 1 }
baseline = { Q = 1, R = 1e-6 }
goal = { threshold = 100 }
"""


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    (path := tmp_path_factory.mktemp("short") / "short.toml").write_text(SHORT)
    return path, jt.mpc.load(path)


def test_a_certificate_finds_each_unstable_plant_and_keeps_its_released_counts(short):
    problem = short[1]
    found = jt.certify(problem, problem.baseline, plants=600)
    b = Runner(problem).plants(0, Stream.CERTIFICATE, 0, 600).parameters["b"]
    radius = np.abs(1 - b * problem.controller(problem.baseline).K.item())
    assert_array_equal(found.is_unstable, radius > 1 + 1e-6)
    assert (found.passed, found.stable_passed) == (600, 600 - found.unstable)
    assert found.lower_bound == pytest.approx(0.01 ** (1 / 600))
    stable = found.stable_passed
    assert found.stable_lower_bound == pytest.approx(beta.ppf(0.01, stable, 601 - stable))
    assert_array_equal(found.margins["disk_margin"] == 0, found.is_unstable[:500])
    assert found.worst[0].parameters == {"b": b.max()}

    outcome = verdict.of_certificate(found, 0.05)
    assert not outcome.met
    assert f"UNSTABLE on {found.unstable} of 600 plants" in outcome.detail
    assert "No scenario has a disturbance or measurement noise" in " ".join(repr(found).split())


def test_margins_false_skips_stability_and_says_so(short):
    found = jt.certify(short[1], short[1].baseline, plants=600, margins=False)
    assert (found.unstable, found.margins, found.stable_passed) == (None, {}, 600)
    assert "as margins=False was given" in " ".join(repr(found).split())
    assert verdict.of_certificate(found, 0.05).has_caveats


@slow
def test_an_unstable_winner_fails_the_command_and_its_export_says_so(short, tmp_path, capsys):
    run, options = str(tmp_path / "run"), ["--plants", "300", "--json"]
    main(["tune", str(short[0]), "--out", run, "--max-samples", "200", *options])
    capsys.readouterr()
    assert main(["certify", run, *options]) == 3
    record = json.loads(capsys.readouterr().out)
    assert (record["goal_met"], record["certificate"]["passed"]) == (False, 300)
    assert record["certificate"]["unstable"] > 30
    assert main(["export", run, str(tmp_path / "c.json")]) == 0
    assert "UNSTABLE" in json.loads((tmp_path / "c.json").read_text())["certificate"]
    assert "GOAL NOT MET" in capsys.readouterr().err


@slow
@pytest.mark.parametrize("options", [{}, {"safeguards": False}, {"stop_early": True}])
def test_optimise_returns_a_stable_loop_though_the_cost_does_not_ask_for_one(short, options):
    found = jt.optimise(short[1], budget=3000, plants=500, **options)
    K = short[1].controller(found.controller).K.item()
    assert found.goal_met
    assert (2.4 if options.get("stop_early") else 2.47) < 2 / K  # the largest b that is stable


@cache
def oven(settled_by):
    spec = {"measure": "max_error", "output": 0, "start": settled_by, "limit": 0.05}
    parameters = {"gain": {"value": 2, "relative": 0.05}, "delay": 3}
    sluggish = {"move": 30, "drift": 0.01}
    return MPCProblem(**OVEN | {"parameters": parameters}, spec=spec, baseline=sluggish)


def figures(problem, weights):
    found = problem.margins(problem.plant(), weights)
    return np.array([found.disk_margin, found.noise_gain, -1 / np.log(found.spectral_radius)])


@slow
def test_the_safeguards_are_kept_where_the_goal_allows():
    problem = oven(60)
    free, kept = (
        jt.optimise(problem, budget=4000, plants=300, safeguards=s) for s in (False, True)
    )
    old, new = figures(problem, problem.baseline), figures(problem, kept.controller)
    assert kept.goal_met
    assert free.safeguards == ()
    assert figures(problem, free.controller)[1] > 2 * old[1]
    assert new[0] >= 0.5
    assert np.all(new[1:] <= 2 * old[1:])
    assert [each.value for each in kept.safeguards] == pytest.approx(new)
    assert not verdict.of_run(kept).has_caveats


@slow
def test_a_safeguard_gives_way_to_the_goal_by_little_and_the_verdict_says_so():
    problem = oven(13)
    free, found = (
        jt.optimise(problem, budget=8000, plants=1000, safeguards=s) for s in (False, True)
    )
    noise = [
        figures(problem, each)[1] for each in (problem.baseline, found.controller, free.controller)
    ]
    outcome = verdict.of_run(found)
    assert (outcome.met, outcome.has_caveats) == (True, True)
    assert "relaxed: the noise gain is" in outcome.detail
    assert 2 * noise[0] < noise[1] < noise[2]


@slow
def test_a_mandatory_specification_comes_before_one_that_conflicts_with_it():
    def passed(mandatory):
        fast = {"measure": "iae", "output": 0, "limit": 1}
        gentle = {"measure": "peak", "input": 0, "limit": 0.2, "mandatory": mandatory}
        problem = MPCProblem(1, 1, relative=0.01, steps=30, x0=1, spec=[fast, gentle])
        found = jt.optimise(problem, budget=3000, plants=300, safeguards=False)
        assert not found.goal_met
        return found.certificate.checks[1].passed

    assert passed(False) == 0
    assert passed(True) > 280


@pytest.mark.parametrize("seed", range(3))
def test_a_result_that_misses_its_goal_never_passes_on_fewer_plants_than_the_baseline(seed):
    """The lowest 95th percentile is at a gain of 1, where no plant passes."""
    problem = jt.PythonProblem(
        lambda rng: rng.uniform(0, 1),
        lambda rng: rng.uniform(0, 1),
        lambda plant, gain: 2 * gain + (1 - gain) * 4 * plant,
        lambda gain: 2.0,
        baseline=0.0,
        bounds=(0.0, 1.0),
    )
    found = jt.optimise(problem, 1.0, seed=seed, budget=600, plants=200)
    assert not found.goal_met
    assert found.certificate.passed >= found.baseline.passed > 30


@slow
def test_a_verdict_is_not_green_while_plants_break_a_bound_that_no_specification_covers(tmp_path):
    def page(*more):
        spec = [{"measure": "iae", "output": 0, "limit": 99}, *more]
        problem = MPCProblem(1, 1, relative=0.05, steps=9, x0=1, x_min=0, spec=spec)
        jt.report.write_html(jt.optimise(problem, budget=100, plants=200), tmp_path / "r.html")
        return (tmp_path / "r.html").read_text()

    uncovered = page()
    assert 'class="verdict caution"' in uncovered
    assert "No specification covers that of x0" in uncovered
    assert 'class="verdict met"' in page({"measure": "violation", "state": 0, "limit": 5})


@slow
def test_descents_keep_the_safeguards_and_the_fleet_stable():
    rng = np.random.default_rng(0)
    A, B = np.eye(6) + 0.1 * rng.normal(size=(6, 6)), rng.normal(size=(6, 3))
    gentle = Weights(np.eye(6), 10 * np.eye(3))
    problem = MPCProblem(A, B, relative=0.01, horizon=2, steps=12, x0=1, baseline=gentle)
    found = jt.optimise(problem, budget=5000, plants=500)
    assert [each.kept for each in found.safeguards] == [True] * 4
    assert found.certificate.unstable <= 5
    assert found.level < 0.95 * np.quantile(found.baseline.costs, 0.95)


def test_to_certify_a_run_again_never_changes_its_controller(tmp_path):
    """The baseline always passes, and the other controller costs less on all but 2% of plants."""
    problem = jt.PythonProblem(
        lambda rng: 1,
        lambda rng: rng.uniform(),
        lambda plant, controller: 2.0 * (plant < 0.02) if controller else 0.5,
        lambda controller: 0.0,
        baseline=0,
    )
    first = jt.optimise(problem, 1.0, budget=6000, plants=2000, out=tmp_path)
    again = jt.optimise(problem, 1.0, budget=6000, plants=130, out=tmp_path)
    assert (first.goal_met, again.goal_met) == (True, False)
    assert again.certificate.passed < again.baseline.passed
    assert again.controller == first.controller == 1
