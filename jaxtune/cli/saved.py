"""The commands that work on a saved run."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from jaxtune import mpc
from jaxtune.cli import options
from jaxtune.cli.printing import certificate_record, conclude, run_record
from jaxtune.cli.sources import open_run, saved_mpc
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError
from jaxtune.report import verdict
from jaxtune.runs.saved import load_run
from jaxtune.tuning.certificate import Exam
from jaxtune.tuning.result import final_controller
from jaxtune.tuning.workflow import certify_saved

_folder = click.argument("folder", metavar="DIR", type=Path)


@click.command()
@_folder
@options.certificate
@click.option("--threshold", type=float, help="Test another cost.  [default: the run's]")
@click.option("--seed", type=int, help="Another seed gives other plants.  [default: the run's]")
@options.problem_of_run
@options.as_json
@options.execution
def certify(
    folder: Path,
    plants: int,
    confidence: float,
    threshold: float | None,
    seed: int | None,
    source: str | None,
    as_json: bool,
    **execution: Any,
) -> int:
    """Test a saved run's controller on fresh plants.

    If the problem is Python code, this imports the file or module that the run was tuned from.
    """
    with options.running(**execution) as how:
        result = open_run(folder, source, import_code=True)
        assert result.problem is not None
        runner = Runner(result.problem, precision=result.settings.precision, **how)
        threshold = result.threshold if threshold is None else threshold
        seed = result.settings.seed if seed is None else seed
        exam = Exam.checked(threshold, plants, confidence, seed)
        result, certificate = certify_saved(runner, result, exam, folder)
    record = run_record(result) | {"certificate": certificate_record(certificate)}
    lines = [("Problem", result.name), *certificate.lines()]
    return conclude(as_json, record, lines, verdict.of_certificate(certificate, result.risk))


@click.command()
@_folder
@click.option("--out", "-o", type=Path, metavar="FILE", help="[default: DIR/report.html]")
@options.problem_of_run
def report(folder: Path, out: Path | None, source: str | None) -> None:
    """Write one self-contained HTML page on a saved run."""
    from jaxtune.report import write_html  # matplotlib is slow to import

    out = out or folder / "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}. Give a name that ends in .html.")
    with redirect_stdout(sys.stderr):
        write_html(open_run(folder, source), out)
    click.echo(f"Wrote {out}")


@click.command()
@_folder
@click.argument("file", type=Path)
def export(folder: Path, file: Path) -> None:
    """Write Q, R, P and the LQR gain K of each mode to FILE: .mat, .npz or .json."""
    result = load_run(folder)
    problem = saved_mpc(result)
    if problem is None:
        raise InputError(
            f"The run in {folder} is not of an MPC, so it has no Q, R, P or gain to export. Its "
            "controller is in the output of --json, and in jaxtune.load_run(DIR).controller."
        )
    if file.resolve().parent == folder.resolve() and file.name.startswith(("run.", "data-")):
        raise InputError(
            f"{file} would take the place of the run's own files. Choose another name."
        )
    mpc.export(problem, final_controller(result), file)
    click.echo(f"Wrote {file}")
    outcome = verdict.of_run(result)
    if not outcome.met:
        click.echo(f"Warning: {outcome.headline}. {outcome.detail}", err=True)
