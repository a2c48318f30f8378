"""Each log beside its fitted model: the plots, and the page that holds them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxtune.base.display import as_html
from jaxtune.errors import whole_number
from jaxtune.fitting.result import Fit, FittedLog
from jaxtune.report.pictures import Picture, picture_of, templates
from jaxtune.report.style import BLUE, GREEN, GREY, ORANGE, legible, styled

_COLUMNS = 3
_MOST_POINTS = 4000


def plot_fit(found: Fit, log: int | None) -> Figure:
    logs = found.logs
    logs = logs if log is None else (logs[whole_number("log", log, 0, len(logs) - 1)],)
    columns = min(len(logs), _COLUMNS)
    rows = -(-len(logs) // columns)
    height = max(sum(_heights(each)) for each in logs) + 0.8
    figure = plt.figure(figsize=(5.6 * columns, height * rows), layout="constrained")
    for each, part in zip(logs, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        _draw(part, found, each, with_title=log is None)
    return figure


def _heights(fitted: FittedLog) -> list[float]:
    return [1.8, 0.9] * len(fitted.log.outputs) + [0.9] * len(fitted.log.logged)


def _draw(part: Any, found: Fit, fitted: FittedLog, with_title: bool) -> None:
    log, heights = fitted.log, _heights(fitted)
    every = part.subplots(len(heights), sharex=True, height_ratios=heights)
    axes = iter(every)

    def panel(title: str) -> Any:
        ax = styled(next(axes))
        ax.set_title(**legible(title, "signal"), loc="left", fontsize=9)
        return ax

    for place, output in enumerate(log.outputs):
        name, y, model = found.labels["output"][output], log.y[:, place], fitted.model[:, place]
        lead = f"{fitted.unit}: " if with_title else ""
        ax = panel(f"{lead}{name}, fit {fitted.fit[place]:.1f}%")
        ax.plot(*_thinned(log.time, y), color=GREY, linewidth=0.8, label="log")
        ax.plot(*_thinned(log.time, model), color=BLUE, label="model")
        ax.legend(frameon=False, fontsize=8)
        ax = panel("residual")
        ax.plot(*_thinned(log.time, y - model), color=ORANGE, linewidth=0.8)
        ax.axhline(0, color=GREY, linewidth=0.6)
    names = [*found.labels["input"], *found.labels["disturbance"]]
    for channel in log.logged:
        held = _thinned(
            np.append(0, log.time), np.append(log.before[channel], log.held[:, channel])
        )
        panel(names[channel]).step(*held, where="post", color=GREEN)
    every[-1].set_xlabel(f"time ({found.time_unit})" if found.time_unit else "time")


def _thinned(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each short stretch, so that no drop-out is hidden."""
    if len(time) <= _MOST_POINTS:
        return time, values
    stretches = np.array_split(np.arange(len(time)), _MOST_POINTS // 2)
    kept = np.unique([rows[[values[rows].argmin(), values[rows].argmax()]] for rows in stretches])
    return time[kept], values[kept]


def pictures_of(found: Fit) -> list[Picture]:
    def caption(fitted: FittedLog) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in fitted.values.items())

    each = enumerate(found.logs)
    return [picture_of(f.unit, caption(f), plot_fit(found, index), dpi=100) for index, f in each]


def page_of(found: Fit) -> str:
    page = templates.get_template("fit.html")
    return page.render(
        name=found.name, findings=as_html(found.lines()), pictures=pictures_of(found)
    )
