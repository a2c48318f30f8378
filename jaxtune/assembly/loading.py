"""A problem of either kind of controller, from a problem file or from a saved run."""

from os import PathLike
from pathlib import Path
from typing import Any

from jaxtune.assembly.closed_loop_problem import OTHER_CONTROLLER
from jaxtune.assembly.mpc_problem import MPCProblem
from jaxtune.assembly.pid_problem import PIDProblem
from jaxtune.assembly.problem_file import problem_of_file
from jaxtune.files.toml import read_toml

_MODEL_KEYS = {"A", "B", "Bd", "C", "dxdt", "outputs"}


def load(path: str | PathLike, **changes: Any) -> MPCProblem | PIDProblem:
    """Read the problem file at `path`, which has [mpc] or [pid].

    `changes` are arguments of `MPCProblem` or `PIDProblem` that override it.
    """
    document = read_toml(Path(path))
    kind: Any = PIDProblem if "pid" in document else MPCProblem
    return problem_of_file(kind, Path(path), document, changes)


def from_description(description: dict[str, Any], **goal: Any) -> MPCProblem | PIDProblem | None:
    """The problem that a saved run describes, without the user's functions, if that can be built.

    The description has a PID problem's arguments under "mpc" too, with the form "pid".
    """
    data = description.get("mpc")
    if data is None or OTHER_CONTROLLER in description.get("functions", ()):
        return None
    if "form" in data and _MODEL_KEYS & set(description["functions"]):
        return None
    if data.get("form") == "pid":
        return PIDProblem(**{key: data[key] for key in data.keys() - {"form"}}, **goal)
    return MPCProblem(**data, **goal)
