"""What the summary and the report must not hide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.mpc import MPCProblem
from jaxtune.pid import PIDGains, PIDProblem
from jaxtune.report import signals, trajectories
from jaxtune.report.plots import plot_fleet
from jaxtune.stats.sobol import total_indices

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", range(5))
def test_sobol_indices_are_those_of_jansens_monte_carlo_formula(seed):
    rng = np.random.default_rng(seed)
    weights, coupling = rng.normal(size=3), rng.normal(size=(3, 3))

    def draws(count):
        return np.array(
            [rng.normal(size=count), rng.uniform(-2, 2, count), rng.lognormal(0, 0.3, count)]
        )

    def cost(x):
        return weights @ x + np.einsum("in,ij,jn->n", x, coupling, x) + np.exp(x[1] / 2)

    first, second, x = draws(200_000), draws(200_000), draws(2000)
    mixed = (np.where(np.arange(3)[:, None] == index, second, first) for index in range(3))
    expected = [np.mean((cost(first) - cost(each)) ** 2) / 2 / cost(first).var() for each in mixed]
    found = total_indices(dict(zip("abc", x, strict=True)), cost(x))
    assert_allclose([found[name] for name in "abc"], expected, atol=0.04)
    assert list(found.values()) == sorted(found.values(), reverse=True)


def test_there_are_none_where_they_would_mislead():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 2000))
    assert total_indices({"a": a, "b": b}, a * b) == pytest.approx({"a": 1, "b": 1}, abs=0.01)
    assert total_indices({"a": a, "b": b}, a + noise) == {}
    assert total_indices({"a": a, "b": a + b}, a) == {}
    assert total_indices({"a": a, "b": b}, np.where(a > 3, np.inf, a)) == {}


def level(**changes):
    parameters = {"k": {"min": 0.08, "max": 0.12}, "load": {"min": 9, "max": 11}}
    stated = {
        "G": "k / s",
        "Gd": "-0.1 / s",
        "disturbance": [[0, "load"]],
        "parameters": parameters,
    }
    return PIDProblem(**stated, dt=0.5, steps=120, baseline={"kp": 3, "ti": 10}, **changes)


@pytest.mark.usefixtures("x64")
def test_every_signal_is_compared_and_one_that_got_much_worse_is_named():
    problem = level()
    old, new = (jt.certify(problem, PIDGains(kp, 10), 1e9, 200) for kp in (3, 1))
    drawn = ({name: each[i] for name, each in old.parameters.items()} for i in range(21))
    runs = [problem.simulate(problem.plant(**each), problem.baseline) for each in drawn]
    expected = [(0.5 * np.abs(run.y).sum(), np.abs(np.diff(run.u, axis=0)).sum()) for run in runs]
    assert_allclose([each.value for each in old.signals], np.median(expected, axis=0))
    ((_, text),) = signals.much_worse(new, old)
    assert ("the IAE of y0 went from" in text, "travel" in text) == (True, False)
    assert signals.much_worse(old, new) == []
    assert next(iter(old.sobol_indices)) == "k"
    assert "Matters most" in str(old)


def test_a_baseline_does_not_squeeze_the_costs_of_the_tuned_controller():
    problem = level()
    old, new = (jt.certify(problem, PIDGains(kp, 10), 300, 200) for kp in (0.3, 3))
    assert np.median(old.costs) > 10 * new.costs.max()
    assert np.count_nonzero(plot_fleet(new, baseline=old).patches[0].get_data().values) > 15


@slow
def test_stiction_is_seen_to_hunt_and_the_report_draws_both_of_its_sides(tmp_path):
    blocks = {"actuator": {"input": 0, "stiction": 2, "delay": 0.5}, "time_unit": "min"}
    problem = level(**blocks, sensor={"output": 0, "resolution": 0.05})
    found = jt.optimise(problem, budget=100, plants=100, out=tmp_path, safeguards=False)
    lines = found.lines()
    assert "HUNTS: y0 still swings" in lines[0][1]
    assert "takes stiction and resolution as 1" in " ".join(text for _, text in lines)
    assert np.all(np.diff(found.history[:, 1]) <= 0)
    responses = jt.results.responses.responses_of(jt.engine.runner.Runner(problem), found)
    output, valve = trajectories.panels_of(problem._layout, responses["scenarios"][0], 0)
    (read, _), (applied, _) = output.others.values(), valve.others.values()
    assert_allclose(read, 0.05 * np.round(output.runs["tuned"][0] / 0.05), atol=1e-12)
    moves = np.abs(np.diff(applied))
    assert moves[moves > 0].min() > 2
    assert trajectories.time_label(problem._layout) == "time (min)"
    saved = jt.load_run(tmp_path).certificate
    assert (saved.signals, saved.taken_as_one) == (
        found.certificate.signals,
        ("stiction", "resolution"),
    )


@slow
def test_a_limit_cycle_on_a_rate_limit_is_found_though_the_linear_loop_is_stable():
    def certificate(step):
        problem = PIDProblem(
            G="k / (s * (s + 1)) ", parameters={"k": {"min": 0.9, "max": 1.1}}, dt=0.1, steps=400,
            slew=0.05, u_min=-1, u_max=1, reference=[[0, step]], baseline={"kp": 4, "ti": 0},
        )  # fmt: skip
        return jt.certify(problem, problem.baseline, 1e9, 20)

    small, large = certificate(0.001), certificate(5)
    assert (small.unstable, small.hunting, large.unstable) == (0, None, 0)
    assert "still swings" in large.hunting


@slow
def test_a_goal_that_is_missed_on_a_bound_suggests_back_off():
    spec = {"measure": "peak", "state": 1, "limit": 0.5}
    stated = {"steps": 20, "x0": [-2, 0], "x_max": [np.inf, 0.5], "relative": 0.02, "spec": spec}
    problem = MPCProblem([[1, 0.1], [0, 0.9]], [[0], [0.1]], **stated)
    found = jt.certify(problem, problem.baseline, plants=100)
    assert "back_off" in jt.report.verdict.of_certificate(found, 0.05).detail


@slow
def test_the_margins_of_all_loops_and_of_the_worst_plant_are_kept():
    lags = [["0.878 * k", "-0.864 * k"], ["1.082 * k", "-1.096 * k"]]
    problem = MPCProblem(
        G=[[f"{gain} / (75 * s + 1)" for gain in row] for row in lags],
        parameters={"k": {"min": 0.8, "max": 1.2}},
        form="tracking", dt=1, horizon=30, control_horizon=4, u_scale=100, steps=60,
        reference=[[0, 1, 0]], baseline={"move": 1},
    )  # fmt: skip
    free, kept = (
        jt.optimise(problem, budget=2000, plants=200, safeguards=on) for on in (False, True)
    )
    margins = [
        problem.multiloop_disk_margin(problem.plant(), each.controller) for each in (free, kept)
    ]
    *_, guard = kept.safeguards
    assert (guard.name, guard.value) == ("multiloop disk margin", pytest.approx(margins[1]))
    assert guard.limit == pytest.approx(min(0.25, 0.8 * guard.baseline))
    assert margins[0] < guard.limit <= margins[1]
    limit = kept.fleet_safeguard.limit
    assert free.certificate.margins["disk_margin"].min() < limit
    assert kept.certificate.margins["disk_margin"].min() > 0.98 * limit
