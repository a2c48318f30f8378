from .page import write_html
from .plots import plot_bound, plot_fleet, plot_histograms, plot_ranks
from .trajectories import plot_trajectories

__all__ = [
    "plot_bound",
    "plot_fleet",
    "plot_histograms",
    "plot_ranks",
    "plot_trajectories",
    "write_html",
]
