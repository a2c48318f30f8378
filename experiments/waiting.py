"""How long commands take, each in a fresh process from its start to its exit.

Only public names are used, so that another release can be timed by turns with this one.
"""

import compileall
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from experiments.common import ROOT, Data

# It prints the microseconds for a step of a certificate without margins, on one core.
_CERTIFICATE = """
import os, statistics, sys, timeit
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jaxtune as jt
jax.config.update("jax_enable_x64", True)
problem, plants = getattr(jt.examples, sys.argv[1])().replace(spec=None), int(sys.argv[2])
steps = len(problem.simulate(problem.nominal_plant, problem.baseline).u)
def run():
    jt.certify(problem, problem.baseline, 1, plants, margins=False, progress=False)
print(1e6 * statistics.median(timeit.repeat(run, number=1, repeat=4)[1:]) / (plants * steps))
"""


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def _python(checkout: Path, cache: Path, *arguments: str) -> Finished:
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXTUNE_CACHE", "XLA_FLAGS", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["XDG_CACHE_HOME"] = str(cache)
    started, streams = time.perf_counter(), Data(stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=checkout, env=environment, text=True, **streams) as job:
        assert job.stdout is not None
        output = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise RuntimeError(f"python {' '.join(arguments)} failed in {checkout}.")
    megabytes = usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
    return Finished(time.perf_counter() - started, megabytes, output)


def _command(checkout: Path, cache: Path, *arguments: str) -> Finished:
    return _python(checkout, cache, "-m", "jaxtune", *arguments)


def _tune_and_export(checkout: Path, folder: Path) -> Data:
    commands = {
        "first": ["tune", "diesel"],
        "later": ["tune", "diesel", "--out", f"{folder}/run"],
        "report": ["report", f"{folder}/run"],
        "export": ["export", f"{folder}/run", f"{folder}/controller.mat"],
        "export_c": ["export", f"{folder}/run", f"{folder}/controller.c"],
        "help": ["--help"],
    }
    runs = {key: _command(checkout, folder, *each) for key, each in commands.items()}
    return {key: each.seconds for key, each in runs.items()} | {"peak_mb": runs["first"].peak_mb}


def _optimise_and_edit(checkout: Path, folder: Path) -> Data:
    """`optimise column` twice; then a pilot, before and after a window and a measure change."""
    first, again = (_command(checkout, folder, "optimise", "column") for _ in range(2))
    _command(checkout, folder, "init", "column", str(file := folder / "column.toml"))
    command = "plan", str(file), "--pilot", "32"
    _command(checkout, folder, *command)
    unchanged, text = _command(checkout, folder, *command), file.read_text(encoding="utf-8")
    edited = text.replace("start = 25", "start = 30").replace('"rms_error"', '"max_error"')
    file.write_text(edited, encoding="utf-8")
    return {
        "optimise": first.seconds,
        "optimise_peak_mb": first.peak_mb,
        "optimise_again": again.seconds,
        "unchanged": unchanged.seconds,
        "edited": _command(checkout, folder, *command).seconds,
    }


def _certificates(checkout: Path, folder: Path) -> Data:
    return {
        f"{name}_us": float(_python(checkout, folder, "-c", _CERTIFICATE, name, plants).output)
        for name, plants in (("engine", "256"), ("tanks", "8192"))
    }


def _optimise_engine(checkout: Path, folder: Path) -> Data:
    run = _command(checkout, folder, "optimise", "engine")
    level = re.findall(r"of the fleet costs at most (\d+\.\d+)", run.output)[0]
    return {"engine": run.seconds, "engine_level": float(level)}


def waits(turns: int, beside: Path | None) -> Data:
    """Medians for this checkout and, by turns with it, for another. The slow parts get one turn."""
    checkouts = {"this": ROOT} | ({"beside": beside} if beside else {})
    found: dict[str, dict[str, list]] = {name: {} for name in checkouts}
    for checkout in checkouts.values():
        compileall.compile_dir(checkout / "jaxtune", quiet=1)  # as pip does
    parts: list[Callable[[Path, Path], Data]] = [_tune_and_export, _optimise_and_edit]
    for part in [*parts * turns, _certificates, _optimise_engine]:
        for name, checkout in checkouts.items():
            with TemporaryDirectory() as folder:
                for key, value in part(checkout, Path(folder)).items():
                    found[name].setdefault(key, []).append(value)
    return {name: {key: np.median(row[key]) for key in row} for name, row in found.items()}
