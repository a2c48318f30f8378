"""Plots of a run's samples and of a certificate."""

import numpy as np
from matplotlib.axes import Axes

from jaxtune.base.arguments import documented
from jaxtune.report.style import BLUE, GREEN, GREY, ORANGE, RED, styled
from jaxtune.results.certificate import Certificate
from jaxtune.results.optimum import Optimum
from jaxtune.results.result import Result
from jaxtune.results.rounding import at_most

_MOST_POINTS = 5000
_BINS = 60


def _thinned(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


@documented
def plot_bound(result: Result, ax: Axes | None = None) -> Axes:
    """The success bound against the number of samples, with the bounds that feed it."""
    ax = styled(ax, "samples, n", "lower bound")
    history, shown = result.history(), _thinned(result.samples)
    for values, label, colour, width in (
        (history.success_bound, "success probability", BLUE, 2.0),
        (history.rho_lower, "rho", ORANGE, 1.2),
        (history.alpha_lower, "alpha", GREEN, 1.2),
    ):
        ax.plot(history.samples[shown], values[shown].clip(0), colour, lw=width, label=label)
    target = 1 - result.settings.delta
    ax.axhline(target, color=GREY, ls="--", lw=1, label=f"target {target:g}")
    ax.set_ylim(-0.02, 1.03)
    ax.legend(loc="center right")
    return ax


@documented
def plot_histograms(result: Result, ax: Axes | None = None) -> Axes:
    """The sampled controllers' costs, on the nominal plant and on random ones."""
    ax = styled(ax, "cost", "controllers")
    series = [("nominal plant", result.nominal_costs, BLUE), ("random plant", result.costs, ORANGE)]
    return _histograms(ax, series, result.threshold)


@documented
def plot_fleet(
    certificate: Certificate, ax: Axes | None = None, *, baseline: Certificate | None = None
) -> Axes:
    """The costs of a `certificate` across the fleet, and of the `baseline`'s, by the threshold."""
    ax = styled(ax, "cost", "plants")
    label = f"{certificate.stable_passed:,} of {certificate.plants:,} pass"
    series = [(label, certificate.stable_costs, BLUE)]
    if baseline is not None:
        label = f"baseline: {baseline.stable_passed:,} of {baseline.plants:,}"
        if baseline.plants != certificate.plants:  # so that the areas compare
            label += f", scaled to {certificate.plants:,}"
        series.append((label, baseline.stable_costs, ORANGE))
    return _histograms(ax, series, certificate.threshold, leading=1)


@documented
def plot_progress(found: Optimum, ax: Axes | None = None) -> Axes:
    """The best cost quantile that `optimise` had `found`, on its own plants, as it went."""
    ax = styled(ax, "simulations", f"cost that {100 * (1 - found.risk):.10g}% stay under")
    simulations, best = found.history[np.isfinite(found.history[:, 1])].T
    best = np.minimum.accumulate(best)  # as that of an earlier release could rise
    ax.step(simulations, best, where="post", color=BLUE, marker=".", label="best so far")
    if np.isfinite(found.level):
        ax.axhline(found.level, color=GREY, ls="--", lw=1, label="certified")
    if len(best) and best.min() > 0 and best.max() > 5 * best.min():
        ax.set_yscale("log")
    ax.legend(loc="upper right")
    return ax


def plot_driver(values: np.ndarray, certificate: Certificate, plants: np.ndarray) -> Axes:
    """The costs of these `plants` of the certificate, against their `values` of a parameter."""
    ax, costs = styled(None, "", "cost", height=2.6), certificate.costs[plants]
    finite = costs[np.isfinite(costs)]
    top = np.quantile(finite, 0.995) if len(finite) else 1.0
    passed = certificate.stable_costs[plants] <= certificate.threshold
    top = (
        max(top, np.median(finite[finite > certificate.threshold]))
        if np.any(finite > certificate.threshold)
        else top
    )
    for chosen, label, total, colour, size in (
        (passed, "pass", certificate.stable_passed, BLUE, 6),
        (~passed, "fail", certificate.plants - certificate.stable_passed, RED, 14),
    ):
        ax.scatter(
            values[chosen],
            np.minimum(costs, top)[chosen],
            size,
            colour,
            alpha=0.6,
            lw=0,
            label=f"{label}: {chosen.sum():,} of {total:,} shown",
        )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _ranks(costs: np.ndarray) -> np.ndarray:
    """As shares, with ties at their mean. `scipy.stats` would take a second to import."""
    _, places, counts = np.unique(costs, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places] / len(costs)


@documented
def plot_ranks(result: Result, ax: Axes | None = None) -> Axes:
    """Each sample's two ranks: a picture of the copula."""
    ax = styled(ax, "rank of the nominal cost", "rank of the cost on a random plant")
    shown = _thinned(result.samples)
    nominal, actual = (_ranks(a)[shown] for a in (result.nominal_costs, result.costs))
    passed = result.costs[shown] <= result.threshold
    for chosen, label, colour in ((~passed, "over the threshold", GREY), (passed, "passes", BLUE)):
        ax.scatter(nominal[chosen], actual[chosen], 5, colour, alpha=0.5, lw=0, label=label)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="upper left", markerscale=3)
    return ax


def _histograms(
    ax: Axes, series: list[tuple[str, np.ndarray, str]], threshold: float, leading: int = 2
) -> Axes:
    """The `leading` series set the scale. The others may widen it, but not squeeze those."""
    threshold = threshold if np.isfinite(threshold) else 0.0
    pooled = np.concatenate([costs for _, costs, _ in series[:leading]] + [[threshold]])
    pooled = pooled[np.isfinite(pooled)]
    # A few nearly diverged runs would squeeze all others into one bin.
    low, middle, most = np.quantile(pooled, [0, 0.5, 0.75], method="lower")
    wide = low > 0 and most > 20 * low
    reach = min(1e100, middle * 1e4) if wide else most + 10 * (most - low)
    reach = max(
        reach, *(m for _, costs, _ in series[:leading] if (m := np.median(costs)) < 1e100), low
    )
    high = max(pooled[pooled <= reach].max(initial=low), threshold)
    span = high - low
    for _, costs, _ in series[leading:]:
        near = costs[(costs >= (low if wide else 2 * low - high)) & (costs <= 3 * high - 2 * low)]
        low, high = near.min(initial=low), near.max(initial=high)
    if wide:
        ax.set_xscale("log")
    bins = _BINS if wide or not span > 0 else round(_BINS * (high - low) / span)
    edges = (np.geomspace if wide else np.linspace)(low, high, bins + 1)
    if not np.all(np.diff(edges) > 0):
        edges = low + max(1, abs(low)) * np.linspace(-0.5, 0.5, _BINS + 1)
    for label, costs, colour in series:
        counts = np.histogram(costs[np.isfinite(costs)], edges)[0]
        beyond = len(costs) - counts.sum()
        label += f" ({beyond:,} off the scale)" if beyond else ""
        heights = counts * len(series[0][1]) / max(len(costs), 1)
        ax.stairs(heights, edges, fill=True, color=colour, alpha=0.55, label=label)
    ax.axvline(threshold, color=RED, ls="--", label=f"threshold {at_most(threshold)}")
    ax.margins(y=0.25)
    ax.legend(loc="upper right")
    return ax
