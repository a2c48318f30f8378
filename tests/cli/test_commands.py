import io
import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.linalg import solve_discrete_are

import jaxtune as jt
from jaxtune.base.streams import Stream
from jaxtune.cli import main
from jaxtune.engine.runner import Runner


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "run"
    assert main(["tune", "afti16", "--plants", "300", "--out", str(folder)]) == 0
    return folder


def test_tune_prints_one_json_object_and_progress_on_stderr(jaxtune):
    record, err = jaxtune("tune stability --json --plants 300")
    expected = jt.tune(jt.examples.stability())
    for name in ("stopped", "samples", "alpha", "rho", "threshold", "nominal_cost"):
        assert record[name] == getattr(expected, name)
    assert record["certificate"]["plants"] == 300
    assert record["certificate"]["lower_bound"] > 0.95
    assert "assumes" in record["guarantee"]
    assert f"{expected.samples} samples, alpha" in err


def test_status_3_when_the_rule_or_the_certificate_falls_short(jaxtune):
    assert (
        "out of reach" in jaxtune("tune fragile --threshold 0 --max-samples 99 --plants 99", 3)[0]
    )
    assert "try --top" in jaxtune("tune fragile --plants 300 --out run", 3)[0]
    assert "None for the selected" in jaxtune("tune fragile --plants 300 --out run --top 20")[0]
    assert jaxtune("certify run --json --plants 400")[0]["certificate"]["origin"] == "selected"


def test_selecting_then_refining_certifies_only_the_final_controller(jaxtune, monkeypatch):
    sizes, test = [], Runner.test

    def counted(runner, controller, seed, stream, count, *rest, **resuming):
        sizes.extend([count] if stream == Stream.CERTIFICATE else [])
        return test(runner, controller, seed, stream, count, *rest, **resuming)

    monkeypatch.setattr(Runner, "test", counted)
    out = jaxtune("tune fragile --plants 300 --top 20 --refine")[0]
    assert "Selection" in out
    assert "None for the refined" in out
    assert sizes == [300]


