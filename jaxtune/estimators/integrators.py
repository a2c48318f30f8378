"""The integrators that make a filter offset-free: `xi+ = xi`, added to outputs or to inputs."""

import numpy as np
import scipy.linalg

from jaxtune.errors import InputError
from jaxtune.linalg.structure import unreached_pole
from jaxtune.plants.interface import Linear

OFFSET_MODELS = ("output", "input", "none")

Integrator = tuple[str, int]  # on an "output" or an "input", and on which


def augmented(model: Linear, integrators: list[Integrator]) -> Linear:
    (states, inputs), count = model.B.shape, len(integrators)
    on = {"input": np.zeros((inputs, count)), "output": np.zeros((len(model.C), count))}
    for place, (kind, index) in enumerate(integrators):
        on[kind][index, place] = 1
    A = scipy.linalg.block_diag(model.A, np.eye(count)) if count else model.A.copy()
    A[:states, states:] = model.B @ on["input"]
    B, Bd = (np.pad(a, ((0, count), (0, 0))) for a in (model.B, model.Bd))
    return Linear(A, B, Bd, np.hstack([model.C, on["output"]]), model.Dd)


def choose_integrators(model: Linear, measured: list[int], asked: str | None) -> list[Integrator]:
    def unseen(integrators: list[Integrator]) -> complex | None:
        augmented_model = augmented(model, integrators)
        return unreached_pole(augmented_model.A.T, augmented_model.C[measured].T)

    if (pole := unseen([])) is not None:
        raise InputError(
            f"The model is undetectable: model.measured_outputs do not see its pole of modulus "
            f"{abs(pole):.4g}. Measure another output, or remove that state."
        )
    options: dict[str, list[Integrator]] = {
        "output": [("output", index) for index in measured],
        "input": [("input", index) for index in range(model.B.shape[1])],
        "none": [],
    }
    for name in (asked,) if asked else ("output", "input"):
        if unseen(options[name]) is None:
            return options[name]
    if asked:
        raise InputError(
            f'mpc.offset_model = "{asked}" makes the model undetectable: the measurements cannot '
            "tell those integrators from each other or from the plant's own. Leave the key out."
        )
    chosen: list[Integrator] = []
    for integrator in options["output"] + options["input"]:
        chosen += [integrator] if unseen([*chosen, integrator]) is None else []
    return chosen
