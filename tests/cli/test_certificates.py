import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from numpy.testing import assert_array_equal

import jaxtune as jt
from jaxtune.results import storage
from jaxtune.results.saved import save
from tests import problems
from tests.tracking.cases import lag

OPAQUE = "tune tests.problems:opaque --plants 200 --out run"


def test_a_selected_controller_survives_reruns_though_it_cannot_be_stored(jaxtune):
    assert "GOAL NOT MET" in jaxtune(OPAQUE, 3)[0]
    selected = jaxtune(f"{OPAQUE} --top 40 --json")[0]["certificate"]
    assert "Kept" in jaxtune(OPAQUE)[0]
    assert "Kept" in jaxtune(f"{OPAQUE} --top 2")[0]
    again = jaxtune("certify run --plants 200 --json")[0]["certificate"]
    assert (again["origin"], again["mean_cost"]) == ("selected", selected["mean_cost"])


def test_an_improvement_outlives_a_longer_search(jaxtune):
    jaxtune(f"{OPAQUE} --top 20 --max-samples 40", 3)
    sample = jt.load_run("run").certificate.sample
    assert jt.tune(problems.opaque(), out="run").certificate.sample == sample
    assert jaxtune(f"{OPAQUE} --json")[0]["certificate"]["origin"] == "selected"


@pytest.mark.slow
def test_a_refined_network_is_rebuilt_from_its_numbers(jaxtune):
    command = "tune tests.problems:network --plants 200 --out run --json"
    refined = jaxtune(f"{command} --refine")[0]["certificate"]
    assert refined["mean_cost"] < jt.load_run("run").nominal_cost / 10
    for again in (command, "certify run --plants 200 --json"):
        assert jaxtune(again)[0]["certificate"]["mean_cost"] == refined["mean_cost"]


def test_attempts_are_counted_and_used_plants_are_not_called_fresh(jaxtune):
    assert "of 100 fresh plants" in jaxtune("tune tests.problems:plain --plants 100 --out run")[0]
    jaxtune("certify run --plants 100 --threshold -9", 3)
    out = " ".join(jaxtune("certify run --plants 150")[0].split())
    assert "(100 of them used before)" in out
    assert "attempt 3 on this run. If you choose among the attempts, the confidence is 97%" in out
    assert "of 150 fresh plants" in jaxtune("certify run --plants 150 --seed 1")[0]
    assert [attempt.passed for attempt in jt.load_run("run").attempts] == [100, 0, 150, 150]


def test_another_threshold_can_be_tested_while_the_run_is_locked(jaxtune, tmp_path):
    jaxtune("tune tests.problems:plain --plants 100 --out run")
    with storage.locked(tmp_path / "run"):
        assert "GOAL MET" in jaxtune("certify run --plants 100 --threshold 5")[0]
        assert "Another process" in jaxtune("certify run --plants 100", 2)[1]


def test_an_interrupted_certificate_resumes(jaxtune, monkeypatch):
    result = jt.tune(problems.interrupted_once(), out="run")
    command = "tune tests.problems:interrupted_once --plants 400 --out run"
    problems.calls.clear()
    monkeypatch.setenv("INTERRUPT_AT", "300")
    jaxtune(command, 130)
    jaxtune(command)
    assert len(problems.calls) < 410
    whole = jt.certify(problems.plain(), result.controller, plants=400)
    assert_array_equal(jt.load_run("run").certificate.costs, whole.costs)


def test_a_problem_with_no_uncertainty_is_not_called_a_fleet(jaxtune):
    out = jaxtune("tune tests.problems:certain --plants 200")[0]
    assert "Every plant is the same" in out
    assert "of the fleet" not in out
    flat = problems.plain(cost=lambda plant, controller: -1.0)
    assert not jt.certify(flat, {"gain": 0.0}, plants=20).identical


def test_ties_among_the_best_are_warned_of():
    clipped = problems.plain(nominal_cost=lambda c: max(c["gain"], -1.34))
    assert "ties among the best" in repr(jt.tune(clipped))
    assert "ties" not in repr(jt.tune(problems.plain()))


