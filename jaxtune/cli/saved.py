"""The commands that work on a saved run."""

import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem
from jaxtune.cli.execution import running
from jaxtune.cli.printing import certificate_record, conclude, run_record
from jaxtune.cli.sources import changes_since, open_run, open_to_certify, saved_problem
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError
from jaxtune.export.writing import write_export
from jaxtune.report import verdict
from jaxtune.results.result import final_candidate, final_controller
from jaxtune.tuning.certification import CertificateSettings
from jaxtune.tuning.optimisation import check_enough
from jaxtune.tuning.workflow import certify_saved


def certify(
    folder: Path,
    plants: int,
    confidence: float,
    threshold: float | None,
    seed: int | None,
    stop_early: bool,
    source: str | None,
    as_json: bool,
    **execution: Any,
) -> int:
    with running(**execution) as how:
        result, is_other = open_to_certify(folder, source)
        changes = [] if is_other else changes_since(result)
        runner = Runner(result.problem, precision=result.settings.precision, **how)
        threshold = result.threshold if threshold is None else threshold
        if threshold is None and stop_early:
            raise InputError(
                "--stop-early needs a threshold, and the run has none. Give --threshold."
            )
        seed = result.settings.seed if seed is None else seed
        certificate_settings = CertificateSettings.checked(
            0 if threshold is None else threshold, plants, confidence, seed
        )
        certificate_settings = certificate_settings._replace(threshold=threshold)
        if threshold is None:
            check_enough("plants", plants, result.risk, certificate_settings)
        result, certificate = certify_saved(
            runner,
            result,
            certificate_settings,
            folder,
            final_candidate(result),
            stop_early,
            is_other,
        )
    if is_other and certificate.units:  # the search may not have seen these
        certificate = replace(certificate, units=certificate.units._replace(searched=False))
    record = run_record(result) | {"certificate": certificate_record(certificate)}
    outcome, name = verdict.of_certificate(certificate, result.risk), result.name
    if is_other:
        name = f"{name}, on the plants of {source}. The run keeps the certificate of its own."
    lines = [(outcome.headline, outcome.detail), ("Problem", name), *certificate.lines()]
    lines += [("Warning", text) for text in changes]
    return conclude(as_json, record | {"warnings": changes}, lines, outcome)


def report(folder: Path, out: Path | None, source: str | None) -> None:
    from jaxtune.report import write_html  # matplotlib is slow to import

    out = out or folder / "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {out}. Give a name that ends in .html.")
    with redirect_stdout(sys.stderr):
        run = open_run(folder, source)
        warnings = [*run.provenance.get("warnings", ()), *changes_since(run)]
        write_html(replace(run, provenance=run.provenance | {"warnings": warnings}), out)
    click.echo(f"Wrote {out}")


def export(folder: Path, file: Path, source: str | None, precision: str) -> None:
    with redirect_stdout(sys.stderr):
        result = open_run(folder, source)
    problem = result.problem or saved_problem(result)
    if problem is None and "mpc" in result.provenance["description"]:
        raise InputError(
            f"The model of {folder} is Python code. Name it with --problem file.py:name."
        )
    if not isinstance(problem, ClosedLoopProblem):
        raise InputError(
            f"The run in {folder} is not of an MPC or of PID, so it has nothing to export. Its "
            "controller is in the output of --json, and in jaxtune.load_run(DIR).controller."
        )
    if file.resolve().parent == folder.resolve() and file.name.startswith(("run.", "data-")):
        raise InputError(
            f"{file} would take the place of the run's own files. Choose another name."
        )
    warnings = [*result.provenance.get("warnings", ()), *changes_since(result)]
    run = replace(result, provenance=result.provenance | {"warnings": warnings})
    files, notes = write_export(problem, final_controller(result), file, run, precision)
    click.echo("\n".join([f"Wrote {', '.join(map(str, files))}", *notes]))
    outcome = verdict.of_run(result)
    if outcome.has_caveats or (not outcome.met and outcome.headline != "CERTIFIED"):
        click.echo(f"Warning: {outcome.headline}. {outcome.detail}", err=True)
