"""Plots as parts of an HTML page."""

import base64
import io
from typing import NamedTuple

import jinja2
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

templates = jinja2.Environment(loader=jinja2.PackageLoader("jaxtune", "report"), autoescape=True)


class Picture(NamedTuple):
    """Users' names stand in the HTML, where the browser has fonts for them."""

    title: str
    caption: str
    png: str


def picture_of(title: str, caption: str, drawn: Axes | Figure, dpi: int = 150) -> Picture:
    figure, buffer = drawn.get_figure(root=True), io.BytesIO()
    assert figure is not None
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    plt.close(figure)
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())