ENDLESS = """
[model]
A = [[0.5, 0.1], [0, 0.9]]
B = [[1], [0.5]]
x_trim = [[0, 0], [5, 5]]
[mpc]
u_min = -0.1
u_max = 0.1
x_max = 4
[scenario]
modes = [0, 1]
steps = 400000
"""
# Until the command has set its handler, Ctrl-C is Python's, so the wait counts from then.
ANNOUNCED = """
import jaxtune.__main__ as command
keep = command.keep_compiled_code
command.keep_compiled_code = lambda: (keep(), print("ready", flush=True))
command.run()
"""


@pytest.mark.parametrize("wait", [0.5, *(pytest.param(s, marks=pytest.mark.slow) for s in (4, 14))])
def test_ctrl_c_ends_the_process_while_it_loads_compiles_or_simulates(wait, tmp_path):
    (tmp_path / "p.toml").write_text(ENDLESS)
    with subprocess.Popen(
        [sys.executable, "-c", ANNOUNCED, "tune", tmp_path / "p.toml", "--threshold", "1"],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout.readline()
        time.sleep(wait)
        process.send_signal(signal.SIGINT)
        try:
            errors = process.communicate(timeout=20)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert b"Traceback" not in errors


FILE = """
[parameters]
table = "units.csv"
[model]
dt = 1
G = "k * exp(-1.3 * s) / (5 * s + 1)"
[mpc]
form = "tracking"
[scenario]
steps = 40
reference = [[0, 1]]
"""


@pytest.mark.slow
def test_commands_on_a_run_say_that_its_problem_file_has_changed(jaxtune, tmp_path):
    def warnings():
        commands = "certify run --plants 90", "report run", "export run c.json"
        return [re.findall("has changed since the run: (.*?)\\.", jaxtune(c)[1]) for c in commands]

    file, units = tmp_path / "p.toml", tmp_path / "units.csv"
    file.write_text(FILE)
    units.write_text("k\n1.9\n2.1")
    jaxtune("optimise p.toml --budget 20 --plants 90 --out run")
    file.write_text(f"# a remark changes nothing{FILE}")
    assert warnings() == [[]] * 3
    units.write_text("k\n1.9\n2.2")
    assert warnings() == [["k differs"]] * 3
    assert "has changed since the run" in (tmp_path / "run" / "report.html").read_text("utf-8")
    units.write_text("k\n1.9\n2.1")
    file.write_text(f"{FILE}[goal]\nrisk = 0.01")
    assert "its goal differs" in jaxtune("export run c.json")[1]


@pytest.mark.slow
def test_an_export_says_if_an_older_release_simulated_the_problem_differently(jaxtune, tmp_path):
    run = jt.optimise(lag(), budget=20, plants=90, out="run")
    for factor, warned in ((1, False), (2, True)):
        older = {"versions": {"jaxtune": "0.1.0"}}
        older["witness"] = [factor * cost for cost in run.provenance["witness"]]
        save(tmp_path / "run", replace(run, provenance=run.provenance | older))
        assert ("certificate does not hold" in jaxtune("export run c.json")[1]) == warned


UNITS = """
spec = [{ measure = "iae", output = 0, limit = 9 }]
[parameters]
table = "{table}"
z = { value = 0, std = 1 }
lag = "5 * exp(0.1 * z)"
[model]
dt = 1
G = "gain / (lag * s + 1)"
[pid]
[scenario]
steps = 20
reference = [[0, 1]]
"""


def test_units_are_named_once_each_and_can_be_held_out(jaxtune, tmp_path):
    tables = {"seen": "SN1,2\nSN2,2.2\nSN3,0.6\nSN4,1.7", "held": "B1,1.9\nB2,2.6\nB3,0.01\nB4,1"}
    for name, rows in tables.items():
        (tmp_path / f"{name}.csv").write_text(f"serial,gain\n{rows}")
        (tmp_path / f"{name}.toml").write_text(UNITS.replace("{table}", f"{name}.csv"))
    jaxtune("optimise seen.toml --out run --budget 100 --plants 100")
    worst = re.findall(r"Unit (SN\d) costs .*: (.*)", jaxtune("certify run --plants 101")[0])
    assert (worst[0][0], len(dict(worst))) == ("SN3", 3)
    assert re.findall(r"(\w+) =", worst[0][1]) == ["gain", "lag"]
    out = jaxtune("certify run --problem held.toml --plants 100", status=3)[0]
    assert all(text in out for text in ("3 of 4 listed units", "Unit B3", "were held out"))
