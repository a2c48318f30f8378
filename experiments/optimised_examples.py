"""`optimise` over several seeds of each small example."""

from functools import cache, partial

import numpy as np

import jaxtune as jt
from experiments.common import Context, Data, machine, resumable
from jaxtune.results.certificate import quantile

# Each row's example, its seeds, and whether it has the safeguards.
ROWS = (
    ("column", 10, True),
    ("servo", 10, True),
    ("tanks", 10, True),
    ("afti16", 3, True),
    ("afti16", 3, False),
    ("diesel", 3, True),
    ("diesel", 3, False),
)
_COLUMNS = ("level", "goal_met", "kept", "unstable", "baseline", "early")


@cache
def _problem(example: str) -> jt.mpc.MPCProblem:
    return getattr(jt.examples, example)()


def _run(options: Data, key: str) -> Data:
    example, safeguards, seed = key.split("_")
    optimise = partial(
        jt.optimise,
        _problem(example),
        seed=int(seed),
        safeguards=safeguards == "True",
        progress=False,
    )
    found, early = optimise(**options), optimise(stop_early=True)
    assert found.certificate is not None
    assert found.baseline is not None
    return {
        "level": found.level,
        "goal_met": found.goal_met,
        "kept": all(each.kept for each in found.safeguards),
        "unstable": (found.certificate.unstable or 0) / found.certificate.plants,
        "baseline": quantile(found.baseline.stable_costs, found.risk),
        "early": early.simulations if early.goal_met else np.inf,
    }


def compute(context: Context) -> Data:
    options: Data = {"budget": 100, "plants": 90} if context.quick else {}
    rows = []
    for example, seeds, safeguards in context.size(list(ROWS), [("servo", 1, True)]):
        keys = [f"{example}_{safeguards}_{seed}" for seed in range(seeds)]
        runs = resumable(context, "optimised", partial(_run, options), keys, 1)
        columns = {name: [run[name] for run in runs] for name in _COLUMNS}
        rows.append({"example": example, "safeguards": safeguards} | columns)
    return {"machine": machine(), "rows": rows}
