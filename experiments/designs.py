"""What `optimise` gains on each example with its default settings, over three seeds."""

import json
from functools import lru_cache, partial

import numpy as np

import jaxtune as jt
from experiments.common import Context, Data, resumable
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem
from jaxtune.report.signals import much_worse
from jaxtune.results.certificate import Certificate, quantile
from jaxtune.results.optimum import every_safeguard

WITHOUT_SCHEDULE = "without_schedule"
_NOT_LOOPS = ("fragile", "pid", "stability")
EXAMPLES = [name for name in jt.examples.__all__ if name not in _NOT_LOOPS]
SEEDS = 3


@lru_cache(maxsize=1)
def problem_of(name: str) -> ClosedLoopProblem:
    if name != WITHOUT_SCHEDULE:
        return getattr(jt.examples, name)()
    # `scheduled_reactor` with one nonlinear model, and all else the same.
    first_point: Data = {"x_trim": [311.26, 8.57], "u_trim": 291.99}
    changes: Data = {"form": "nonlinear", "operating_point": None, "schedule_on": None}
    return jt.examples.scheduled_reactor().replace(**first_point, **changes)


def _figures(certificate: Certificate, risk: float) -> Data:
    margins = certificate.margins
    return {
        "level": quantile(certificate.stable_costs, risk),
        "passed": certificate.stable_passed / certificate.plants,
        "unstable": (certificate.unstable or 0) / certificate.plants,
        "disk_margin": np.min(margins["disk_margin"][:500]),
        "multiloop": np.min(margins.get("multiloop_disk_margin", np.nan)),
        "noise_gain": np.max(margins["noise_gain"][:500]),
        "checks": [check.quantile for check in certificate.checks],
        "shares": [check.passed / certificate.plants for check in certificate.checks],
    }


def _run(options: Data, key: str) -> Data:
    name, seed = key.split("-")
    found = jt.optimise(problem_of(name), seed=int(seed), progress=False, **options)
    assert found.certificate is not None
    assert found.baseline is not None
    row = {
        "example": name,
        "seed": int(seed),
        "has_goal": found.threshold is not None,
        "goal_met": found.goal_met,
        "is_baseline": found.certificate.origin == "baseline",
        "relaxed": [each.name for each in every_safeguard(found) if not each.kept],
        "hunts": found.certificate.hunting is not None,
        "has_worse_signal": bool(much_worse(found.certificate, found.baseline)),
        "check_names": [check.name for check in found.certificate.checks],
        "check_limits": [check.limit for check in found.certificate.checks],
        "controller": found.controller._asdict(),
        "baseline": _figures(found.baseline, found.risk),
        "tuned": _figures(found.certificate, found.risk),
    }
    # Finished work is kept in arrays. The summary stays there, for whoever judges the run.
    return {"json": json.dumps(row, default=lambda a: a.tolist()), "summary": str(found)}


def optimised(context: Context, keys: list[str]) -> list[Data]:
    """Each key is an example and a seed, as in "servo-0"."""
    options: Data = {"budget": 100, "plants": 90} if context.quick else {}
    runs = resumable(context, "designs", partial(_run, options), keys, 1)
    return [json.loads(each["json"]) for each in runs]


def controller_of(row: Data) -> tuple:
    kind = type(problem_of(row["example"]).baseline)
    return kind(**{name: np.array(values) for name, values in row["controller"].items()})


def compute(context: Context) -> Data:
    keys = [f"{name}-{seed}" for name in EXAMPLES for seed in range(SEEDS)]
    return {
        "rows": optimised(context, context.size([*keys, f"{WITHOUT_SCHEDULE}-0"], ["oven_pid-0"]))
    }
