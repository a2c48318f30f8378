"""What `optimise` gains on each published design, and on the engine, with its default settings."""

from functools import partial

import numpy as np

import jaxtune as jt
from experiments.common import Context, Data, resumable
from jaxtune.results.certificate import Certificate, quantile

# Where each model is from. The head of its problem file says what else is its authors'.
SOURCES = {
    "cartpole": "pyMPC",
    "crazyflie": "TinyMPC",
    "cruise_control": "MathWorks",
    "fractionator": "Prett and Morari",
    "heat_pump": "JuliaHub",
    "lane_keeping": "MathWorks",
    "oven_pid": "this project",
    "scheduled_reactor": "MathWorks",
    "stirred_tank": "Rawlings, Mayne and Diehl",
    "engine": "after Chin et al.",
}


def _figures(certificate: Certificate, risk: float) -> Data:
    return {
        "level": quantile(certificate.stable_costs, risk),
        "passed": np.mean(certificate.stable_costs <= 1) if certificate.checks else np.nan,
        "unstable": (certificate.unstable or 0) / certificate.plants,
        "disk_margin": np.min(certificate.margins["disk_margin"]),
        "noise_gain": np.max(certificate.margins["noise_gain"]),
        "checks": [check.quantile for check in certificate.checks],
    }


def _run(options: Data, name: str) -> Data:
    found = jt.optimise(getattr(jt.examples, name)(), progress=False, **options)
    assert found.certificate is not None
    assert found.baseline is not None
    row = {
        "example": name,
        "source": SOURCES[name],
        "has_goal": found.threshold is not None,
        "goal_met": found.goal_met,
        "check_names": [check.name for check in found.certificate.checks],
        "check_limits": [check.limit or np.nan for check in found.certificate.checks],
    }
    row |= {f"controller_{name}": part for name, part in found.controller._asdict().items()}
    for side, certificate in (("baseline", found.baseline), ("tuned", found.certificate)):
        row |= {f"{side}_{key}": value for key, value in _figures(certificate, found.risk).items()}
    return row


def compute(context: Context) -> Data:
    options: Data = {"budget": 100, "plants": 90} if context.quick else {}
    names = context.size(list(SOURCES), ["oven_pid"])
    return {"rows": resumable(context, "designs", partial(_run, options), names, 1)}
