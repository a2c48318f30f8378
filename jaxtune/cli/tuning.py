"""`jaxtune tune`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from jaxtune.cli import options
from jaxtune.cli.printing import conclude, run_record
from jaxtune.cli.sources import load_problem
from jaxtune.errors import whole_number
from jaxtune.tuning import refinement, search, selection, verdict
from jaxtune.tuning.certificate import Certificate, certify, check_certificate_size
from jaxtune.tuning.display import Line
from jaxtune.tuning.result import Result
from jaxtune.tuning.saved_runs import save_certificate


@click.command()
@click.argument("source", metavar="PROBLEM")
@click.option("--threshold", type=float, help="The cost to meet.  [default: the problem's]")
@options.rule
@click.option("--max-samples", default=100_000, help="Give up after this many.")
@options.certificate
@click.option("--top", type=int, metavar="M", help="Certify the best of the top M on trial plants.")
@click.option("--refine", is_flag=True, help="Improve the controller by gradient descent.")
@click.option(
    "--objective",
    type=click.Choice(refinement.OBJECTIVES),
    default="mean",
    help="The cost that --refine lowers.",
)
@click.option("--out", type=Path, metavar="DIR", help="Save the run here, or resume it.")
@options.as_json
@options.precision
@options.execution
def tune(
    source: str,
    threshold: float | None,
    risk: float | None,
    nu: float,
    rule: str,
    seed: int,
    max_samples: int,
    plants: int,
    confidence: float,
    top: int | None,
    refine: bool,
    objective: str,
    out: Path | None,
    as_json: bool,
    precision: str,
    **execution: Any,
) -> int:
    """Tune a controller, then certify it on fresh plants.

    PROBLEM is an example's name, a .toml file, or module_or_file.py:name.
    """
    started = time.perf_counter()
    check_certificate_size(plants, confidence)
    if top is not None:
        whole_number("--top", top)
    with options.running(**execution) as how:
        problem = load_problem(source)
        if refine:
            refinement.checked_traceable(problem)
        result = search.tune(
            problem,
            threshold,
            risk,
            seed,
            nu=nu,
            rule=rule,
            max_samples=max_samples,
            out=out,
            precision=precision,
            **how,
        )
        lines: list[Line] = []
        if result.index is not None:
            size = {"plants": plants, "confidence": confidence}
            certificate, lines = _follow_up(result, top, objective if refine else None, size, how)
            if out is not None and certificate is not result.certificate:
                save_certificate(out, replace(result, certificate=certificate))
            result = replace(result, certificate=certificate)

    seconds = time.perf_counter() - started
    kept = f"Saved in {out}." if out else "Add --out DIR to keep the controller for export."
    lines = [*result.lines(), *lines, ("Time", f"{seconds:.1f} s. {kept}")]
    return conclude(
        as_json, run_record(result) | {"seconds": seconds}, lines, verdict.of_run(result)
    )


def _follow_up(
    result: Result, top: int | None, objective: str | None, size: dict, how: dict[str, Any]
) -> tuple[Certificate, list[Line]]:
    """Select, refine and certify, as asked."""
    problem, controller, seed = result.problem, result.controller, result.settings.seed
    assert problem is not None
    certificate, lines = None, []
    if top is not None:
        selected = selection.select(problem, result, top, **size, **how)
        controller, certificate = selected.controller, selected.certificate
        lines.append(selected.headline())
    if objective is not None:
        refined = refinement.refine(
            refinement.checked_traceable(problem),
            controller,
            objective,
            threshold=result.threshold,
            seed=seed,
            batching=how["batching"],
            progress=how["progress"],
            **size,
        )
        certificate = refined.certificate
        lines.append(refined.headline())
    wanted = size | {"seed": seed, "origin": "tuned"}
    if certificate is None and all(
        getattr(result.certificate, k, None) == v for k, v in wanted.items()
    ):
        certificate = result.certificate
    precision = result.settings.precision
    return certificate or certify(
        problem, controller, result.threshold, seed=seed, precision=precision, **size, **how
    ), lines
