"""The checked data of a PID problem, and the controller that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.controllers.definition import SetPointDefinition, shared_fields
from jaxtune.controllers.mpc.step_qp import Actuators
from jaxtune.controllers.pid.controller import PIDController
from jaxtune.errors import InputError
from jaxtune.fields import counted, index_of, refuse_where, vector
from jaxtune.plants.definition import NamedModel
from jaxtune.plants.parameters import Parameters
from jaxtune.problem_arguments import ProblemArguments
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


def define(given: ProblemArguments, named: NamedModel, parameters: Parameters) -> PIDDefinition:
    shared = shared_fields(given, named, parameters)
    outputs, inputs = _loops(given.loops, named, shared["measured_outputs"])
    derivative_filter = vector("derivative_filter", given.derivative_filter, len(outputs))
    refuse_where(derivative_filter <= 0, "pid.derivative_filter must be above 0, but is not at {}.")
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
            'pid.loops must pair each output with its input, as in [["temperature", "heater"]].'
        )
    outputs, inputs = (
        [
            index_of(f"pid.loops, in its {kind}s", each, named.labels[kind], named.symbols[kind])
            for each in column
        ]
        for kind, column in zip(("output", "input"), pairs.reshape(-1, 2).T, strict=True)
    )
    if len(set(outputs)) < len(outputs) or len(set(inputs)) < len(inputs):
        raise InputError(
            "pid.loops uses a signal twice. jaxtune lacks cascade and split-range control, so "
            "give each output and each input one loop."
        )
    for output in set(outputs) - set(measured):
        raise InputError(
            f"pid.loops: {named.labels['output'][output]} is not measured. Add it to "
            "model.measured_outputs."
        )
    return outputs, inputs


def build_controller(d: PIDDefinition, told: tuple[KnownSignal, ...]) -> PIDController:
    """`told` is all that an observation holds, of which PID uses the bounds on its inputs."""
    inputs, sides = len(d.trim.u), {"u_min": d.u_min.copy(), "u_max": d.u_max.copy()}
    blocks = [np.zeros((signal.size, 2 * inputs)) for signal in told]
    for signal, block in zip(told, blocks, strict=True):
        if signal.key in sides:
            sides[signal.key][list(signal.columns)] = 0
            block[:] = np.eye(2 * inputs)[
                np.array(signal.columns) + inputs * (signal.key == "u_max")
            ]
    shift = np.vstack(blocks) if d.known else None
    return PIDController(
        of_measurements=np.equal.outer(d.measured_outputs, d.outputs).astype(float),
        of_references=np.equal.outer(d.tracked_outputs, d.outputs).astype(float),
        to_inputs=np.eye(inputs)[d.inputs],
        y_trim=d.trim.y[d.outputs],
        u_trim=d.trim.u,
        actuators=Actuators(sides["u_min"], sides["u_max"], d.slew_min, d.slew_max, shift),
        derivative_filter=d.derivative_filter,
        dt=np.array(d.dt),
    )
