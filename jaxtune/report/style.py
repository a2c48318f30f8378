"""The look of the plots."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import matplotlib.pyplot as plt
from matplotlib import font_manager
from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#555555"
_LONGEST_LABEL = 100


def styled(ax: Axes | None, xlabel: str = "", ylabel: str = "", height: float = 3.6) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(5.6, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def legible(text: str, fallback: str) -> dict[str, Any]:
    """Keywords that draw a user's text as text, in fonts that have its characters.

    Where no installed font has them, `fallback` stands in.
    """
    text = "".join(c if c.isprintable() else " " for c in text)
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    families, missing = [], set(map(ord, text + "lp"))  # matplotlib measures with these
    for family, characters in _fonts():
        if missing & characters:
            families.append(family)
            missing -= characters
        if not missing:
            return {"label": text, "fontfamily": families, "parse_math": False}
    return {"label": fallback}


def _fonts() -> Iterator[tuple[str, frozenset[int]]]:
    default = font_manager.findfont(font_manager.FontProperties())
    yield font_manager.get_font(default).family_name, _characters(default)
    regular = [
        f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight == 400
    ]
    for font in sorted(regular, key=lambda font: ("Sans" not in font.name, font.name)):
        if not re.search("Last Resort|Emoji|^cm|^STIX", font.name):
            yield font.name, _characters(font.fname)


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
