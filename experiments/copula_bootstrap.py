"""The success probability bootstrapped from the pooled runs, beside the Gaussian copula's."""

import numpy as np
from matplotlib.figure import Figure

import jaxtune as jt
from experiments.common import Context, Data, figure_of
from experiments.independent_runs import pooled, runs, threshold
from jaxtune.report.style import BLUE, GREY, ORANGE, styled
from jaxtune.stats.copula_check import bootstrap_success

_FLOOR = 1e-8


def compute(context: Context) -> Data:
    done, goal = runs(context), threshold(context)
    nominal, costs, alpha, rho = pooled(done, goal)
    passes = (costs <= goal)[np.argsort(nominal)]
    typical = int(np.median([len(run["costs"]) for run in done]))
    n = np.unique(np.geomspace(1, typical, 30).round().astype(int))
    return {
        "pool": len(costs),
        "alpha": alpha,
        "rho": rho,
        "n": n,
        "bootstrap": [bootstrap_success(passes, int(size)) for size in n],
        "gaussian": jt.stats.success_probability(n, alpha, rho),
    }


def draw(data: Data) -> Figure:
    ax = styled(None, "samples, $n$", r"chance of failure, $1 - p_\mathrm{success}$")
    for key, label, style in (
        (
            "bootstrap",
            f"bootstrap from {data['pool']:,} samples",
            {"color": BLUE, "marker": "o", "ms": 3},
        ),
        ("gaussian", "Gaussian copula", {"color": ORANGE, "ls": "--"}),
    ):
        ax.loglog(data["n"], np.maximum(1 - np.array(data[key]), _FLOOR / 10), label=label, **style)
    ax.axhline(0.025, color=GREY, ls=":", label=r"$\delta$")
    ax.set_ylim(_FLOOR, 2)
    ax.legend(loc="lower left")
    return figure_of(ax)
