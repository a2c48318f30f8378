"""The templates of the generated code."""

import jinja2

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxtune.export", "code"),
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    undefined=jinja2.StrictUndefined,
)
