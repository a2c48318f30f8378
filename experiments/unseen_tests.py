"""The fuller examples, tuned with the defaults, in a test that the search never saw."""

import json
from functools import partial
from typing import NamedTuple

import jaxtune as jt
from experiments import designs
from experiments.common import Context, Data, resumable
from jaxtune.problem.base import origin_of


class Unseen(NamedTuple):
    description: str
    scenario: Data


TESTS = {
    "servomotor": Unseen(
        "a reversal, under a load that swings",
        {
            "steps": 150,
            "reference": [[0, -1.5], [6, 1]],
            "disturbance": [[0, "15 * sin(t)"]],
            "noise": 0.001,
        },
    ),
    "distillation": Unseen(
        "opposite steps at once, while the feed swings",
        {
            "steps": 240,
            "reference": [[0, -0.4, 0.3], [120, 0, 0]],
            "disturbance": [[0, "0.1 * sin(t / 15)"]],
            "noise": 0.004,
        },
    ),
    "four_tanks": Unseen(
        "a ramp down to half the level, and then a leak",
        {
            "steps": 200,
            "reference": [[0, "12.3 - t / 60", "12.8 - t / 60"], [360, 6.3, 6.8]],
            "disturbance": [[600, 1]],
            "noise": 0.01,
        },
    ),
    "aircraft": Unseen(
        "an upset of both angles, in a lasting gust",
        {
            "steps": 160,
            "x0": [0, 2, 0, -6],
            "disturbance": [[2, "0.5 * sin(3 * (t - 2))"]],
            "noise": [0.1, 0.01, 0.01, 0.01],
        },
    ),
}


def _run(context: Context, name: str) -> Data:
    problem, (found,) = designs.problem_of(name), designs.optimised(context, [f"{name}-0"])
    signals = origin_of(problem)["layout"]["signals"]
    measures = [{"measure": "iae", "output": index} for index in signals["output"]["targeted"]]
    measures += [{"measure": "travel", "input": i} for i in range(len(signals["input"]["labels"]))]
    unseen = problem.replace(
        scenario=[TESTS[name].scenario], spec=[each | {"limit": 1} for each in measures]
    )
    row: Data = {"test": TESTS[name].description}
    for key, controller in (
        ("baseline", problem.baseline),
        ("tuned", designs.controller_of(found)),
    ):
        plants = context.size(2000, 90)
        again = jt.certify(unseen, controller, plants=plants, seed=1, progress=False)
        row[key] = {
            "passed": found[key]["passed"],
            "unstable": (again.unstable or 0) / plants,
            "measures": {check.name: check.quantile for check in again.checks if check.limit},
        }
    return {"json": json.dumps(row)}  # as finished work is kept in arrays


def compute(context: Context) -> Data:
    names = context.size(list(TESTS), ["servomotor"])
    rows = resumable(context, "unseen", partial(_run, context), names, 1)
    return {"examples": {n: json.loads(row["json"]) for n, row in zip(names, rows, strict=True)}}
