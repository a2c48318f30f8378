"""Plots and the HTML report. Each plot draws on `ax`, or on a new figure, and returns the axes."""

from jaxtune.report.page import write_html
from jaxtune.report.plots import plot_bound, plot_fleet, plot_histograms, plot_ranks
from jaxtune.report.trajectories import plot_trajectories

__all__ = [
    "plot_bound",
    "plot_fleet",
    "plot_histograms",
    "plot_ranks",
    "plot_trajectories",
    "write_html",
]
