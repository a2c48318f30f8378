"""Labelled lines, shown alike in a terminal, a notebook and the report.

A result prints itself, but its words are the report's, and the report imports every kind of result.
So results reach it through one hook, which `jaxtune/__init__.py` registers.
"""

import textwrap
from collections.abc import Callable
from html import escape
from itertools import zip_longest
from typing import Any, Protocol

Line = tuple[str, str]

_LABEL_WIDTH = 14
_WIDTH = 100
_WIDEST_CELL = 42
_MOST_LINES_IN_CELL = 3


class TextTable(str):
    """Text in columns, which keeps its `rows` for HTML. The first row is the heading."""

    rows: list[list[str]]

    def __new__(cls, rows: list[list[str]]) -> "TextTable":
        cells = [line for row in rows for line in zip_longest(*map(_wrapped, row), fillvalue="")]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
        table = super().__new__(cls, "\n".join(lines))
        table.rows = rows
        return table


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _wrapped(text: str) -> list[str]:
    options: dict[str, Any] = {"max_lines": _MOST_LINES_IN_CELL, "placeholder": " ..."}
    return textwrap.wrap(_printable(text), _WIDEST_CELL, subsequent_indent="  ", **options) or [""]


def as_text(lines: list[Line]) -> str:
    def shown(label: str, text: str) -> str:
        first, indent = label.ljust(_LABEL_WIDTH - 1) + " ", " " * _LABEL_WIDTH
        if isinstance(text, TextTable):
            return first + text.replace("\n", "\n" + indent)
        return textwrap.fill(
            _printable(text),
            _WIDTH,
            initial_indent=first,
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )

    return "\n".join(shown(*line) for line in lines)


def as_html(lines: list[Line]) -> str:
    def row(cells: list[str], tags: list[str]) -> str:
        style = 'style="text-align:left;vertical-align:top"'
        parts = (f"<{tag} {style}>{cell}</{tag}>" for tag, cell in zip(tags, cells, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    def content(text: str) -> str:
        if not isinstance(text, TextTable):
            return escape(_printable(text))
        rows = (
            row(
                [escape(_printable(cell)) for cell in cells], ["td" if index else "th"] * len(cells)
            )
            for index, cells in enumerate(text.rows)
        )
        return f'<table class="figures">{"".join(rows)}</table>'

    rows = (row([escape(label), content(text)], ["th", "td"]) for label, text in lines)
    return f'<table class="lines tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


class Presenter(Protocol):
    def lines_of(self, result: "Displayable") -> list[Line]: ...
    def notebook_pictures(self, result: "Displayable") -> str: ...
    def statement(self, certificate: "Displayable") -> str: ...

    def plot_fit(self, found: "Displayable", log: int | None) -> Any: ...

    def page_of_fit(self, found: "Displayable") -> str: ...


_load_presenter: Callable[[], Presenter]


def register_presenter(load: Callable[[], Any]) -> None:
    """`load` is first called when something is shown, as the report is slow to import."""
    global _load_presenter
    _load_presenter = load


def presenter() -> Presenter:
    return _load_presenter()


class Displayable:
    def lines(self) -> list[Line]:
        """The summary, as (label, sentence) pairs."""
        return presenter().lines_of(self)

    def __repr__(self) -> str:
        return as_text(self.lines())

    def _repr_html_(self) -> str:
        return as_html(self.lines()) + presenter().notebook_pictures(self)
