"""What the header of generated code says of its controller."""

import textwrap
from typing import Any

import numpy as np

from jaxtune.assembly.form import Form
from jaxtune.controllers.definition import SetPointDefinition
from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.controllers.tracking.definition import TrackingDefinition
from jaxtune.export.description import Variables, one_line
from jaxtune.scenarios.profiles import kind_of_table

_KINDS = {"regulator": "A regulating MPC", "tracking": "A tracking MPC", "pid": "PID control"}
_WIDTH = 92
_BACKED_OFF = (
    "The soft bounds above have the back-off in them. Give any bound that moves as it is stated: "
    "the code takes the back-off from it."
)


def header_lines(form: Form, shared: Variables, weights: Any) -> list[str]:
    d = form.definition
    period = "not given" if d.dt is None else f"{d.dt:g}, in the model's unit of time"
    sections = {
        f"{_KINDS[shared['form']]} from jaxtune: {shared['name']}": [
            f"Hash: {shared['hash']}, which the report also shows.",
            f"Sample time: {period}.",
        ],
        "Signals, in absolute units. Places count from 0.": _signals(form),
        "Bounds": _bounds(form) + ([_BACKED_OFF] if "back_off" in shared else []),
        "Gains" if shared["form"] == "pid" else "Weights": _weights(weights),
        "Specifications": [
            f"{each.name}: {'at least' if each.is_minimum else 'at most'} {each.limit:g}"
            for each in form.measures
            if each.limit is not None
        ],
        "Certificate": [shared["certificate"]],
    }
    return [line for title, items in sections.items() for line in section(title, items)]


def section(title: str, items: list[str]) -> list[str]:
    def wrapped(text: str, indent: str) -> list[str]:
        options: Any = {"initial_indent": indent, "subsequent_indent": indent + "  "}
        return textwrap.wrap(one_line(text), _WIDTH, break_on_hyphens=False, **options)

    lines = [line for item in items or ["None."] for line in wrapped(item, "  ")]
    return [*wrapped(title, ""), *lines, ""]


def table_signals(d: RegulatorDefinition | SetPointDefinition) -> dict[str, list[str]]:
    if not isinstance(d, SetPointDefinition):
        return {}
    return {
        each.key: [one_line(d.labels[kind_of_table(each.key)][i]) for i in each.columns]
        for each in d.known
    }


def _signals(form: Form) -> list[str]:
    d = form.definition
    if isinstance(d, RegulatorDefinition):
        groups = {"x": d.state_names, "u": d.input_names}
        notes = [f"The modes are 0 to {len(d.x_trim) - 1}."]
    else:
        outputs, notes = d.labels["output"], []
        groups = {"y": [outputs[i] for i in d.measured_outputs]}
        groups["r"] = [outputs[i] for i in d.tracked_outputs]
        if isinstance(d, TrackingDefinition):
            groups |= {"y": d.labels["state"]} if d.measures_state else {}
            groups["d"] = [d.labels["disturbance"][i] for i in d.measured_disturbances]
            notes += (
                [f"The operating points are 0 to {len(d.points) - 1}."] if len(d.points) > 1 else []
            )
        if isinstance(d, PIDDefinition):
            pairs = zip(d.outputs, d.inputs, strict=True)
            notes += [f"Loop {k}: {outputs[y]}, by u[{u}]" for k, (y, u) in enumerate(pairs)]
        groups["u"] = d.labels["input"]
    places = [f"{x}[{i}] {name}" for x, names in groups.items() for i, name in enumerate(names)]
    return places + notes


def _bounds(form: Form) -> list[str]:
    d = form.definition
    if isinstance(d, RegulatorDefinition):
        inputs, rates, soft = d.input_names, d.rates, [(d.state_names, d.x_min, d.x_max)]
    else:
        inputs, rates = d.labels["input"], (d.slew_min, d.slew_max)
        soft = [] if isinstance(d, PIDDefinition) else [(d.labels["output"], d.y_min, d.y_max)]
    groups = [(inputs, d.u_min, d.u_max, "{}"), (inputs, *rates, "The change of {} in a step")]
    found = [
        f"{text.format(name)}: {_listed(low)} to {_listed(high)}"
        for names, lower, upper, text in (*groups, *((*each, "{}, softly") for each in soft))
        for name, low, high in zip(names, lower.T, upper.T, strict=True)
        if np.isfinite([low, high]).any()
    ]
    for matrix, signal, level in ("Euh", "Mxf"):
        if getattr(d, level, None) is not None and getattr(d, level).size:
            both = (f"{key} = {_listed(getattr(d, key))}" for key in (matrix, level))
            found.append(f"{matrix} {signal} <= {level}, with {' and '.join(both)}")
    moving = [key for key in table_signals(d) if key.endswith(("_min", "_max"))]
    return found + ([f"The caller may move {', '.join(moving)} over time."] if moving else [])


def _weights(weights: Any) -> list[str]:
    found = []
    for name, values in weights._asdict().items():
        is_by_mode = np.ndim(values) > 1 and len(values) > 1
        for mode, each in enumerate(values if is_by_mode else [values]):
            if each.size:
                found.append(f"{name}{f' in mode {mode}' * is_by_mode}: {_listed(each)}")
    return found


def _listed(values: Any) -> str:
    """One number where all are the same, and otherwise rows as in MATLAB."""
    values = np.asarray(values)
    if np.all(values == values.flat[0]):
        return f"{values.flat[0]:.6g}"
    rows = values.reshape(-1, values.shape[-1])
    return "[" + "; ".join(" ".join(f"{value:.6g}" for value in row) for row in rows) + "]"
