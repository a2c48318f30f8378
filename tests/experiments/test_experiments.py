import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy.stats import kendalltau

from experiments import benchmark, copulas, reproduce
from experiments.common import FIGURES, ROOT, Context, load_data, resumable


@pytest.mark.slow
def test_the_quick_run_makes_every_file_of_the_full_one(tmp_path):
    before = {path.name: path.read_bytes() for path in FIGURES.iterdir()}
    reproduce.main(["--quick", "--scratch", str(tmp_path)])
    made = tmp_path / "quick" / "figures"
    assert {path.name for path in made.iterdir()} == {n for n in before if "benchmark" not in n}
    for path in made.glob("*.json"):
        assert load_data(path).keys() == load_data(FIGURES / path.name).keys()
    runs = load_data(made / "independent_runs.json")
    assert len(set(runs["test_costs"])) == runs["stopped"] == runs["runs"]
    assert load_data(made / "scenario_comparison.json")["scenario_samples"] == 29156
    assert {path.name: path.read_bytes() for path in FIGURES.iterdir()} == before


@pytest.mark.slow
def test_the_quick_benchmark_gives_each_solvers_error(tmp_path):
    benchmark.main(["--quick", "--out", str(tmp_path)])
    data = load_data(next(tmp_path.glob("*.json")))
    assert data["cases"]["afti16"]["error"] < 1e-6
    assert [row["error"] < 0.1 for row in data["others"]] == [True] * 4
    assert data["own_code"]["qps"]["10"]["errors"]["shared"] < 1e-9
    assert data["machine"]["device"]


def test_finished_work_is_not_done_again(tmp_path):
    done = []

    def work(key):
        done.append(key)
        return {"square": key**2}

    resumable(Context(scratch=tmp_path), "squares", work, [1, 2])
    pieces = resumable(Context(scratch=tmp_path), "squares", work, [1, 2, 3])
    assert ([piece["square"] for piece in pieces], sorted(done)) == ([1, 4, 9], [1, 2, 3])


@pytest.mark.parametrize("family", copulas.FAMILIES)
def test_each_copula_has_the_stated_alpha_rho_and_chance_of_passing(family):
    copula = copulas.FAMILIES[family](0.1, 0.8)
    nominal, costs = copula.draw(np.random.default_rng(0), 100_000)
    passes, best = costs <= copula.threshold, np.argsort(nominal)[:5000]
    assert passes.mean() == pytest.approx(0.1, abs=0.004)
    assert np.sin(np.pi / 2 * kendalltau(nominal, costs).statistic) == pytest.approx(0.8, abs=0.006)
    assert passes[best].mean() == pytest.approx(copula.pass_chance(nominal[best]).mean(), abs=0.02)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "plots"),
    [
        ("cpu_and_gpu", 0),
        ("first_loop", 2),
        ("jax", 1),
        ("logs", 1),
        ("paper", 5),
        ("servomotor", 2),
    ],
)
@pytest.mark.slow
def test_each_notebook_runs_from_top_to_bottom(name, plots, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXTUNE_QUICK", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "experiments" / "notebooks" / f"{name}.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in str(output.get("data")) for output in outputs) == plots
