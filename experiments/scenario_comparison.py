"""The samples that the rule needs against rho, beside the scenario approach's count."""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxtune as jt
from experiments.common import PAPER_RISKS, Context, Data, figure_of
from jaxtune.report.style import BLUE, GREEN, GREY, ORANGE, styled

ALPHA = 0.07
EPSILON, ETA, DIMENSION = 0.0499, 1e-4, 192


def _median_bound(rho: np.ndarray) -> np.ndarray:
    """The least `n` by which the theorem gives the rule an even chance to have stopped."""
    low, high = np.full(len(rho), 2.0), np.full(len(rho), 1e9)
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        enough = jt.stats.stopping_time_bound(middle, ALPHA, rho, *PAPER_RISKS) >= 0.5
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def compute(context: Context) -> Data:
    count = jt.stats.scenario_samples(EPSILON, ETA, DIMENSION)
    least = brentq(
        lambda r: jt.stats.stopping_time_bound(count, ALPHA, r, *PAPER_RISKS) - 0.5, 0.7, 0.9
    )
    rho = np.linspace(0.7, 1, context.size(31, 3))
    return {
        "scenario_samples": count,
        "least_rho": least,
        "rho": rho.round(4),
        "median_bound": _median_bound(rho),
        "paper": [jt.expected_samples(ALPHA, r) for r in rho],
        "anytime": [jt.expected_samples(ALPHA, r, rule="anytime") for r in rho],
    }


def draw(data: Data) -> Figure:
    ax = styled(None, rf"correlation, $\rho$ (at $\alpha$ = {ALPHA})", "samples")
    for key, label, colour, dash in (
        ("median_bound", "paper's rule: bound on the median", BLUE, "-"),
        ("paper", "paper's rule: typical", GREEN, "-."),
        ("anytime", "anytime rule: typical", ORANGE, ":"),
    ):
        ax.semilogy(data["rho"], data[key], color=colour, ls=dash, label=label)
    count = data["scenario_samples"]
    ax.axhline(count, color=GREY, ls="--", lw=1, label=f"scenario approach: {count:,}")
    ax.plot(data["least_rho"], count, "o", color=BLUE)
    ax.annotate(
        rf"$\rho$ = {data['least_rho']:.4f}",
        (data["least_rho"], count),
        (4, 6),
        textcoords="offset points",
    )
    ax.legend(loc="lower left", fontsize=9)
    ax.set_ylim(bottom=100)
    return figure_of(ax)
