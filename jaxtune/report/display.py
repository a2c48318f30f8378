"""Labelled lines, shown alike in a terminal, a notebook and the report."""

import math
import textwrap
from html import escape

Line = tuple[str, str]

_LABEL_WIDTH = 14
_WIDTH = 100


def rounded_down(probability: float) -> str:
    """A lower bound is never rounded up."""
    return f"{math.floor(probability * 1e4 + 1e-9) / 100:.2f}%"


def as_text(lines: list[Line]) -> str:
    def printable(text: str) -> str:
        return "".join(c if c.isprintable() else " " for c in text)

    return "\n".join(
        textwrap.fill(
            printable(text),
            _WIDTH,
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, text in lines
    )


class Displayable:
    def lines(self) -> list[Line]:
        """The summary, as (label, sentence) pairs."""
        from jaxtune.report.summary import lines_of  # which imports every kind of result

        return lines_of(self)

    def __repr__(self) -> str:
        return as_text(self.lines())

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left;vertical-align:top"'
        rows = (
            f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(text)}</td></tr>"
            for label, text in self.lines()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
