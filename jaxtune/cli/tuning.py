"""`jaxtune tune`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from jaxtune.cli import options
from jaxtune.cli.printing import conclude, run_record
from jaxtune.cli.sources import load_problem
from jaxtune.engine.execution import plan_execution
from jaxtune.errors import whole_number
from jaxtune.runs.saved import save_certificate
from jaxtune.tuning import refinement, search, selection, verdict
from jaxtune.tuning.certificate import Certificate, certify, check_certificate_size
from jaxtune.tuning.display import Line
from jaxtune.tuning.result import Result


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
    how = how | {"precision": result.settings.precision}
    origin, lines = "tuned", []
    if top is not None:
        execution = plan_execution(problem, **{k: v for k, v in how.items() if k != "progress"})
        trial = selection.try_best(
            problem, result, top, selection.TRIAL_PLANTS, execution, how["progress"]
        )
        controller, origin = trial.controller, "selected"
        lines.append(trial.headline(result.threshold))
    test = {"threshold": result.threshold, "seed": seed, **size}
    if objective is not None:
        traceable = refinement.checked_traceable(problem)
        refined = refinement.refine(traceable, controller, objective, **test, **how)
        assert refined.certificate is not None
        return refined.certificate, [*lines, refined.headline()]
    saved, wanted = result.certificate, test | {"origin": "tuned"}
    if saved and top is None and all(getattr(saved, key) == wanted[key] for key in wanted):
        return saved, lines
    return replace(certify(problem, controller, **test, **how), origin=origin), lines
