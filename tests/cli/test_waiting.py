import json
import os
import subprocess
import sys
import threading

import jax
import pytest

import jaxtune as jt
from jaxtune.engine import progress

COMPILING = "/jax/core/compile/backend_compile_duration"


def test_help_does_not_load_jax():
    script = """
import sys
from jaxtune.cli import jaxtune, main
for command in ([], *([name] for name in jaxtune.commands)):
    main([*command, "--help"])
sys.exit("jax" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("Usage:")) == (0, 10)


def test_commands_load_slow_libraries_only_when_they_use_them():
    script = """
import sys
import jaxtune.cli.saved, jaxtune.cli.tuning, jaxtune.report.page
print(*{"optax", "scipy.optimize", "scipy.signal", "scipy.stats"} & set(sys.modules), end="")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize("shown", [True, False])
def test_compiling_is_announced_once(shown, capsys, monkeypatch):
    class AtOnce(threading.Timer):
        def start(self):
            self.function()

    monkeypatch.setattr(progress.threading, "Timer", AtOnce)
    with progress.compiling_notice(shown):
        for factor in (2, 3):
            jax.jit(lambda x, factor=factor: factor * x)(1.0)
    assert capsys.readouterr().err.count("Compiling") == shown


@pytest.mark.parametrize(
    ("example", "changes"),
    [
        ("afti16", {"25": "24", "threshold = ": "threshold = 1"}),
        pytest.param(
            "servo",
            {"220": "210", "limit = ": "limit = 1", "value = ": "value = 1"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_new_bound_parameter_or_threshold_compiles_nothing(example, changes, jaxtune, tmp_path):
    jaxtune(f"init {example} plant.toml")
    command, file = "plan plant.toml --pilot 32 --json", tmp_path / "plant.toml"
    before, compilations = jaxtune(command)[0], []
    for old, new in changes.items():
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new, 1 if "=" in old else -1))

    def listen(event, _, **details):
        compilations.extend([details] * (event == COMPILING))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert jaxtune(command)[0] != before
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compilations == []


@pytest.mark.slow
def test_editing_the_specifications_compiles_nothing():
    first = {"measure": "max_error", "output": 0, "start": 25, "limit": 0.05}
    edits = [
        [first | {"start": 10, "end": 70, "output": 1, "limit": 2}],
        [{"measure": "travel", "input": 1, "limit": 1}],
        [first, {"measure": "settling_time", "output": 0, "end": 80, "limit": 2}],
        [first, {"measure": "phase_margin", "limit": 90}],
    ]
    column, compilations = jt.examples.column(), []

    def certificate(spec):
        return jt.certify(column.replace(spec=spec), column.baseline, 1, plants=20, progress=False)

    def listen(event, _, **details):
        compilations.extend([details] * (event == COMPILING))

    costs = [certificate([first]).costs[0]]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        costs += [certificate(each).costs[0] for each in edits]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compilations == []
    assert len(set(costs)) == len(costs)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["fragile", "servo"])
def test_a_second_command_finds_the_code_of_the_first(example, tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [sys.executable, "-m", "jaxtune", "tune", example, "--plants", "100", "--json"]
    kept, results, traced = [], [], []
    for _ in range(2):
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        kept.append({path.name for path in tmp_path.rglob("jit_simulate*-cache")})
        results.append(json.loads(done.stdout) | {"seconds": 0})
        traced.append("jit(flat)" in done.stderr)  # the lowering of a trace that is to be kept
    assert kept[0] == kept[1] != set()
    assert results[0] == results[1]
    assert traced == [True, False]
