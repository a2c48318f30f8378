"""The sensitivity over frequency, across the fleet."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtune.report.style import BLUE, GREY, ORANGE, SKY, styled

_LOWEST_DECIBELS = -30


def plot_sensitivity(
    sensitivities: dict[str, dict[str, Any]], channel: int, layout: dict[str, Any], own: str
) -> Axes:
    """The median and the range, for the baseline and for the run's `own` controller."""
    dt = layout["dt"]
    unit = f"rad per {layout.get('time_unit') or 'unit of time'}" if dt else "rad per step"
    ax = styled(None, f"frequency ({unit})", "sensitivity (dB)", height=3.0)
    for name in (name for name in ("baseline", "tuned") if name in sensitivities):
        found, is_own = sensitivities[name], name == "tuned"
        label = own if is_own else name
        if found["unstable"]:
            label += f" ({found['unstable']} of {found['loops']} loops unstable, not drawn)"
        colour, fill, opacity = (BLUE, SKY, 0.55) if is_own else (ORANGE, ORANGE, 0.25)
        if "ranges" not in found:
            ax.plot([], [], color=colour, label=label)
            continue
        frequencies = found["frequencies"] / (dt or 1)
        low, median, high = 20 * np.log10(np.maximum(found["ranges"][:, channel], 1e-9))
        ax.fill_between(frequencies, low, high, color=fill, alpha=opacity, lw=0)
        ax.semilogx(frequencies, median, color=colour, lw=1.2, label=label)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set_ylim(bottom=max(_LOWEST_DECIBELS, ax.get_ylim()[0]))
    ax.figure.legend(loc="outside upper center", ncols=1, frameon=False, fontsize=8)
    return ax
