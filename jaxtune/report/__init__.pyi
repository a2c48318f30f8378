from .page import write_html as write_html
from .plots import (
    plot_bound as plot_bound,
    plot_fleet as plot_fleet,
    plot_histograms as plot_histograms,
    plot_progress as plot_progress,
    plot_ranks as plot_ranks,
)
from .trajectories import plot_trajectories as plot_trajectories
