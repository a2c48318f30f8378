"""The controller as one function for MATLAB or Octave, which needs no toolbox."""

import re
import textwrap
from typing import Any

import jinja2
import numpy as np

from jaxtune.errors import InputError

_COMMON = ("qp_G", "qp_F", "qp_lower", "qp_upper", "qp_Kz", "qp_Kw", "u_min", "u_max", "slew")
_NEEDED = {
    "regulator": (*_COMMON, "qp_give", "x_ss", "u_ss"),
    "tracking": (
        *_COMMON,
        *("A", "B", "Bd", "Cm", "Dm", "L", "u0", "u_trim", "ym_trim", "r_trim", "d_trim"),
        "reference_stages",
    ),
}


def matlab_function(name: str, shared: dict[str, Any], by_mode: dict[str, Any]) -> str:
    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.A):
        raise InputError(f"'{name}' cannot name a MATLAB function. Use letters, digits and _.")
    values = by_mode or {key: [value] for key, value in shared.items()}
    data = [
        f"all_modes({mode + 1}).{key} = {_literal(value)};"
        for key in _NEEDED[shared["form"]]
        for mode, value in enumerate(values[key])
    ]
    about = "".join(
        c if c.isprintable() else " " for c in f"{shared['name']}. {shared['certificate']}"
    )
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxtune", "export"),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return templates.get_template("controller.m.jinja").render(
        name=name, form=shared["form"], about=textwrap.wrap(about, 90), data=data
    )


def _literal(value: Any) -> str:
    array = np.asarray(value, float)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if not array.size:
        return f"zeros({array.shape[0]}, {array.shape[1]})"
    between = "; " if array.shape[1] == 1 else ";\n  "
    return f"[{between.join(' '.join(map(repr, row)) for row in array.tolist())}]"
