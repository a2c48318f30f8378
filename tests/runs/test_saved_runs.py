import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxtune as jt
from jaxtune.cli.sources import open_run
from jaxtune.files.codec import decode, encode
from jaxtune.results import storage
from tests.problems import Opaque, assert_same_run, plain, slow, traceable
from tests.release.cases import servo as servo_as_first_released

HERE = Path(__file__).parent


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("make", [plain, traceable])
def test_a_larger_budget_continues_to_the_same_samples(make, tmp_path):
    jt.tune(make(), max_samples=25, out=tmp_path)
    assert_same_run(jt.tune(make(), max_samples=50, out=tmp_path), jt.tune(make(), max_samples=50))
    expected = jt.tune(make())
    for result in (
        jt.tune(make(), out=tmp_path, chunk=5),
        jt.load_run(tmp_path),
        jt.tune(make(), out=tmp_path),
    ):
        assert_same_run(result, expected)
        assert (result.rho_lower, result.settings) == (expected.rho_lower, expected.settings)
    assert len(set(expected.costs)) == expected.samples


def test_resuming_simulates_only_two_old_samples_again(tmp_path):
    calls = []
    jt.tune(plain(), max_samples=25, out=tmp_path)
    jt.tune(
        plain(nominal_cost=lambda c: calls.append(c) or c["gain"]), max_samples=50, out=tmp_path
    )
    assert len(calls) == 25 + 2


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_a_stopped_process_resumes_to_the_same_result(stop, tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxtune",
        "tune",
        "tests.problems:slow",
        "--out",
        tmp_path,
        "--quiet",
    ]
    environment = os.environ | {"SECONDS_A_SAMPLE": "0.1"}
    with subprocess.Popen(
        command,
        env=environment,
        cwd=HERE.parent.parent,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not ((tmp_path / "run.json").exists() and jt.load_run(tmp_path).samples):
            assert process.poll() is None
            time.sleep(0.1)
        with pytest.raises(jt.SavedRunError, match="Another process"):
            jt.tune(slow(), out=tmp_path)
        process.send_signal(stop)
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert not jt.load_run(tmp_path).stopped
    assert_same_run(jt.tune(slow(), out=tmp_path), jt.tune(slow()))


@pytest.mark.parametrize("writes_that_fit", range(4))
def test_a_full_disk_leaves_a_run_that_resumes(writes_that_fit, tmp_path, monkeypatch):
    replace, room = os.replace, iter(range(writes_that_fit))

    def failing(*paths):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(jt.SavedRunError, match="No space left"):
            jt.tune(plain(), out=tmp_path)
    assert_same_run(jt.tune(plain(), out=tmp_path), jt.tune(plain()))


def test_a_rename_that_is_denied_once_is_tried_again(tmp_path, monkeypatch):
    replace, denials = os.replace, [PermissionError(errno.EACCES, "in use")]

    def denied_once(*paths):
        if denials:
            raise denials.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", denied_once)
    assert jt.tune(plain(), out=tmp_path).samples == jt.load_run(tmp_path).samples
    assert not denials


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_takes_a_run(code, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert jt.tune(plain(), out=tmp_path).samples == jt.load_run(tmp_path).samples


def edit(folder, **changes):
    (folder / "run.json").write_text(
        json.dumps(json.loads((folder / "run.json").read_text()) | changes)
    )


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (None, {"seed": 1}, "seed is 0, not 1"),
        (None, {"threshold": 0.5}, "threshold"),
        (None, {"rule": "anytime"}, "rule"),
        (None, {"problem": plain(cost=lambda p, c: c["gain"] + 0.3 * p)}, "different problem"),
        (None, {"problem": traceable()}, "different problem"),
        (lambda folder: edit(folder, format=storage.FORMAT + 1), {}, "Upgrade jaxtune"),
        (lambda folder: edit(folder, stopped=True), {}, "damaged"),
        (lambda folder: (folder / "run.json").write_text("{"), {}, "damaged"),
        (lambda folder: (folder / "run.json").unlink(), {}, "damaged"),
        (lambda folder: next(folder.glob("*.npz")).write_bytes(b"PK"), {}, "damaged"),
        (lambda folder: next(folder.glob("*.npz")).unlink(), {}, "missing"),
    ],
)
def test_a_refusal_overwrites_nothing(damage, options, message, tmp_path):
    jt.tune(plain(), max_samples=20, out=tmp_path)
    if damage:
        damage(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jt.SavedRunError, match=message):
        jt.tune(**{"problem": plain()} | options, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_of_other_things_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(jt.SavedRunError, match=r"thesis\.tex"):
        jt.tune(plain(), out=tmp_path)
    assert contents(tmp_path) == {"thesis.tex": b"mine"}


@dataclass
class Gains:
    kp: float
    table: np.ndarray


def test_controllers_keep_their_class_or_are_drawn_again(tmp_path):
    costs = {"cost": lambda *_: 0.0, "nominal_cost": lambda _: 0.0}
    jt.tune(
        plain(sample_controller=lambda _: Gains(1.5, np.arange(2)), **costs),
        max_samples=2,
        out=tmp_path / "a",
    )
    saved = jt.load_run(tmp_path / "a").controller
    assert (type(saved), saved.kp, saved.table.tolist()) == (Gains, 1.5, [0, 1])
    problem = plain(sample_controller=lambda rng: Opaque(rng.normal()), **costs)
    result = jt.tune(problem, max_samples=2, out=tmp_path / "b")
    assert "Opaque" in jt.load_run(tmp_path / "b").controller.kind
    assert jt.load_run(tmp_path / "b", problem).controller.gain == result.controller.gain


leaves = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=4)
)
keys = st.sampled_from(["a", "$array", "", 1, (1, 2)])


