"""One run on the diesel example, and its controller across the fleet: the paper's first figure."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxtune as jt
from experiments.common import Context, Data
from experiments.independent_runs import diesel, spread, threshold
from jaxtune.report.style import BLUE, GREEN, ORANGE, RED, styled

_TEST_SEED = 10**6  # no run has it, so the test plant is not one of the fleet's


def compute(context: Context) -> Data:
    problem, goal, executor = diesel(), threshold(context), context.executor
    result = jt.tune(problem, goal, seed=0, executor=executor, progress=True)
    test = jt.certify(problem, result.controller, goal, 1, seed=_TEST_SEED, progress=False)
    plants = context.size(10_000, 200)
    fleet = jt.certify(problem, result.controller, goal, plants, executor=executor, progress=True)
    fleet_counts, fleet_edges = np.histogram(fleet.costs, 50)
    return {
        "threshold": goal,
        "samples": result.samples,
        "alpha": result.alpha,
        "rho": result.rho,
        "nominal_cost": result.nominal_cost,
        "test_cost": test.costs[0],
        "fleet": {"passed": fleet.passed, "plants": plants, "lower_bound": fleet.lower_bound}
        | spread(fleet.costs),
        "fleet_counts": fleet_counts,
        "fleet_edges": fleet_edges.round(3),
        "nominal_costs": result.nominal_costs.round(2),
        "costs": result.costs.round(2),
    }


def draw(data: Data) -> Figure:
    figure, (search, fleet) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    unit = r"tracking cost (kPa$^2$ + %$^2$)"
    styled(search, unit, "controllers").set_title(f"The {data['samples']:,} sampled controllers")
    edges = np.histogram_bin_edges(data["nominal_costs"] + data["costs"], 70).tolist()
    search.hist(
        data["nominal_costs"], edges, color=BLUE, alpha=0.6, label=r"nominal plant, $\bar J$"
    )
    search.hist(
        data["costs"], edges, color=ORANGE, histtype="step", lw=1.5, label="random plant, $J$"
    )
    styled(fleet, unit, "plants").set_title(
        f"The winner on {data['fleet']['plants']:,} fresh plants"
    )
    label = f"{data['fleet']['passed']:,} pass"
    fleet.stairs(
        data["fleet_counts"], data["fleet_edges"], fill=True, color=GREEN, alpha=0.7, label=label
    )
    for ax, corner in ((search, "upper right"), (fleet, "upper left")):
        ax.axvline(data["threshold"], color=RED, ls="--", label="threshold, $J^*$")
        ax.legend(loc=corner)
    return figure
