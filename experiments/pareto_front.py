"""The stopping-time bound along the Pareto front: the figure of the paper's appendix."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxtune as jt
from experiments.common import Context, Data
from jaxtune.report.style import BLUE, GREY, ORANGE, RED, styled
from jaxtune.stats.sample_counts import bound_on_front, pareto_alpha

N, ALPHA, RHO, DELTA, BETA, OMEGA = 7500, 0.1, 0.8, 0.1, 0.05, 0.84


def compute(context: Context) -> Data:
    case = (N, ALPHA, RHO, DELTA, BETA, BETA)
    most_alpha = jt.stats.alpha_lower_bound(N, ALPHA, BETA)
    most_rho = jt.stats.rho_lower_bound(N, RHO, BETA)
    least_rho = brentq(lambda r: pareto_alpha(N, r, DELTA, OMEGA) - most_alpha, 0.1, 1)
    rho = np.linspace(least_rho - 0.015, most_rho + 0.025, context.size(200, 40))
    return {
        "at_omega": jt.stats.stopping_time_bound(*case, OMEGA),
        "optimised": jt.stats.stopping_time_bound(*case),
        "most_alpha": most_alpha,
        "least_alpha": pareto_alpha(N, most_rho, DELTA, OMEGA),
        "most_rho": most_rho,
        "rho": rho.round(6),
        "alpha": pareto_alpha(N, rho, DELTA, OMEGA).round(6),
        "bound": bound_on_front(*case, rho, OMEGA).round(6),
    }


def draw(data: Data) -> Figure:
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(5.6, 5.2), layout="constrained")
    alpha, bound = np.array(data["alpha"]), np.array(data["bound"])
    inside = (alpha >= data["least_alpha"]) & (alpha <= data["most_alpha"])
    styled(top, "", r"bound on $\Pr(\tau \leq n)$").plot(alpha[inside], bound[inside], color=BLUE)
    top.plot(
        alpha[bound.argmax()], bound.max(), "o", color=RED, label=f"best: {data['at_omega']:.3f}"
    )
    top.set_title(rf"$\omega$ = {OMEGA}, $n$ = {N}, $\alpha_0$ = {ALPHA}, $\rho_0$ = {RHO}")
    styled(bottom, r"$\alpha^*$", r"$\rho^*$").plot(
        alpha, data["rho"], "--", color=ORANGE, label="Pareto front"
    )
    bottom.axhline(
        data["most_rho"], color=GREY, ls=":", label=r"limits: $\rho_0 - b_2$, $\alpha_0 - b_1$"
    )
    for ax in (top, bottom):
        for limit in (data["least_alpha"], data["most_alpha"]):
            ax.axvline(limit, color=GREY, ls=":")
    top.legend(loc="lower center")
    bottom.legend(loc="upper center")
    return figure
