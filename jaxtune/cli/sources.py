"""From a PROBLEM argument, or a saved run, to the problem."""

import importlib
import importlib.util
import sys
import traceback
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from jaxtune import examples
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, with_nominal_units
from jaxtune.assembly.loading import from_description, load
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError, nearest, printable
from jaxtune.problem.base import Problem, PythonProblem, label_units, origin_of, record_source
from jaxtune.results.optimum import Optimum
from jaxtune.results.result import Result
from jaxtune.results.saved import (
    changed_controller,
    changed_costs,
    changed_data,
    load_run,
    nominal_values,
)


def load_problem(source: str) -> Problem | PythonProblem:
    if source in examples.__all__:
        problem = getattr(examples, source)()
    elif source.lower().endswith(".toml"):
        problem, source = load(source), str(Path(source).resolve())
    elif ":" in source:
        place, _, name = source.rpartition(":")
        problem = _from_code(place, name)
        source = f"{Path(place).resolve()}:{name}" if place.endswith(".py") else source
    else:
        raise InputError(
            f"PROBLEM '{source}' is not an example, a .toml file or file.py:name. "
            f"{'Add :name.' if source.endswith('.py') else nearest(source, examples.__all__)}"
        )
    record_source(problem, source)
    return problem


def _from_code(place: str, name: str) -> Problem | PythonProblem:
    try:
        module = _import(place)
        if not hasattr(module, name):
            public = [each for each in vars(module) if not each.startswith("_")]
            raise InputError(f"{place} defines no '{name}'. {nearest(name, public)}")
        problem = getattr(module, name)
        problem = problem() if callable(problem) else problem
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = [
            f for f in traceback.extract_tb(error.__traceback__) if f.filename.endswith(place)
        ]
        line = f", line {frames[-1].lineno}," if frames else ""
        raise InputError(f"Loading {place}{line} raised {type(error).__name__}: {error}") from None
    if not isinstance(problem, Problem | PythonProblem):
        raise InputError(
            f"{place}:{name} is a {type(problem).__name__}. It must be a Problem, PythonProblem, "
            "MPCProblem or PIDProblem, or a function that returns one."
        )
    return problem


def _import(place: str) -> ModuleType:
    path = Path(place).resolve()
    is_file = place.endswith(".py")
    sys.path.insert(0, str(path.parent if is_file else Path.cwd()))
    if is_file:
        name = path.stem if path.stem not in sys.modules else f"{path.stem}_problem"
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None or not path.is_file():
            raise InputError(f"Cannot read {place}: there is no such file. Check the path.")
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(place)
    if is_file or Path(module.__file__ or "").parent == Path.cwd():
        # A cluster's workers need not have the user's file.
        cloudpickle.register_pickle_by_value(module)
    return module


def open_run(folder: Path, source: str | None, *, import_code: bool = False) -> Any:
    """A saved run, with its problem if that is data, is named, or may be imported."""
    result = load_run(folder)
    if source is None and result.provenance["description"]["complete"]:
        return replace(result, problem=saved_problem(result))
    if source is None and import_code:
        source = result.provenance["source"]
        if source is None:
            raise InputError(
                f"The problem of {folder} is Python code, which a run does not hold. "
                "Name it with --problem file.py:name."
            )
        print(f"Loading the run's problem from {source}", file=sys.stderr)
        # Reading a problem file runs none of an FMU's code. Only a simulation does.
        if "fmu" in origin_of(problem := load_problem(source))["description"]:
            raise InputError(
                f"The plant of {folder} is an FMU, which is native code, so a saved run alone "
                "does not load it. Name its problem file with --problem."
            )
        return load_run(folder, problem)
    return result if source is None else load_run(folder, load_problem(source))


def open_to_certify(folder: Path, source: str | None) -> tuple[Any, bool]:
    """The run, and whether its problem is now another: the same controller on other plants."""
    if source is None:
        return open_run(folder, None, import_code=True), False
    run, problem = load_run(folder), load_problem(source)
    is_closed_loop = "mpc" in run.provenance["description"]
    if not (
        is_closed_loop and isinstance(problem, ClosedLoopProblem) and changed_data(run, problem)
    ):
        return load_run(folder, problem), False
    problem = with_nominal_units(problem, nominal_values(run))
    if difference := changed_controller(run, problem):
        raise InputError(
            f"{source} has another controller than the run in {folder}: {difference}. It may "
            "differ in its plant, its fleet, its scenarios and its specifications."
        )
    return replace(run, problem=problem), True


def changes_since(run: Result | Optimum) -> list[str]:
    """Why the run may not be what its reader thinks. Each is also printed as a warning."""
    found = [*_edits_of_file(run), *_corrections_of_library(run)]
    for text in found:
        print(f"Warning: {printable(text)}", file=sys.stderr)
    return found


def _edits_of_file(run: Result | Optimum) -> list[str]:
    source = run.provenance["source"]
    if not (source and source.lower().endswith(".toml") and Path(source).is_file()):
        return []
    try:
        with warnings.catch_warnings(action="ignore"):
            problem = load(source)
    except InputError:
        difference: str | None = "it can no longer be read"
    else:
        goal = origin_of(problem)["goal"]
        other_goal = "its goal differs" if run.provenance.get("goal", goal) != goal else None
        difference = changed_data(run, problem) or other_goal
    text = f"{source} has changed since the run: {difference}. This is of the problem as it was."
    return [text] if difference else []


def _corrections_of_library(run: Result | Optimum) -> list[str]:
    """A release that corrects a model or a measure must not vouch for the older certificate."""
    then = run.provenance["versions"]["jaxtune"]
    if run.problem is None or then == version("jaxtune"):
        return []
    difference = changed_costs(run, Runner(run.problem, precision=run.settings.precision))
    text = (
        f"The run is from jaxtune {then}, and this version simulates its problem differently: "
        f"{difference}. Its certificate does not hold for this version's controller. Run it again."
    )
    return [text] if difference else []


def saved_problem(result: Any) -> ClosedLoopProblem | None:
    goal = {"name": result.name, "threshold": result.threshold, "risk": result.risk}
    if (problem := from_description(result.provenance["description"], **goal)) is not None:
        label_units(problem, result.provenance["unit_labels"])
    return problem
