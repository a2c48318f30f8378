"""Results on standard output, as a summary or as JSON."""

import json
import math
from dataclasses import asdict, fields, is_dataclass
from typing import Any

import click
import numpy as np

from jaxtune.base.display import Line, as_text
from jaxtune.report.verdict import Verdict
from jaxtune.results.certificate import Certificate
from jaxtune.results.optimum import Optimum
from jaxtune.results.result import Result, final_controller, replacement
from jaxtune.stats.rule import Readings

_GOAL_NOT_MET = 3


def show(as_json: bool, record: dict[str, Any], lines: list[Line]) -> None:
    click.echo(json.dumps(_plain(record), allow_nan=False) if as_json else as_text(lines))


def conclude(as_json: bool, record: dict[str, Any], lines: list[Line], verdict: Verdict) -> int:
    show(as_json, {"goal_met": verdict.met} | record, lines)
    return 0 if verdict.met else _GOAL_NOT_MET


def run_record(result: Result | Optimum) -> dict[str, Any]:
    certificates = {
        name: found and certificate_record(found)
        for name, found in (("certificate", result.certificate), ("baseline", result.baseline))
    }
    if isinstance(result, Optimum):
        own = {name: getattr(result, name) for name in ("level", "simulations", "controller")}
        own["safeguard_limits"] = [
            each._asdict() | {"kept": each.kept} for each in result.safeguards
        ]
        settings = {key: value for key, value in asdict(result.settings).items() if key != "start"}
        return {"problem": result.name} | own | settings | certificates
    names = ("stopped", *Readings._fields, "nominal_cost", "failures", "softened", "cause")
    copula = result.copula
    return {
        "problem": result.name,
        **{name: getattr(result, name) for name in names},
        "guarantee": None if replacement(result) else result.guarantee,
        **asdict(result.settings),
        "copula": copula and asdict(copula) | {"warns": copula.warns, "loss": copula.loss},
        **certificates,
        "controller": None if result.index is None else final_controller(result),
    }


def certificate_record(certificate: Certificate) -> dict[str, Any]:
    names = ["passed", "plants", "lower_bound", "confidence", "threshold", "seed", "origin"]
    names += ["failures", "softened", "identical", "checks", "broke_bounds", "sequential"]
    names += ["joint_confidence", "unstable", "stable_passed", "stable_lower_bound", "worst"]
    names += ["loop_is_of_model", "unsolved", "unconverged", "unconverged_steps", "population"]
    costs = certificate.costs
    spread = {"min_cost": costs.min(), "mean_cost": costs.mean(), "max_cost": costs.max()}
    attempts = {"attempt": len(certificate.earlier) + 1, "earlier": certificate.earlier}
    units = certificate.units and {
        "listed": certificate.units.listed,
        "simulated": len(certificate.units.costs),
        "passed": certificate.units.passed(certificate.threshold),
    }
    record = {name: getattr(certificate, name) for name in names}
    margins = {
        name: {
            "plants": len(values),
            "min": values.min(),
            "median": np.median(values),
            "max": values.max(),
        }
        for name, values in certificate.margins.items()
    }
    return record | spread | attempts | {"units": units, "margins": margins}


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity, so that becomes null."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else repr(value)
