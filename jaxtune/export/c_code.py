"""The controller as C99, from the templates in `code/`."""

import re
import textwrap
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError
from jaxtune.export.c_data import c_data, memory_used
from jaxtune.export.description import Description
from jaxtune.export.templates import TEMPLATES

# Those of the C standard, and those that the usual C libraries include from them.
_SYSTEM_HEADERS = """assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp
    signal stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn
    string tgmath threads time uchar wchar wctype alloca corecrt endian features newlib strings
    unistd vcruntime"""
_PLACEHOLDER = "qqq"
# By the precision: the error that the test accepts in an input, as a share of the input's size.
_TEST_TOLERANCE = {"float64": 1e-6, "float32": 2e-3}


class RecordedStep(NamedTuple):
    start: str | None  # the function to call before it: "reset" or "init"
    y: Float[np.ndarray, " measurements"]
    signals: Float[np.ndarray, " signals"]
    mode: Any
    applied: Float[np.ndarray, " m"]
    u: Float[np.ndarray, " m"]
    status: int


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.A):
        raise InputError(f"'{name}' cannot begin the names in C code. Use letters, digits and _.")
    if name.lower() in _SYSTEM_HEADERS.split():
        raise InputError(f"{name}.h would hide a header of the C library. Choose another name.")


def check_no_clash(name: str, description: Description) -> None:
    """No name that begins with the file's may be one that the code has for its own use."""
    blank = description._replace(header=[])
    texts = [*sources(_PLACEHOLDER, blank, "float64").values()]
    texts.append(rendered("test.c.jinja", _PLACEHOLDER, blank, "float64", steps=[], tolerance=0))
    code = re.sub(r"/\*.*?\*/|\".*?\"", " ", " ".join(texts), flags=re.S)
    words = set(re.findall(r"(?<![\w.>])[A-Za-z]\w*", code))
    public = {word for word in words if word.lower().startswith(_PLACEHOLDER)}
    renamed = {(name if word[0].islower() else name.upper()) + word[3:] for word in public}
    if clashes := sorted(renamed & (words - public)):
        raise InputError(
            f"'{name}' cannot begin the names in C code, which has its own {clashes[0]}. Choose "
            "another name."
        )


def sources(name: str, description: Description, precision: str) -> dict[str, str]:
    """By their file names."""
    templates = {f"{name}.c": f"{description.form}.c.jinja", f"{name}.h": "header.h.jinja"}
    return {file: rendered(each, name, description, precision) for file, each in templates.items()}


def test_program(
    name: str, description: Description, precision: str, steps: list[RecordedStep]
) -> str:
    inputs = np.array([each.u for each in steps])
    sizes = np.ptp(inputs, axis=0) + 1e-3 * np.abs(inputs).max(axis=0)
    tolerance = _TEST_TOLERANCE[precision] * np.where(sizes > 0, sizes, 1)
    # NAN is no constant to every compiler, so the program makes its own.
    steps = [each._replace(y=np.where(np.isnan(each.y), np.inf, each.y)) for each in steps]
    return rendered("test.c.jinja", name, description, precision, steps=steps, tolerance=tolerance)


def rendered(
    template: str, name: str, description: Description, precision: str, **more: Any
) -> str:
    data = c_data(description, precision)
    return TEMPLATES.get_template(template).render(
        name=name,
        NAME=name.upper(),
        form=description.form,
        is_single=precision == "float32",
        header=[_in_comment(line) for line in description.header],
        table_signals={
            key: _in_comment(", ".join(v)) for key, v in description.table_signals.items()
        },
        memory=memory_used(data, precision),
        c=partial(_initialiser, precision),
        **data._asdict(),
        **more,
    )


def _in_comment(text: str) -> str:
    """So that a user's text can neither end a comment, nor be a trigraph, nor join two lines."""
    text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
    return text + "." * text.endswith("\\")


def _initialiser(precision: str, values: Any, indent: int = 0) -> str:
    """C has no empty arrays, so one of those gets a single 0."""
    array = np.asarray(values)
    if array.ndim == 0:
        return str(array) if array.dtype.kind in "iu" else _real(float(array), precision)
    margin = " " * (indent + 4)
    if array.ndim > 1:
        rows = [_initialiser(precision, row, indent + 4) for row in array] or ["{0}"]
        return "{\n" + "".join(f"{margin}{row},\n" for row in rows) + " " * indent + "}"
    is_whole = array.dtype.kind in "iu"
    numbers = (str(each) if is_whole else _real(each, precision) for each in array.tolist())
    return (
        "{"
        + f"\n{margin}".join(textwrap.wrap(", ".join(numbers) or "0", 88, break_on_hyphens=False))
        + "}"
    )


def _real(value: float, precision: str) -> str:
    if precision == "float32":
        with np.errstate(over="ignore"):
            value = float(np.float32(value))
    if np.isnan(value):
        raise InputError("The controller holds NaN, so it cannot be exported. Check its weights.")
    if np.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    if abs(value) < np.finfo(precision).tiny:
        return "0"
    return repr(value) if precision == "float64" else f"{np.float32(value)}f"
