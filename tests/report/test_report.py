import re
from dataclasses import replace
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import rankdata

import jaxtune as jt
from jaxtune.engine.runner import Runner
from jaxtune.report.plots import plot_driver
from jaxtune.results.responses import responses_of
from tests.mpc.cases import cart
from tests.problems import plain
from tests.tracking.cases import lag

HOSTILE = r"<script>alert(1)</script> $\broken{$"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_page_is_self_contained_and_keeps_text_as_text(tmp_path):
    problem = jt.examples.afti16().replace(name=HOSTILE, input_names=[HOSTILE, "flaperon"])
    result = jt.tune(problem)
    jt.report.write_html(
        result, tmp_path / "r.html", jt.certify(problem, result.controller, plants=300)
    )
    page = (tmp_path / "r.html").read_text()
    assert "GOAL MET" in page
    assert "Gaussian (nu = 0)" in page
    sources = {source[:22] for source in re.findall(r'(?:src|href)="(.*?)"', page)}
    assert sources == {"data:image/png;base64,"}
    assert "<img" in result._repr_html_()
    for html in (page, result._repr_html_()):
        assert "<script>" not in html
        assert "&lt;script&gt;" in html

    axes = jt.report.plot_trajectories(problem, result.controller, plants=3)
    assert axes[2].get_title("left") == HOSTILE
    assert [line.get_ydata()[0] for line in axes[2].lines if line.get_label() == "limit"] == [
        -25,
        25,
    ]


def test_tied_and_failed_samples_share_their_mean_rank():
    result = jt.tune(plain(), max_samples=200)
    costs = np.where(result.costs > 1, np.inf, result.costs.round(1))
    result = replace(result, outcomes=result.outcomes._replace(costs=costs))
    shown = np.vstack([each.get_offsets() for each in jt.report.plot_ranks(result).collections])
    assert_allclose(np.sort(shown[:, 1]), np.sort(rankdata(costs)) / len(costs))


def test_the_plots_show_the_runs_numbers():
    result = jt.tune(plain())
    samples, bound = jt.report.plot_bound(result).lines[0].get_data()
    assert_allclose([samples[-1], bound[-1]], [result.samples, result.success_bound])
    assert [p.get_data().values.sum() for p in jt.report.plot_histograms(result).patches] == [
        result.samples
    ] * 2
    assert len(jt.report.plot_ranks(result).collections[1].get_offsets()) == np.sum(
        result.costs <= -0.3
    )
    fleet = jt.report.plot_fleet(jt.certify(plain(), result.controller, plants=50))
    assert fleet.patches[0].get_data().values.sum() == 50


@pytest.mark.parametrize(
    "cost",
    [lambda *_: np.inf, lambda *_: 1.0, lambda plant, _: float(np.exp(min(200 * plant, 700)))],
)
def test_a_failed_run_still_gets_a_report(cost, tmp_path):
    problem = plain(cost=cost)
    result = jt.tune(problem, max_samples=30)
    jt.report.write_html(
        result, tmp_path / "r.html", jt.certify(problem, result.controller, plants=9)
    )
    assert "GOAL NOT MET" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("name", ["进气压力", "दबाव", "\U0010fffd\x1b[31m $\\bad{"])
@pytest.mark.slow
def test_names_in_any_script_are_drawn_with_no_missing_glyph(name):
    problem = jt.examples.afti16().replace(input_names=[name, "flap"])
    axes = jt.report.plot_trajectories(problem, problem.sample_controller(jax.random.key(0)), 2)
    axes[0].figure.canvas.draw()  # a missing glyph warns, which is an error here
    assert "\x1b" not in axes[2].get_title("left")


@pytest.mark.slow
def test_a_bound_on_a_combination_is_drawn_and_a_distant_one_sets_no_scale():
    spec = {"measure": "max_error", "output": 0, "start": 20, "end": 30, "limit": 0.3}
    problem = jt.mpc.MPCProblem(**cart(M=[[1, 2]], f=[1.5], spec=[spec]))
    axes = jt.report.plot_trajectories(problem, problem.baseline, 3, baseline=problem.baseline)
    assert [ax.get_title("left") for ax in axes] == ["x0", "x1", "u0", "row 0 of M x"]
    assert np.abs(axes[0].get_ylim()).max() < 1.5
    place, speed, _, both = (
        {line.get_label(): line.get_ydata() for line in ax.lines} for ax in axes
    )
    key = "tuned, nominal plant"
    assert_allclose(both[key], place[key] + 2 * speed[key])
    assert np.flatnonzero(place["specification"] == 0.3).tolist() == list(range(20, 30))


@pytest.mark.slow
def test_a_scatter_plot_has_every_failure_and_says_how_many_plants_it_shows():
    problem = lag()
    threshold = np.sort(jt.certify(problem, problem.baseline, 1, 4000).costs)[-12]
    found = jt.certify(problem, problem.baseline, threshold, 4000)
    responses = responses_of(Runner(problem), SimpleNamespace(certificate=found, baseline=None))
    ((_, _, gains),) = responses["drivers"]
    ax = plot_driver(gains, found, responses["scattered"])
    failing = ax.collections[1].get_offsets()[:, 0]
    assert len(failing) == 11
    assert np.abs(failing - 2).min() > 0.39
    assert ax.get_legend().get_texts()[1].get_text() == "fail: 11 of 11 shown"
    plt.close("all")


def test_a_smaller_baseline_says_that_it_is_scaled_and_is_not_called_tuned():
    problem = lag(
        output_names=["angle (rad)"], spec={"measure": "overshoot", "output": 0, "limit": 1}
    )
    many, few = (jt.certify(problem, problem.baseline, plants=count) for count in (100, 20))
    ax = jt.report.plot_fleet(many, baseline=few)
    assert "of 20, scaled to 100" in ax.get_legend().get_texts()[1].get_text()
    assert [patch.get_data().values.sum() for patch in ax.patches] == [100, 100]
    assert many.checks[0].name == "overshoot of angle"
    assert "tuned" not in repr(many)
    plt.close("all")
