"""An FMU as the plant, beside the same plant as equations."""

import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.base import isolation
from jaxtune.cli import main
from jaxtune.plants.external.interface import FirstValues
from tests.export.tools import needs
from tests.external import tank

pytestmark = needs("cc")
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


@pytest.fixture
def one_call():
    """So that a test's calls share their child processes, which are slow to start."""
    with isolation.cleaning_up():
        yield


@slow
def test_each_kind_of_unit_gives_the_costs_of_the_same_plant_as_equations(folder, tmp_path):
    """The second scenario has no x0, and the unit's own start is not the trim."""
    tank.build(tmp_path, ["-DGLOBAL"])
    flag = "<CoSimulation ", '<CoSimulation canBeInstantiatedOnlyOncePerProcess="true" '
    inputs = '<Float64 name="q" valueReference="1" causality="input" start="0"/>'
    array = inputs.replace('"q"', '"u"').replace("/>", '><Dimension start="2"/></Float64>')
    arrays = tank.edited(folder / "tank3.fmu", tmp_path / "arrays.fmu", inputs, array)
    whole = tank.edited(
        arrays, tmp_path / "whole.fmu", 'Float64 name="fault"', 'Int32 name="fault"'
    )
    spec = {"measure": "iae", "output": "h", "limit": 3}
    equations = jt.load(folder / "equations.toml", spec=spec)
    exact = jt.certify(equations, equations.baseline, plants=8)
    with isolation.cleaning_up():
        for changes in (
            {"file": "tank2.fmu"},
            {"file": tank.edited(tmp_path / "tank2.fmu", tmp_path / "once.fmu", *flag)},
            {"file": whole, "variables": {"q": "u[1]", "leak": "u[2]", "mode": "fault"}},
        ):
            problem = with_fmu(folder, spec=spec, **changes, parameters={"mode": 4})
            found = jt.certify(problem, problem.baseline, plants=8, workers=2)
            assert_allclose(found.costs, exact.costs, rtol=1e-7, err_msg=str(changes))
        children, (unpacked, *_) = [each.process for each in isolation._idle], isolation._folders
        assert len(children) == 2
    assert [each.poll() is None for each in children] == [False, False]
    assert not Path(unpacked).exists()
    assert (exact.loop_is_of_model, found.loop_is_of_model) == (False, True)
    assert "margins are the model's" in str(found)


def test_a_child_stays_on_the_cpu_and_one_that_is_spent_is_replaced(one_call, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    assert isolation.call(os.getenv, ("JAX_PLATFORMS",), None) == "cpu"
    first = isolation.call(os.getpid, (), None)
    assert isolation.call(os.getpid, (), None) == first
    isolation.call(isolation.retire, (), None)
    assert isolation.call(os.getpid, (), None) != first


def steps_of(problem, x0=None, **parameters):
    """The first two levels, with the unit in this process."""
    plant = problem._external.plant.ready()
    values = dict.fromkeys(dict(plant.parameters), 0.0) | {"k": 1.0, "area": 5.0} | parameters
    with plant.running(FirstValues(values, x0, np.array([2.0]), np.zeros(1))) as (first, step):
        return [*first, *step(np.array([2.0]), np.zeros(1))]


def test_a_start_that_the_unit_replaces_is_refused(folder, one_call):
    problem = with_fmu(folder, parameters={"guess": 0})
    assert steps_of(problem, np.array([1.2]))[0] == 1.2
    with pytest.raises(jt.InputError, match=r"scenario\.x0.* not keep the value 1\.2.* with 4"):
        steps_of(problem, np.array([1.2]), guess=1.0)


def test_the_units_time_is_in_seconds_whatever_that_of_dt(folder, one_call):
    minutes = with_fmu(folder, dt=0.5, time_unit="min", spec=None)
    assert steps_of(minutes) == pytest.approx(steps_of(with_fmu(folder, dt=30, spec=None)))


def test_a_library_that_stays_loaded_ends_its_process(folder, tmp_path, one_call, monkeypatch):
    tank.build(tmp_path, ["-DGLOBAL", "-Wl,-z,nodelete"])
    flag = "<CoSimulation ", '<CoSimulation canBeInstantiatedOnlyOncePerProcess="true" '
    monkeypatch.setattr(isolation, "_is_spent", False)
    steps_of(with_fmu(folder, tank.edited(folder / "tank2.fmu", tmp_path / "a.fmu", *flag)))
    assert not isolation._is_spent
    steps_of(with_fmu(folder, tank.edited(tmp_path / "tank2.fmu", tmp_path / "b.fmu", *flag)))
    assert isolation._is_spent


def test_a_binary_that_cannot_be_loaded_is_bad_input(folder, tmp_path, one_call, monkeypatch):
    monkeypatch.chdir(tmp_path)  # as FMPy leaves the working folder changed
    with zipfile.ZipFile(folder / "tank2.fmu") as given, zipfile.ZipFile("bad.fmu", "w") as bad:
        for name in given.namelist():
            bad.writestr(name, given.read(name) if name.endswith(".xml") else b"no code")
    with pytest.raises(jt.InputError, match=r"bad\.fmu cannot be loaded"):
        steps_of(with_fmu(folder, tmp_path / "bad.fmu", on_error="fail"))


@pytest.mark.parametrize(
    ("old", "new", "changes", "message"),
    [
        ('start="0.7"', 'start="0.7" unit="m"', {"output_names": ["h (cm)"]}, "in cm, but .* in m"),
        ("<CoSimulation ", '<CoSimulation fixedInternalStepSize="0.3" ', {}, "fixed steps of 0.3"),
        ('Float64 name="k"', 'Int32 name="k"', {}, "parameters.k .* only whole numbers"),
        ('Float64 name="q"', 'Int32 name="q"', {}, "is not a real number"),
    ],
)
def test_what_a_unit_declares_is_kept_to(old, new, changes, message, folder, tmp_path):
    file = tank.edited(folder / "tank3.fmu", tmp_path / "other.fmu", old, new)
    with pytest.raises(jt.InputError, match=message):
        with_fmu(folder, file, **changes)


@slow
def test_a_failed_step_a_crash_and_a_hang_each_name_the_plant(folder, one_call):
    problem = with_fmu(folder, parameters={"fault": 0, "guess": 0}, time_limit=1)
    with pytest.warns(jt.JaxtuneWarning, match="starts with output 0 at 0.25, and not at the trim"):
        problem.simulate(problem.plant(guess=1, k=2), problem.baseline, "leak")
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
        ({"variables": {"k": "q"}}, "the input q and the parameter k are both 'q'"),
        ({"variables": {"k": "area"}}, "the parameter k and the parameter area are both"),
        ({"variables": {"h": "pause"}}, "'pause' of tank2.fmu is not an output"),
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
