"""The paper's 1250 independent runs, each with its own simulations and its own test plant."""

from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import kendalltau

import jaxtune as jt
from experiments.common import PAPER_RISKS, Context, Data, figure_of, machine, resumable
from jaxtune.report.style import BLUE, ORANGE, styled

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
    test = jt.certify(
        diesel(), result.controller, threshold, 1, seed=seed, workers=1, progress=False
    )
    return {
        "stopped": result.stopped,
        "nominal_costs": result.nominal_costs,
        "costs": result.costs,
        "test_cost": test.costs[0],
    }


def runs(context: Context, count: int | None = None) -> list[Data]:
    """Seed 0 belongs to the single run."""
    diesel()
    seeds = range(1, (count or context.runs or context.size(RUNS, 4)) + 1)
    return resumable(context, "runs", partial(one_run, threshold(context)), seeds)


def spread(costs: np.ndarray) -> Data:
    return {"min": costs.min(), "mean": costs.mean(), "max": costs.max()}


def pooled(done: list[Data], threshold: float) -> tuple[np.ndarray, np.ndarray, float, float]:
    """All the runs' samples, and the alpha and rho that they show."""
    nominal, costs = (
        np.concatenate([run[key] for run in done]) for key in ("nominal_costs", "costs")
    )
    rho = np.sin(np.pi / 2 * kendalltau(nominal, costs).statistic)
    return nominal, costs, float(np.mean(costs <= threshold)), rho


def compute(context: Context) -> Data:
    done, goal = runs(context), threshold(context)
    times = np.array([len(run["costs"]) for run in done])
    tests = np.array([run["test_cost"] for run in done])
    alpha, rho = pooled(done, goal)[2:]
    n = np.linspace(0.6 * times.min(), 4 * np.median(times), 150).round()
    wall, cpu = np.sum([run["wall_and_cpu_seconds"] for run in done], axis=0)
    return {
        "runs": len(done),
        "stopped": sum(int(run["stopped"]) for run in done),
        "passed": int(np.sum(tests <= goal)),
        "test_cost": spread(tests),
        "alpha": alpha,
        "rho": rho,
        "wall_seconds": wall,
        "cpu_seconds": cpu,
        "machine": machine(),
        "stopping_times": times,
        "test_costs": tests.round(3),
        "bound_n": n,
        "bound": jt.stats.stopping_time_bound(n, alpha, rho, *PAPER_RISKS).round(6),
    }


def draw(data: Data) -> Figure:
    ax = styled(None, "samples, $n$", r"$\Pr(\tau \leq n)$")
    times = np.sort(data["stopping_times"])
    n = [data["bound_n"][0], *times, data["bound_n"][-1]]
    share = np.minimum(np.arange(len(n)) / len(times), 1)
    ax.step(n, share, where="post", color=BLUE, label=f"{len(times)} independent runs")
    ax.plot(data["bound_n"], data["bound"], color=ORANGE, ls="--", label="optimised lower bound")
    ax.legend(loc="lower right")
    return figure_of(ax)
