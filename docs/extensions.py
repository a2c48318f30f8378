"""What Zensical needs to build these pages into a site that reads without a network."""

import base64
import html
import inspect
import pkgutil
import re
from typing import Any

import griffe
import markdown
import ziamath

_TYPE_SIZE = 18
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class Equations(markdown.Extension):
    """They become pictures, which need no script and no mathematical font."""

    def extendMarkdown(self, md: markdown.Markdown) -> None:
        md.postprocessors.register(_Typesetter(md), "equations", 0)


class _Typesetter(markdown.postprocessors.Postprocessor):
    def run(self, text: str) -> str:
        return _MATHEMATICS.sub(_typeset, text)


def _typeset(found: re.Match) -> str:
    latex, is_inline = html.unescape(found[2]).strip(), found[1] == "span"
    equation = ziamath.Latex(latex, inline=is_inline, size=_TYPE_SIZE)
    picture = base64.b64encode(equation.svg().encode()).decode()
    image = f'<img src="data:image/svg+xml;base64,{picture}" alt="{html.escape(latex)}"'
    if is_inline:
        return f'{image} style="vertical-align: {equation.getyofst():.1f}px">'
    return f'<p style="text-align: center">{image}></p>'


class AsImported(griffe.Extension):
    """Adds what is known only once a module is imported."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """The public names of the packages that import them on first use."""
        for module in (pkg, pkg["report"]):
            module.exports = list(pkgutil.resolve_name(module.path).__all__)

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        """`give_keywords` adds the table of keys to a problem's docstring."""
        if cls.name in ("MPCProblem", "PIDProblem"):
            cls.docstring = griffe.Docstring(pkgutil.resolve_name(cls.path).__doc__, parent=cls)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """`documented` adds the shared arguments to a docstring."""
        if any(each.callable_path.endswith(".documented") for each in func.decorators):
            text = inspect.getdoc(pkgutil.resolve_name(func.path)) or ""
            func.docstring = griffe.Docstring(text, parent=func)
