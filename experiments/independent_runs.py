"""The paper's 1250 independent tuning runs, each with its own simulations and its own test plant."""

from functools import cache, partial

import jaxtune as jt
from experiments.common import Context, Data, resumable

RUNS = 1250
QUICK_THRESHOLD = 4450.0

diesel = cache(jt.examples.diesel)


def threshold(context: Context) -> float:
    """A looser threshold makes the quick runs short."""
    goal = diesel().threshold
    assert goal is not None
    return context.size(goal, QUICK_THRESHOLD)


def one_run(threshold: float, seed: int) -> Data:
    result = jt.tune(diesel(), threshold, seed=seed, workers=1, progress=False)
    test = jt.certify(diesel(), result.controller, threshold, 1, seed=seed, workers=1, progress=False)
    return {
        "stopped": result.stopped,
        "nominal_costs": result.nominal_costs,
        "costs": result.costs,
        "test_cost": test.costs[0],
    }


def runs(context: Context) -> list[Data]:
    """Seed 0 belongs to the single run."""
    diesel()
    seeds = range(1, context.size(RUNS, 4) + 1)
    return resumable(context, "runs", partial(one_run, threshold(context)), seeds)
