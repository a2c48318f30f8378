"""Saved runs of `optimise`, in each format that has them. tests/release/record.py makes them."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.cli import main
from jaxtune.cli.sources import open_run
from tests.release import cases

pytestmark = pytest.mark.slow
SAVED = cases.SAVED["da66223"] | {"pid": cases.SAVED["b59f9ec"]["pid"]}


def copied(name, tmp_path, version=2):
    source = Path(__file__).parent / "saved" / f"format{version}_{name}"
    return shutil.copytree(source, tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "version"),
    [("finished", 2), ("tracking_fleet", 2), ("regulator_fleet", 2), ("finished", 3), ("pid", 3)],
)
def test_a_finished_run_opens_whole_and_is_reported_and_exported(name, version, tmp_path):
    folder, (make, options, _) = copied(name, tmp_path, version), SAVED[name]
    saved = open_run(folder, None)
    assert type(saved.controller) is type(make().baseline)
    for certificate in (saved.certificate, saved.baseline):
        again = jt.certify(saved.problem, certificate.controller, 1, certificate.plants)
        assert_allclose(again.costs, certificate.costs, rtol=1e-8)
    resumed = jt.optimise(make(), out=folder, **options)
    assert (resumed.level, resumed.goal_met, len(resumed.attempts)) == (saved.level, True, 1)
    assert main(["report", str(folder)]) == 0
    assert main(["export", str(folder), str(tmp_path / "controller.json")]) == 0


@pytest.mark.parametrize("stage", ["search", "certificate", "test"])
def test_an_interrupted_run_opens_and_is_finished(stage, tmp_path):
    folder = copied(f"interrupted_{stage}", tmp_path)
    make, options, _ = SAVED[f"interrupted_{stage}"]
    assert "UNFINISHED" in repr(jt.load_run(folder))
    resumed, whole = jt.optimise(make(), out=folder, **options), jt.optimise(make(), **options)
    assert (resumed.goal_met, len(resumed.attempts), resumed.discarded > 0) == (True, 1, True)
    assert resumed.level == pytest.approx(whole.level, rel=1e-8)


def test_an_interrupted_test_in_format_3_is_finished(tmp_path):
    folder = copied("interrupted_test", tmp_path, version=3)
    make, options, _ = SAVED["interrupted_test"]
    assert "UNFINISHED" in repr(jt.load_run(folder))
    resumed = jt.optimise(make(), out=folder, **options)
    assert (resumed.goal_met, len(resumed.attempts)) == (True, 1)


@pytest.mark.parametrize("stage", ["search", "certificate"])
def test_an_interrupted_pid_run_ends_as_the_released_one_did(stage, tmp_path):
    folder = copied(f"interrupted_{stage}", tmp_path, version=3)
    make, options, _ = cases.SAVED["b59f9ec"][f"interrupted_{stage}"]
    interrupted = jt.load_run(folder)
    assert (interrupted.certificate, interrupted.samples > 0) == (None, True)
    resumed = jt.optimise(make(), out=folder, **options)
    whole = jt.load_run(Path(__file__).parent / "saved" / "format3_pid")
    assert (resumed.goal_met, len(resumed.attempts)) == (True, 1)
    assert resumed.level == pytest.approx(whole.level, rel=1e-6)
