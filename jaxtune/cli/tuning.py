"""`jaxtune tune` and `jaxtune optimise`."""

import time
from pathlib import Path
from typing import Any

from jaxtune.base.display import Line
from jaxtune.cli.execution import running
from jaxtune.cli.printing import conclude, run_record
from jaxtune.cli.sources import load_problem
from jaxtune.engine.runner import Runner
from jaxtune.report import summary, verdict
from jaxtune.results.settings import make_settings, threshold_of
from jaxtune.tuning import optimisation
from jaxtune.tuning.certification import CertificateSettings
from jaxtune.tuning.workflow import tune_and_certify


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
    started = time.perf_counter()
    with running(**execution) as how:
        runner = Runner(load_problem(source), precision=precision, **how)
        settings = make_settings(
            threshold_of(runner.problem, threshold),
            risk,
            default_risk=runner.problem.risk,
            nu=nu,
            rule=rule,
            seed=seed,
            precision=precision,
        )
        certificate_settings = CertificateSettings.checked(
            settings.threshold, plants, confidence, seed
        )
        goal = objective if refine else None
        tuned = tune_and_certify(
            runner, settings, max_samples, certificate_settings, top, goal, out
        )
    return _concluded(tuned.result, summary.of_tuned(tuned), started, out, as_json)


def optimise(
    source: str,
    threshold: float | None,
    risk: float | None,
    seed: int,
    budget: int | None,
    stop_early: bool,
    no_safeguards: bool,
    plants: int,
    confidence: float,
    out: Path | None,
    as_json: bool,
    **execution: Any,
) -> int:
    started = time.perf_counter()
    with running(**execution) as how:
        search: dict[str, Any] = {"budget": budget, "stop_early": stop_early, "out": out}
        search |= {"plants": plants, "confidence": confidence, "safeguards": not no_safeguards}
        found = optimisation.optimise(load_problem(source), threshold, risk, seed, **search | how)
    return _concluded(found, found.lines(), started, out, as_json)


def _concluded(run: Any, lines: list[Line], started: float, out: Path | None, as_json: bool) -> int:
    seconds = time.perf_counter() - started
    kept = f"Saved in {out}." if out else "Add --out DIR to keep the controller for export."
    lines = [*lines, ("Time", f"{seconds:.1f} s. {kept}")]
    return conclude(as_json, run_record(run) | {"seconds": seconds}, lines, verdict.of_run(run))
