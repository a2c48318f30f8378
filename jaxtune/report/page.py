"""The report: one HTML page that needs no other file."""

import base64
import io
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
import numpy as np

from jaxtune.arguments import documented
from jaxtune.mpc import MPCProblem
from jaxtune.output import write_atomically
from jaxtune.report import plots, verdict
from jaxtune.report.trajectories import plot_trajectories
from jaxtune.tuning.certificate import Certificate
from jaxtune.tuning.result import Result


class _Picture(NamedTuple):
    title: str
    caption: str
    png: str
    wide: bool


@documented
def write_html(
    result: Result, path: str | PathLike, certificate: Certificate | None = None
) -> None:
    """Write the report to `path`. `certificate` defaults to the one that a saved run holds."""
    result = replace(result, certificate=certificate or result.certificate)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxtune", "report"), autoescape=True
    )
    page = templates.get_template("page.html").render(
        name=result.name,
        verdict=verdict.of_run(result),
        lines=result.lines(),
        pictures=_pictures(result),
        needs_problem="mpc" in result.provenance["description"] and result.problem is None,
        settings=asdict(result.settings),
        versions=result.provenance["versions"],
    )
    write_atomically(Path(path), page.encode(errors="replace"))


def _pictures(result: Result) -> list[_Picture]:
    pictures = []

    def add(title: str, caption: str, axes: Any, wide: bool = False) -> None:
        figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
        plt.close(figure)
        pictures.append(
            _Picture(title, caption, base64.b64encode(buffer.getvalue()).decode(), wide)
        )

    if result.certificate is not None:
        caption = "The certified controller on fresh plants."
        add("The fleet", caption, plots.plot_fleet(result.certificate))
    if result.samples:
        caption = "The rule stops when the success bound reaches its target."
        add("The bound", caption, plots.plot_bound(result))
        caption = "Each sampled controller, on the nominal plant and on one random plant."
        add("The costs", caption, plots.plot_histograms(result))
        caption = "The guarantee rests on the lower left corner: the nominally best should pass."
        add("The ranks", caption, plots.plot_ranks(result))
    if isinstance(result.problem, MPCProblem) and result.index is not None:
        controller = (result.certificate or result).controller
        axes = plot_trajectories(result.problem, controller, seed=result.settings.seed)
        add("The closed loop", "Outputs, then inputs, in absolute units.", axes, wide=True)
    return pictures
