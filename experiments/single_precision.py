"""What float32 changes: the independent runs' first seeds again, on the same samples."""

from functools import partial

import numpy as np

import jaxtune as jt
from experiments.common import Context, Data, resumable
from experiments.independent_runs import diesel, runs, threshold


def _run(threshold: float, seed: int) -> Data:
    result = jt.tune(diesel(), threshold, seed=seed, precision="float32", workers=1, progress=False)
    return {"nominal_costs": result.nominal_costs, "costs": result.costs}


def compute(context: Context) -> Data:
    seeds = range(1, context.size(12, 1) + 1)
    singles = resumable(context, "float32", partial(_run, threshold(context)), seeds)
    pairs = list(zip(singles, runs(context, len(seeds)), strict=True))
    errors = np.concatenate(
        [
            np.abs(single[key][: len(double[key])] / double[key][: len(single[key])] - 1)
            for single, double in pairs
            for key in ("nominal_costs", "costs")
        ]
    )
    finite = errors[np.isfinite(errors)]
    return {
        "runs": len(pairs),
        "simulations": len(errors),
        "failed": len(errors) - len(finite),
        "median_error": np.median(finite),
        "error_99": np.quantile(finite, 0.99),
        "max_error": finite.max(),
        "other_winner": sum(
            int(a["nominal_costs"].argmin() != b["nominal_costs"].argmin()) for a, b in pairs
        ),
        "other_stop": sum(len(a["costs"]) != len(b["costs"]) for a, b in pairs),
    }
