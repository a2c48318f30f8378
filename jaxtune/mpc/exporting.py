"""A tuned MPC's matrices, in files that other tools read."""

import io
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxtune.errors import InputError
from jaxtune.mpc.problem import MPCProblem, definition_of
from jaxtune.mpc.types import Weights
from jaxtune.output import write_atomically

FORMATS = (".mat", ".npz", ".json")


def export(problem: MPCProblem, weights: Weights, path: str | PathLike) -> None:
    """Write `Q`, `R`, `P`, the LQR gain `K`, the model `A`, `B` and the trims, for each mode.

    They are those of `problem` with `weights`. The ending of `path` chooses the format.
    Modes run along the first axis in `.npz` and `.json`. In `.mat` the matrices are cell arrays:
    `Q{1}` is mode 0. While no bound is active, `u = u_trim - K (x - x_trim)`.
    """
    path = Path(path)
    kind = path.suffix.lower()
    if kind not in FORMATS:
        raise InputError(f"The export file {path} must end in one of: {', '.join(FORMATS)}.")
    mpc = problem.controller(weights)
    A, B = (np.broadcast_to(a, (len(mpc.K), *a.shape[1:])) for a in problem.model)
    matrices = {"Q": mpc.Q, "R": mpc.R, "P": mpc.P, "K": mpc.K, "A": A, "B": B}
    definition = definition_of(problem)
    rest: dict[str, Any] = {
        "x_trim": mpc.x_trim,
        "u_trim": mpc.u_trim,
        "horizon": definition.horizon,
    }
    if definition.dt is not None:
        rest["dt"] = definition.dt

    buffer = io.BytesIO()
    if kind == ".mat":
        scipy.io.savemat(buffer, {name: _cells(a) for name, a in matrices.items()} | rest)
    elif kind == ".npz":
        np.savez(buffer, allow_pickle=False, **matrices | rest)
    else:
        lists = {name: np.asarray(value).tolist() for name, value in (matrices | rest).items()}
        buffer.write(json.dumps(lists, indent=1).encode() + b"\n")
    write_atomically(path, buffer.getvalue())


def _cells(matrices: np.ndarray) -> np.ndarray:
    cells = np.empty(len(matrices), object)
    for mode, matrix in enumerate(matrices):
        cells[mode] = matrix
    return cells
