"""How long commands take, each in a fresh process from its start to its exit."""

import compileall
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.common import ROOT, Data


def _run(checkout: Path, cache: Path, *arguments: str) -> tuple[float, float]:
    """The seconds, and the peak memory in MB."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXTUNE_CACHE", "XLA_FLAGS", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["XDG_CACHE_HOME"] = str(cache)
    command, started = [sys.executable, "-m", "jaxtune", *arguments], time.perf_counter()
    silent = subprocess.DEVNULL
    with subprocess.Popen(
        command, cwd=checkout, env=environment, stdout=silent, stderr=silent
    ) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise RuntimeError(f"jaxtune {' '.join(arguments)} failed in {checkout}.")
    return time.perf_counter() - started, usage.ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )


def waits(turns: int, beside: Path | None) -> Data:
    """Medians for this checkout and, by turns with it, for another."""
    checkouts = {"this": ROOT} | ({"beside": beside} if beside else {})
    found: dict[str, list] = {name: [] for name in checkouts}
    for checkout in checkouts.values():
        compileall.compile_dir(checkout / "jaxtune", quiet=1)  # as pip does
    for _ in range(turns):
        for name, checkout in checkouts.items():
            with TemporaryDirectory() as folder:
                commands = {
                    "first": ["tune", "diesel"],
                    "later": ["tune", "diesel", "--out", f"{folder}/run"],
                    "report": ["report", f"{folder}/run"],
                    "export": ["export", f"{folder}/run", f"{folder}/controller.mat"],
                    "help": ["--help"],
                }
                runs = {key: _run(checkout, Path(folder), *each) for key, each in commands.items()}
            runs |= _optimise_and_edit(checkout)
            peaks = {"peak_mb": runs["first"][1], "optimise_peak_mb": runs["optimise"][1]}
            found[name].append({key: seconds for key, (seconds, _) in runs.items()} | peaks)
    return {
        name: {key: np.median([row[key] for row in rows]) for key in rows[0]}
        for name, rows in found.items()
    }


def _optimise_and_edit(checkout: Path) -> dict[str, tuple[float, float]]:
    """A first `optimise column`; then a pilot, before and after a window and a measure change."""
    with TemporaryDirectory() as folder:
        cache, file = Path(folder), Path(folder, "column.toml")
        first = _run(checkout, cache, "optimise", "column")
        _run(checkout, cache, "init", "column", str(file))
        command = "plan", str(file), "--pilot", "32"
        _run(checkout, cache, *command)
        unchanged, text = _run(checkout, cache, *command), file.read_text(encoding="utf-8")
        edited = text.replace("start = 25", "start = 30").replace('"rms_error"', '"max_error"')
        file.write_text(edited, encoding="utf-8")
        return {
            "optimise": first,
            "unchanged": unchanged,
            "edited": _run(checkout, cache, *command),
        }
