"""Results to and from a run folder, and the checks before a run resumes."""

import platform
from dataclasses import asdict, fields, replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples
from jaxtune.errors import SavedRunError
from jaxtune.leaves import numbers_of, with_numbers
from jaxtune.problem import Problem, PythonProblem, origin_of
from jaxtune.runs import storage
from jaxtune.runs.migration import upgraded
from jaxtune.stats.rule import Readings
from jaxtune.tuning.certificate import Attempt, Certificate, Check
from jaxtune.tuning.result import Result
from jaxtune.tuning.settings import Settings

_LIBRARIES = ("jaxtune", "jax", "jaxlib", "numpy", "scipy")
_DRAWN = ("tuned", "selected")


def origin_with_versions(problem: Problem | PythonProblem) -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES}
    return origin_of(problem) | {"versions": versions}


def save(folder: Path, result: Result) -> None:
    """The caller holds the folder's lock."""
    content = {
        "name": result.name,
        "settings": asdict(result.settings),
        "stopped": result.stopped,
        "reading": {name: getattr(result, name) for name in Readings._fields},
        "samples": result.outcomes._asdict(),
        "controller": result.controller,
        "certificate": result.certificate and _stored(result.certificate),
        "attempts": [attempt._asdict() for attempt in result.attempts],
        "unfinished": result.unfinished,
        "problem": result.provenance,
    }
    storage.write(folder, content, result.samples)


def _stored(certificate: Certificate) -> dict[str, Any]:
    """The controller's numbers are also kept bare, for a class that cannot be stored."""
    drawn = certificate.origin in _DRAWN
    return {field.name: getattr(certificate, field.name) for field in fields(certificate)} | {
        "earlier": [attempt._asdict() for attempt in certificate.earlier],
        "checks": [check._asdict() for check in certificate.checks],
        "numbers": None if drawn else numbers_of(certificate.controller),
    }


def _restored(stored: dict[str, Any]) -> Certificate:
    kept = {name: value for name, value in stored.items() if name != "numbers"}
    kept["earlier"] = tuple(Attempt(**each) for each in stored["earlier"])
    kept["checks"] = tuple(Check(**each) for each in stored["checks"])
    return Certificate(**kept)


def load_run(folder: str | PathLike, problem: Problem | PythonProblem | None = None) -> Result:
    """The result that `out=` saved in `folder`, finished or not. No code is run.

    With the run's `problem`, it is checked against the run and the controller is drawn again. That
    restores controllers that are not plain data.
    """
    content = storage.read(Path(folder))
    try:
        content = upgraded(content)
        result = Result(
            name=content["name"],
            settings=Settings(**content["settings"]),
            stopped=content["stopped"],
            controller=content["controller"],
            certificate=content["certificate"] and _restored(content["certificate"]),
            attempts=tuple(Attempt(**each) for each in content["attempts"]),
            unfinished=content["unfinished"],
            outcomes=Samples(**content["samples"]),
            provenance=content["problem"],
            **content["reading"],
        )
    except (KeyError, TypeError) as error:
        raise SavedRunError(f"The run in {folder} is damaged: {error!r}.") from None
    if problem is None:
        return result
    runner = Runner(problem, precision=result.settings.precision)
    check_same_problem(Path(folder), result, runner)
    return replace(with_controllers(Path(folder), result, runner), problem=problem)


def with_controllers(folder: Path, result: Result, runner: Runner) -> Result:
    """With its controllers drawn again, or rebuilt in the form of a draw."""
    if result.index is None:
        return result
    seed, certificate = result.settings.seed, result.certificate
    winner = runner.controller(seed, result.index)
    if certificate is not None:
        controller, sample = certificate.controller, certificate.sample
        if certificate.origin == "tuned":
            controller = winner
        elif certificate.origin in _DRAWN and sample is not None:
            controller = runner.controller(seed, sample)
        elif numbers := upgraded(storage.read(folder))["certificate"]["numbers"]:
            controller = with_numbers(winner, numbers)
        certificate = replace(certificate, controller=controller)
    return replace(result, controller=winner, certificate=certificate)


def check_same_settings(folder: Path, saved: Settings, settings: Settings) -> None:
    for name, value in asdict(settings).items():
        if value != getattr(saved, name):
            raise SavedRunError(
                f"The run in {folder} has different settings: {name} is {getattr(saved, name)}, "
                f"not {value}. Use the same settings to resume it, or choose another folder."
            )


def check_same_problem(folder: Path, saved: Result, runner: Runner) -> None:
    """Data are compared. Code cannot be, so the first and the best sample are simulated again."""
    then, now = saved.provenance, origin_with_versions(runner.problem)
    difference = _difference(*({k: o[k] for k in ("kind", "description")} for o in (then, now)))
    settled = now["description"]["complete"] and then["versions"] == now["versions"]
    if difference is None and saved.samples and not settled:
        difference = _changed_sample(saved, runner)
    if difference is not None:
        raise SavedRunError(
            f"The run in {folder} is of a different problem: {difference}. "
            "Use the same problem, or choose another folder."
        )


def _difference(then: Any, now: Any) -> str | None:
    old, new = (dict(jax.tree.leaves_with_path(tree)) for tree in (then, now))
    for path in [*old, *new]:
        a, b = np.asarray(old.get(path)), np.asarray(new.get(path))
        same = np.array_equal(a, b)
        if not same and a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
            # A model that is computed may round differently on another machine.
            size = np.abs(a[np.isfinite(a)]).max(initial=0)
            same = np.allclose(a, b, rtol=1e-10, atol=1e-15 * size)
        if not same:
            return f"{next(step.key for step in path[::-1] if hasattr(step, 'key'))} differs"
    return None


def _changed_sample(saved: Result, runner: Runner) -> str | None:
    tolerance = 1e-7 if saved.settings.precision == "float64" else 1e-3
    for index in sorted({0, saved.index or 0}):
        samples, crash = runner.sample(saved.settings.seed, index)
        if crash is not None:
            return f"sample {index} now {crash.summary}"
        then = [float(saved.nominal_costs[index]), float(saved.costs[index])]
        now = [float(samples.nominal_costs[0]), float(samples.costs[0])]
        if not np.allclose(now, then, rtol=tolerance, atol=0):
            return f"sample {index} had the nominal cost and cost {then}, and now has {now}"
    return None
