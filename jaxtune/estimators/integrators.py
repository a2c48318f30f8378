"""The integrators that make a filter offset-free: `xi+ = xi`, each added to one signal.

One on a state is added to that state's next value. It serves where the state is measured.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from jaxtune.base.arrays import is_traced, namespace
from jaxtune.base.fields import counted, label
from jaxtune.errors import InputError, nearest
from jaxtune.linalg.structure import unreached_pole
from jaxtune.plants.interface import Linear, Model
from jaxtune.plants.named_model import NamedModel

OFFSET_MODELS = ("output", "input", "none")

Integrator = tuple[str, int]  # on an "output", "input", "disturbance" or "state", and on which


class Measured(NamedTuple):
    outputs: list[int] | None  # None if it is the state that is measured
    disturbances: list[int]


def with_integrators(model: Model, measured: Measured, integrators: list[Integrator]) -> Linear:
    """The integrators are its last states, and it has only the measured disturbances."""
    estimated = [index for kind, index in integrators if kind == "disturbance"]
    A, B, Bd, C, Dd = model.linear([*measured.disturbances, *estimated])
    xp, known, count = namespace(A, B, Bd, C), len(measured.disturbances), len(integrators)
    # For each kind of signal, its effect on the next state, and then on the outputs.
    effects = {
        "output": np.eye(len(A) + len(C))[:, len(A) :],
        "state": np.eye(len(A) + len(C))[:, : len(A)],
        "input": xp.pad(B, ((0, len(C)), (0, 0))),
        "disturbance": xp.vstack([Bd, Dd])[:, known:],
    }
    columns = [
        effects[kind][:, estimated.index(index) if kind == "disturbance" else index]
        for kind, index in integrators
    ]
    joint, read = xp.split(xp.column_stack([xp.vstack([A, C]), *columns]), [len(A)])
    joint = xp.vstack([joint, np.eye(count, len(A) + count, len(A))])
    B, Bd = (xp.pad(each, ((0, count), (0, 0))) for each in (B, Bd[:, :known]))
    return Linear(joint, B, Bd, read, Dd[:, :known])


def as_measured(model: Linear, measured: Measured, integrators: int) -> Linear:
    """With the measurements as its outputs."""
    if measured.outputs is not None:
        return model._replace(C=model.C[measured.outputs, :], Dd=model.Dd[measured.outputs, :])
    states = len(model.A) - integrators
    return model._replace(C=np.eye(states, len(model.A)), Dd=np.zeros((states, model.Dd.shape[1])))


def choose_integrators(
    named: NamedModel, models: list[Model], measured: Measured, asked: Any
) -> tuple[list[Integrator], list[str]]:
    """Those that were `asked` for, and any warning. They serve the `models` of all points.

    A traced model is taken to be detectable, so by default its integrators are on the outputs.
    """

    def unseen(integrators: list[Integrator]) -> complex | None:
        for model in models:
            augmented = with_integrators(model, measured, integrators)
            seen = as_measured(augmented, measured, len(integrators))
            if not is_traced(seen) and (pole := unreached_pole(seen.A.T, seen.C.T)) is not None:
                return pole
        return None

    def filled_up(chosen: list[Integrator]) -> list[Integrator]:
        for each in options["output"] + options["input"]:
            if each not in chosen and unseen([*chosen, each]) is None:
                chosen = [*chosen, each]
        return chosen

    if (pole := unseen([])) is not None:
        raise InputError(
            f"The model is undetectable: {label('measured_outputs')} do not see its pole of "
            f"modulus {abs(pole):.4g}. Measure another output, or remove that state."
        )
    options: dict[str, list[Integrator]] = {
        "output": [("state", index) for index in range(len(named.labels["state"]))]
        if measured.outputs is None
        else [("output", index) for index in measured.outputs],
        "input": [("input", index) for index in range(len(named.labels["input"]))],
        "none": [],
    }
    if asked is None and measured.outputs is None:
        return [], []
    if asked is None:
        detectable = (
            options[name] for name in ("output", "input") if unseen(options[name]) is None
        )
        return next(detectable, None) or filled_up([]), []

    is_list = not (isinstance(asked, str) and asked in OFFSET_MODELS)
    chosen = _named(asked, named, options["output"], measured) if is_list else options[asked]
    if unseen(chosen) is not None:
        shown = _as_list(chosen, named) if is_list else f'"{asked}"'
        raise InputError(
            f"{label('offset_model')} = {shown} makes the model undetectable: the measurements "
            "cannot tell those integrators from each other or from the plant's own. Leave the key "
            f"out, or use {_as_list(filled_up([]), named)}."
        )
    measurements = len(options["output"])
    if not is_list or len(chosen) == measurements:
        return chosen, []
    text = (
        f"{label('offset_model')} has {counted(integrator=len(chosen))} for "
        f"{counted(measurement=measurements)}, so offset can remain."
    )
    if len(enough := filled_up(chosen)) < measurements:
        return chosen, [f"{text} No integrators on outputs or inputs complete it: measure less."]
    return chosen, [f"{text} {_as_list(enough, named)} would leave none."]


def _named(
    asked: Any, named: NamedModel, on_measurements: list[Integrator], measured: Measured
) -> list[Integrator]:
    if not isinstance(asked, list | tuple | np.ndarray) or not all(
        isinstance(a, str) for a in asked
    ):
        raise InputError(
            f"{label('offset_model')} is {asked!r}. Choose from: {', '.join(OFFSET_MODELS)}; or "
            "list the names of signals."
        )
    allowed = on_measurements + [
        (kind, index)
        for kind in ("input", "disturbance")
        for index in range(len(named.labels[kind]))
        if kind == "input" or index not in measured.disturbances
    ]
    found = []
    for name in asked:
        matches = [each for each in named.signals_named(name) if each in allowed]
        if len(matches) != 1 or matches[0] in found:
            names = [_name_of(each, named) for each in allowed]
            what = "states" if measured.outputs is None else "measured outputs"
            raise InputError(
                f"{label('offset_model')}: '{name}' is repeated, or is not the name of just one of "
                f"the {what}, inputs and unmeasured disturbances. {nearest(name, names)}"
            )
        found += matches
    return found


def _name_of(integrator: Integrator, named: NamedModel) -> str:
    kind, index = integrator
    return named.labels[kind][index]


def _as_list(integrators: list[Integrator], named: NamedModel) -> str:
    return json.dumps([_name_of(each, named) for each in integrators], ensure_ascii=False)
