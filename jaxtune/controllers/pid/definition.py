"""The checked data of a PID problem, and the controller that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import broadcast
from jaxtune.base.fields import (
    MOST_SIGNALS,
    counted,
    index_of,
    label,
    numbers,
    positive_scalar,
    refuse_where,
    vector,
    whole_numbers,
)
from jaxtune.controllers.definition import Keywords, SetPointDefinition, shared_fields
from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.wiring import Wiring
from jaxtune.errors import InputError
from jaxtune.estimators.interface import Observation
from jaxtune.plants.interface import Linear, Trim
from jaxtune.plants.named_model import NamedModel, unnamed
from jaxtune.scenarios.known_signals import KnownSignal


@dataclass(frozen=True, eq=False, kw_only=True)
class PIDDefinition(SetPointDefinition):
    """The tracked outputs are those of the loops, in the model's order."""

    outputs: list[int]  # of each loop
    inputs: list[int]
    derivative_filter: Float[np.ndarray, " loops"]

    def sizes(self, length: str) -> str:
        counts = {kind: len(self.labels[kind]) for kind in ("input", "output", "disturbance")}
        pairs = ", ".join(
            f"{self.labels['output'][y]} by {self.labels['input'][u]}"
            for y, u in zip(self.outputs, self.inputs, strict=True)
        )
        return f"{counted(**counts)}, {length}; PID of {pairs}"


def define(given: Keywords, named: NamedModel) -> PIDDefinition:
    shared = shared_fields(given, named)
    outputs, inputs = _loops(given["loops"], named, shared["measured_outputs"])
    derivative_filter = vector("derivative_filter", given["derivative_filter"], len(outputs))
    refuse_where(
        derivative_filter <= 0, f"{label('derivative_filter')} must be above 0, but is not at {{}}."
    )
    return PIDDefinition(
        **shared,
        tracked_outputs=sorted(outputs),
        outputs=outputs,
        inputs=inputs,
        derivative_filter=derivative_filter,
    )


def _loops(given: Any, named: NamedModel, measured: list[int]) -> tuple[list[int], list[int]]:
    if given is None and len(measured) == len(named.labels["input"]) == 1:
        return measured, [0]
    pairs = np.array(given, object)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
        raise InputError(
            f'{label("loops")} must pair each output with its input, as in [["temperature", '
            '"heater"]].'
        )
    outputs, inputs = (
        [
            index_of(
                f"{label('loops')}, in its {kind}s", each, named.labels[kind], named.symbols[kind]
            )
            for each in column
        ]
        for kind, column in zip(("output", "input"), pairs.reshape(-1, 2).T, strict=True)
    )
    if len(set(outputs)) < len(outputs) or len(set(inputs)) < len(inputs):
        raise InputError(
            f"{label('loops')} uses a signal twice. jaxtune lacks cascade and split-range control, "
            "so give each output and each input one loop."
        )
    if unseen := [named.labels["output"][each] for each in outputs if each not in measured]:
        raise InputError(
            f"{label('loops')}: {unseen[0]} is not measured. Add it to {label('measured_outputs')}."
        )
    return outputs, inputs


def fields_of(d: PIDDefinition, told: tuple[KnownSignal, ...]) -> dict[str, Any]:
    """Of a `PID`. `told` is all that an observation holds, of which it uses the inputs' bounds."""
    inputs, sides = len(d.trim.u), {"u_min": d.u_min.copy(), "u_max": d.u_max.copy()}
    blocks = [np.zeros((signal.size, 2 * inputs)) for signal in told]
    for signal, block in zip(told, blocks, strict=True):
        if signal.key in sides:
            sides[signal.key][list(signal.columns)] = 0
            block[:] = np.eye(2 * inputs)[
                np.array(signal.columns) + inputs * (signal.key == "u_max")
            ]
    shift = np.vstack(blocks) if d.known else None
    told, y_trim = told if d.known else (), d.trim.y
    y, reference = (y_trim[np.array(each)] for each in (d.measured_outputs, d.tracked_outputs))
    at_trim: Any = y, d.trim.u, reference, None, np.zeros(0), np.zeros((), np.int32)
    seen = Observation(*at_trim)._replace(known=tuple(map(d.default_of, told)))
    return {
        "wiring": Wiring(seen, tuple(d.measured_outputs), tuple(d.tracked_outputs), known=told),
        "of_measurements": np.equal.outer(d.measured_outputs, d.outputs).astype(float),
        "of_references": np.equal.outer(d.tracked_outputs, d.outputs).astype(float),
        "to_inputs": np.eye(inputs)[d.inputs],
        "y_trim": y_trim[np.array(d.outputs)],
        "u_trim": d.trim.u,
        "actuators": Actuators(sides["u_min"], sides["u_max"], d.slew_min, d.slew_max, shift),
        "derivative_filter": d.derivative_filter,
        "dt": broadcast(d.dt, ()),
    }


def signals_for(given: Keywords) -> NamedModel:
    """With no model, there are as many signals as the loops and the vectors call for."""
    places = np.zeros((1, 2), int)
    if given["loops"] is not None:
        if (pairs := numbers("loops", given["loops"])).shape[-1:] != (2,):
            raise InputError("loops must pair each output with its input, as in [[0, 0], [1, 1]].")
        places = whole_numbers("loops", pairs.ravel(), 0, MOST_SIGNALS).reshape(-1, 2)

    def count(least: int, *keys: str) -> int:
        values = (numbers(k, given[k], infinite=True) for k in keys if given[k] is not None)
        return max(least, *(each.size for each in values))

    y = vector("y_trim", given["y_trim"], count(places[:, 0].max() + 1, "y_trim"))
    on_inputs = "u_trim", "u_min", "u_max", "slew", "slew_min", "slew_max"
    u = vector("u_trim", given["u_trim"], count(places[:, 1].max() + 1, *on_inputs))
    none = np.zeros(0)
    return unnamed(Linear(*[none] * 5), Trim(none, u, none, y), positive_scalar("dt", given["dt"]))
