"""An FMU as the plant, beside the same plant as equations."""

import json
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.base import isolation
from jaxtune.cli import main
from tests.export.tools import needs
from tests.external import tank

pytestmark = [needs("cc"), pytest.mark.usefixtures("quick_compilation")]
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    tank.build(found := tmp_path_factory.mktemp("fmu"))
    (found / "equations.toml").write_text(tank.PROBLEM)
    (found / "with_fmu.toml").write_text(tank.PROBLEM + tank.PLANT)
    return found


def with_fmu(folder, file="tank2.fmu", variables=None, parameters=None, **changes):
    plant = {"fmu": folder / file, "variables": {"h": "tank.h"} | (variables or {})}
    fleet = {"k": {"value": 1, "relative": 0.05}, "area": {"value": 5, "min": 4, "max": 6}}
    return jt.load(
        folder / "equations.toml", plant=plant, parameters=fleet | (parameters or {}), **changes
    )


@slow
@pytest.mark.parametrize("version", [2, 3])
def test_it_gives_the_costs_of_the_same_plant_as_equations_on_two_processes(version, folder):
    isolation.dismiss_children()
    spec = {"measure": "iae", "output": "h", "limit": 3}
    problems = (
        jt.load(folder / "equations.toml", spec=spec),
        with_fmu(folder, f"tank{version}.fmu", spec=spec),
    )
    exact, found = (jt.certify(each, each.baseline, plants=16, workers=2) for each in problems)
    assert_allclose(found.costs, exact.costs, rtol=1e-7)
    assert len(isolation._idle) == 2
    assert (exact.loop_is_of_model, found.loop_is_of_model) == (False, True)
    assert "margins are the model's" in str(found)


@slow
def test_a_failed_step_a_crash_and_a_hang_each_name_the_plant(folder):
    problem = with_fmu(folder, parameters={"fault": 0}, time_limit=1)
    for fault, message in enumerate(
        ("in step 3 with .*fmi2DoStep", "Segmentation", "time_limit"), 1
    ):
        with pytest.raises(jt.SimulationError, match=f"{message}.* fault = {fault}"):
            problem.simulate(problem.plant(fault=fault), problem.baseline)


@slow
def test_failures_can_count_as_infinite_cost(folder):
    problem = with_fmu(folder, parameters={"fault": 1}, on_error="fail")
    found = jt.certify(problem, problem.baseline, plants=1, margins=False)
    assert (found.failures, found.unsolved) == (1, 1)


@slow
def test_a_run_on_the_model_is_confirmed_on_the_fmu_by_the_sequential_test(
    folder, tmp_path, capsys
):
    run, other = str(tmp_path / "run"), folder / "other.toml"
    quick = ["--budget", "200", "--plants", "100", "--quiet"]
    assert main(["optimise", str(folder / "equations.toml"), "--out", run, *quick]) == 0
    capsys.readouterr()
    assert (
        main(["certify", run, "--problem", str(folder / "with_fmu.toml"), "--stop-early", "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)["certificate"]
    assert (found["sequential"], found["loop_is_of_model"]) == (True, True)
    assert 100 < found["plants"] < 120
    assert not jt.load_run(run).certificate.loop_is_of_model
    for old, new, message in (
        ("u_max = 3", "u_max = 4", "u_max"),
        ("value = 5", "value = 4", "nominal value of area"),
    ):
        other.write_text(tank.PROBLEM.replace(old, new) + tank.PLANT)
        assert main(["certify", run, "--problem", str(other)]) == 2
        assert f"{message} differs" in capsys.readouterr().err


@slow
def test_a_killed_run_resumes_and_is_reported_without_loading_the_fmu(folder, tmp_path, capsys):
    file, run = tmp_path / "slow.toml", tmp_path / "run"
    shutil.copy(folder / "tank2.fmu", tmp_path)
    file.write_text(
        tank.PROBLEM.replace("[parameters]", "[parameters]\npause = 0.0002") + tank.PLANT
    )
    arguments = [
        "optimise",
        str(file),
        "--out",
        str(run),
        "--budget",
        "150",
        "--plants",
        "90",
        "--quiet",
    ]
    script = """if True:
        import sys, jaxtune.cli, jaxtune.results.storage
        jaxtune.results.storage.SaveTimer.if_due = lambda timer, save: save()
        jaxtune.cli.main(sys.argv[1:])"""
    with subprocess.Popen([sys.executable, "-c", script, *arguments]) as process:
        while not ((run / "run.json").exists() and (done := jt.load_run(run).samples)):
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
    assert done < 150
    assert main(arguments) == 0
    resumed = jt.load_run(run)
    assert (resumed.goal_met, resumed.discarded) == (True, 0)

    capsys.readouterr()
    assert main(["certify", str(run)]) == 2
    assert "a saved run alone does not load it" in capsys.readouterr().err
    (tmp_path / "tank2.fmu").unlink()
    assert (
        main(["report", str(run)]) == main(["export", str(run), str(tmp_path / "tank.json")]) == 0
    )
    page = (run / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Scenario: leak", "the plant runs outside JAX"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variables": {"h": "tank.level"}}, "no variable 'tank.level' .* Did you mean 'tank.h'"),
        ({"variables": {"q": "k"}}, "'k' of tank2.fmu is not an input"),
        ({"variables": {"hh": "k"}}, "'hh' is no signal or parameter"),
        (
            {"parameters": {"size": {"min": 1, "max": 2}}},
            "size varies, but tank2.fmu has no variable",
        ),
        ({"file": "absent.fmu"}, "cannot read"),
        ({"file": "equations.toml"}, "is no FMU"),
        ({"spec": {"measure": "peak", "state": "h", "limit": 1}}, "gives only its outputs"),
        ({"time_limit": -1}, "time_limit must be above 0"),
    ],
)
def test_a_unit_that_does_not_fit_the_problem_is_refused(changes, message, folder):
    with pytest.raises(jt.InputError, match=message):
        with_fmu(folder, **changes)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"binaries/win32/tank.dll": ""}, "no binary for this platform.* It has win32"),
        ({"../outside": ""}, "lies outside"),
        ({"a\\..\\..\\outside": ""}, "lies outside"),
        ({"/outside": ""}, "lies outside"),
        (
            {"modelDescription.xml": tank.description(2).replace("CoSimulation", "ModelExchange")},
            "model exchange",
        ),
        ({"modelDescription.xml": tank.description(2)[:-9]}, "is no FMU"),
    ],
)
def test_a_bad_archive_is_refused_before_it_is_unpacked(members, message, folder, tmp_path):
    with zipfile.ZipFile(tmp_path / "bad.fmu", "w") as archive:
        for name, text in ({"modelDescription.xml": tank.description(2)} | members).items():
            archive.writestr(name, text)
    with pytest.raises(jt.InputError) as refusal:
        with_fmu(folder, tmp_path / "bad.fmu")
    refusal.match(message)
    # The error is still held, as a notebook would hold it. Only Linux lists the open files.
    assert "bad.fmu" not in {each.resolve().name for each in Path("/proc/self/fd").glob("*")}
