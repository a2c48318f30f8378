"""The command that fits a problem's plant to logs."""

from pathlib import Path
from typing import Any

from jaxtune.cli.printing import show
from jaxtune.cli.sources import load_problem
from jaxtune.errors import InputError
from jaxtune.fitting.result import check_output
from jaxtune.fitting.workflow import fitted


def fit(source: str, logs: tuple[Path, ...], out: Path, as_json: bool, quiet: bool) -> None:
    check_output(out, ".csv", logs)
    problem: Any = source if source.lower().endswith(".toml") else load_problem(source)
    found, page = fitted(problem, logs or None, not quiet, {}), out.with_suffix(".html")
    found.save(out)
    found.write_html(page)
    names = ("units", "parameters", "fit", "warnings", "failed")
    record = {"problem": found.name} | {name: getattr(found, name) for name in names}
    text = f"{out} has the units, and {page} draws each log beside its model."
    show(as_json, record, [*found.lines(), ("Saved", text)])
    if found.failed:
        raise InputError(
            f"{out} lacks {len(found.failed)} of the logs. {' '.join(found.failed.values())}"
        )
