"""The controller as one function for MATLAB or Octave, which needs no toolbox."""

import re
from typing import Any

import numpy as np

from jaxtune.controllers.mpc.step_qp import ACCURACY, NEARER
from jaxtune.errors import InputError
from jaxtune.export.description import Description, Variables, state_parameters
from jaxtune.export.templates import TEMPLATES
from jaxtune.scenarios.known_signals import NO_BOUND

# Of MATLAB, and then those that only Octave has.
_KEYWORDS = """break case catch classdef continue else elseif end for function global if otherwise
    parfor persistent return spmd switch try while do until end_try_catch end_unwind_protect
    endarguments endclassdef endenumeration endevents endfor endfunction endif endmethods endparfor
    endproperties endspmd endswitch endwhile unwind_protect unwind_protect_cleanup"""
# A file of one of these names would take the place of a function that the code calls.
FUNCTIONS = """abs all any diag double error false fieldnames floor inf Inf isa ischar isempty
    isfield isfinite isscalar max min nargin norm numel repmat reshape setdiff sign size sqrt strcmp
    struct sum true zeros controller_data good_signals good_values least_distance of_loops sensed
    solve_step staged started with_tables within_bounds"""


def check_matlab_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.A):
        raise InputError(f"'{name}' cannot name a MATLAB function. Use letters, digits and _.")
    for what, names in (("a keyword", _KEYWORDS), ("a function that the code calls", FUNCTIONS)):
        if name in names.split():
            raise InputError(
                f"'{name}' cannot name a MATLAB function, as it is {what}. Choose another."
            )


def matlab_function(name: str, description: Description) -> str:
    shared, tables = _flat(description), description.shared.get("tables", {})
    is_scheduled = description.form == "tracking" and description.has_modes
    settings = {
        "name": name,
        "form": description.form,
        "tables": tables,
        "fields": [key for key in tables if key != "disturbance"]
        + (["mode"] if is_scheduled else []),
        "has_moving_bounds": "bound_places" in description.shared,
        "is_scheduled": "schedule" in description.shared,
        "state_parameters": state_parameters(description) if description.by_mode else 0,
        "accuracy": ACCURACY[64],
        "nearer": NEARER,
        "no_bound": f"{NO_BOUND:g}",
    }
    template = TEMPLATES.get_template("controller.m.jinja")
    # Only the variables that the code reads are written.
    code = template.render(header=[], data=[], **settings)
    data = [
        f"c.{key} = {_literal(value)};"
        for key, value in shared.items()
        if re.search(rf"\bc\.{key}\b", code)
    ]
    data += [
        f"all_modes({mode + 1}).{key} = {_literal(value)};"
        for key, values in description.by_mode.items()
        if re.search(rf"\b(own|all_modes)\.{key}\b", code)
        for mode, value in enumerate(values)
    ]
    return template.render(header=description.header, data=data, **settings)


def _flat(description: Description) -> Variables:
    found = description.shared | description.shared.get("schedule", {})
    found |= {f"{key}_columns": each["columns"] for key, each in found.get("tables", {}).items()}
    if description.form == "tracking":
        sizes = [description.by_mode[key].shape[1] for key in ("d_trim", "r_trim")]
        found["default_d"], found["default_r"], _ = np.split(
            found["default_signals"], np.cumsum(sizes)
        )
    return found


def _literal(value: Any) -> str:
    array = np.asarray(value, float)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if not array.size:
        return f"zeros({array.shape[0]}, {array.shape[1]})"
    between = "; " if array.shape[1] == 1 else ";\n  "
    return f"[{between.join(' '.join(map(repr, row)) for row in array.tolist())}]"