@pytest.mark.slow
def test_a_refined_controller_is_the_one_saved_and_exported(jaxtune, saved):
    shutil.copytree(saved, "run")
    record = jaxtune("tune afti16 --plants 300 --out run --refine --json")[0]
    assert record["certificate"]["mean_cost"] < jt.load_run(saved).certificate.costs.mean()
    assert record["guarantee"] is None
    jaxtune("export run k.npz")
    with np.load("k.npz") as exported:
        assert_allclose(exported["Q"], record["controller"]["Q"])
        assert not np.allclose(exported["Q"], jt.load_run("run").controller.Q)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("tune deisel", "Did you mean 'diesel'"),
        ("tune absent.toml", "absent.toml"),
        ("tune absent.py:problem", "no such file"),
        ("tune json:dumps", "raised TypeError"),
        ("tune math:pi", "must be a Problem"),
        ("tune pid --risk 5", "risk"),
        ("tune pid --risk 0.05 --nu 0.1", "above nu"),
        ("tune pid --plants 0", "plants"),
        ("tune pid --rule slow", "--rule"),
        ("tune pid --refine", "gradients"),
        ("plan --alpha 0.1", "--rho"),
        ("plan --alpha 7 --rho 0.9", "alpha"),
        ("certify nowhere", "not a saved run"),
        ("report nowhere", "not a saved run"),
        ("init tank", "no example"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(jaxtune, command, message):
    out, err = jaxtune(command, 2)
    assert message in err
    assert not out
    assert "Traceback" not in err


@pytest.mark.parametrize("name", ["afti16", "diesel", "column", "servo", "tanks", "engine"])
def test_init_writes_the_example_whole_and_never_overwrites(jaxtune, name):
    jaxtune(f"init {name}")
    written, example = jt.mpc.load(f"{name}.toml"), getattr(jt.examples, name)()
    np.testing.assert_equal(written._description, example._description)
    assert written.threshold == example.threshold
    assert "exists already" in jaxtune(f"init {name}", 2)[1]


def test_a_python_file_goes_from_init_to_a_report(jaxtune, tmp_path):
    jaxtune("init pid")
    with open("pid.py", "a") as file:
        file.write("print('chatter')\n")
    first = jaxtune("tune pid.py:pid --rule anytime --plants 100 --out run --json")[0]
    again = jaxtune("certify run --plants 150 --json")[0]
    assert (first["certificate"]["plants"], again["certificate"]["plants"]) == (100, 150)
    assert again["controller"] == first["controller"]
    jaxtune("report run")
    assert (
        "of 150 plants (100 of them used before)" in (tmp_path / "run" / "report.html").read_text()
    )
    assert "not of an MPC" in jaxtune("export run k.json", 2)[1]


def test_plan(jaxtune):
    assert "2,653 samples" in jaxtune("plan --alpha 0.07 --rho 0.9792")[0]
    options = jaxtune("plan stability --json --rule anytime --threshold 0 --threshold -99")[0][
        "options"
    ]
    assert [option["samples"] is None for option in options] == [True, False]


@pytest.mark.parametrize("suffix", ["mat", "npz", "json"])
def test_export_matches_scipy(jaxtune, saved, tmp_path, suffix):
    jaxtune(f"export {saved} k.{suffix}")
    if suffix == "mat":
        found = {key: loadmat("k.mat")[key][0, 0] for key in "ABQRPK"}
    else:
        stored = (
            dict(np.load(io.BytesIO((tmp_path / "k.npz").read_bytes())))
            if suffix == "npz"
            else json.loads((tmp_path / "k.json").read_text())
        )
        found = {key: np.array(stored[key][0]) for key in "ABQRPK"}
    A, B, Q, R, P, K = found.values()
    assert_allclose(Q, jt.load_run(saved).controller.Q[0])
    assert_allclose(P, solve_discrete_are(A, B, Q, R), rtol=1e-7)
    assert_allclose(K, np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), rtol=1e-7)
    assert "must end in" in jaxtune(f"export {saved} k.xlsx", 2)[1]


@pytest.mark.slow
def test_optimise_goes_from_a_python_model_to_a_report_and_an_export(jaxtune, tmp_path):
    command = "tests.tracking.cases:with_functions --budget 300 --plants 100 --out run"
    record = jaxtune(f"optimize {command} --json")[0]
    assert record["goal_met"]
    assert record["level"] == record["certificate"]["threshold"] < record["baseline"]["max_cost"]
    lines = jaxtune(f"optimise {command}")[0].splitlines()
    labels = [line.split()[0] for line in lines if not line.startswith((" ", "Warning", "Matters"))]
    assert labels[:9] == [
        *("CERTIFIED", "Problem", "Weights", "Fleet", "Signals", "Robustness", "Safeguards"),
        *("Worst", "Not"),
    ]
    assert len(lines) <= 45
    again = jaxtune("certify run --plants 200 --json")[0]
    assert (again["certificate"]["attempt"], again["baseline"]["plants"]) == (2, 200)
    jaxtune("report run")
    page = (tmp_path / "run" / "report.html").read_text()
    order = ["CERTIFIED", "The closed loop", "Cost against k", "Progress", "The problem"]
    assert sorted(order, key=page.index) == order
    assert "--problem" in jaxtune("export run c.json", 2)[1]
    jaxtune("export run c.json --problem tests.tracking.cases:with_functions")
    assert json.loads((tmp_path / "c.json").read_text())["weights"] == record["controller"]


def test_a_passing_certificate_is_not_headed_as_a_failure(jaxtune):
    out = jaxtune("tune tests.problems:plain --max-samples 50 --plants 100", 3)[0]
    assert out.startswith("CERTIFIED")
    assert "NOT MET" not in out
    assert "ALERT" not in jaxtune("tune afti16 --plants 100")[0]