@given(
    st.recursive(
        leaves, lambda c: st.lists(c) | st.tuples(c, c) | st.dictionaries(keys, c), max_leaves=8
    )
)
def test_plain_values_survive_the_codec(value):
    assert decode(json.loads(json.dumps(encode(value, {}), allow_nan=False)), {}) == value


@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
def test_a_run_of_each_format_opens_whole_and_resumes(version, tmp_path):
    folder = shutil.copytree(HERE / "saved" / f"format{version}", tmp_path / "run")
    result = open_run(folder, None)
    assert (result.name, result.samples, result.certificate.plants) == ("AFTI-F16", 40, 20)
    assert isinstance(result.controller, jt.mpc.Weights)
    assert_allclose(result.problem.model.A, jt.examples.afti16().model.A)
    again = jt.certify(result.problem, result.controller, plants=20)
    assert_allclose(again.costs, result.certificate.costs, rtol=1e-9)
    resumed = jt.tune(jt.examples.afti16(), max_samples=50, out=folder)
    assert_array_equal(resumed.costs[:40], result.costs)
    assert_allclose(resumed.costs, jt.tune(jt.examples.afti16(), max_samples=50).costs, rtol=1e-9)
    with pytest.raises(jt.SavedRunError, match="u_max differs"):
        jt.tune(jt.examples.afti16().replace(u_max=24), out=folder)


def test_a_saved_optimum_opens_whole():
    found = open_run(HERE / "saved" / "format2_optimum", None)
    assert (found.name, found.goal_met, found.baseline.passed) == ("servomotor", False, 0)
    assert isinstance(found.controller, jt.mpc.TrackingWeights)
    assert [check.limit for check in found.certificate.checks] == [0.02, 0.02, 86, 600, None]
    np.testing.assert_equal(
        found.problem._description, servo_as_first_released().replace(time_unit=None)._description
    )


@pytest.mark.parametrize("kind", ["jaxtune.mpc.types:Weights", "jaxtune.gone:Weights"])
def test_a_record_that_jaxtune_cannot_rebuild_is_an_error(kind):
    with pytest.raises(jt.SavedRunError, match="Weights with the fields Q, S"):
        decode({"$record": kind, "fields": {"Q": 1, "S": 2}}, {})
