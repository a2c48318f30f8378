"""A tuned MPC, whole, in files that other tools read."""

from os import PathLike
from pathlib import Path
from typing import Any

from jaxtune.display import presenter
from jaxtune.errors import InputError
from jaxtune.export.files import FORMATS, encoded
from jaxtune.mpc.exported import variables
from jaxtune.mpc.problem import MPCProblem
from jaxtune.output import write_atomically


def export(
    problem: MPCProblem, weights: Any, path: str | PathLike, certificate: Any = None
) -> None:
    """Write the whole controller: model, bounds, weights, filter and the QP's matrices.

    They are those of `problem` with `weights`, and the statement of the `certificate` goes with
    them. The ending of `path` chooses `.mat`, `.npz`, `.json`, or a `.m` function that runs it.
    A regulator's modes run along the first axis, or in `.mat` along cell arrays: `Q{1}` is mode 0.
    """
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"The export file {path} must end in one of: {', '.join(FORMATS)}.")
    shared, by_mode = variables(problem, weights)
    shared["certificate"] = (
        "Not certified." if certificate is None else presenter().statement(certificate)
    )
    write_atomically(path, encoded(path, shared, by_mode))
