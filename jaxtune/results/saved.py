"""Results to and from a run folder, and the checks before a run resumes."""

import platform
from dataclasses import asdict, fields, replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtune.assembly.keys import TABLE_OF
from jaxtune.base.digests import digest
from jaxtune.base.isolation import cleaning_up
from jaxtune.base.leaves import numbers_of, with_numbers
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples
from jaxtune.errors import SavedRunError
from jaxtune.files.codec import is_whole
from jaxtune.files.expressions import NAME
from jaxtune.metrics.outcome import Measure
from jaxtune.plants.parameters import define_parameters
from jaxtune.problem.base import Problem, PythonProblem, origin_of
from jaxtune.results import storage
from jaxtune.results.certificate import (
    Attempt,
    Certificate,
    Check,
    ListedUnits,
    PlantDescription,
    Population,
    SignalFigure,
    WorstPlant,
)
from jaxtune.results.migration import upgraded
from jaxtune.results.optimum import OptimiseSettings, Optimum, Safeguard
from jaxtune.results.result import Result
from jaxtune.results.settings import Settings
from jaxtune.stats.rule import Readings

_LIBRARIES = ("jaxtune", "jax", "jaxlib", "numpy", "scipy")
_TOLERANCES = {"float64": 1e-7, "float32": 1e-3}
_DRAWN = ("tuned", "selected", "drawn")
_CERTIFICATES = ("certificate", "baseline", "compared")
_OF_OPTIMUM = (
    "level",
    "simulations",
    "samples",
    "failures",
    "discarded",
    "history",
    "journal",
    "in_the_way",
)


def origin_with_versions(problem: Problem | PythonProblem) -> dict[str, Any]:
    versions = {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES}
    return origin_of(problem) | {"versions": versions}


def save(folder: Path, run: Result | Optimum) -> None:
    """The caller holds the folder's lock."""
    content: dict[str, Any] = {
        "name": run.name,
        "settings": asdict(run.settings),
        "controller": run.controller,
        "attempts": [attempt._asdict() for attempt in run.attempts],
        "unfinished": run.unfinished,
        "responses": run.responses,
        "problem": run.provenance,
    }
    content |= {name: _stored(getattr(run, name, None)) for name in _CERTIFICATES}
    if isinstance(run, Optimum):
        content["optimum"] = {name: getattr(run, name) for name in _OF_OPTIMUM}
        content["optimum"]["safeguards"] = [each._asdict() for each in run.safeguards]
        content["optimum"]["fleet_safeguard"] = (
            run.fleet_safeguard and run.fleet_safeguard._asdict()
        )
    else:
        reading = {name: getattr(run, name) for name in Readings._fields}
        content |= {"stopped": run.stopped, "reading": reading, "samples": run.outcomes._asdict()}
    storage.write(folder, content, run.samples)


def _stored(certificate: Certificate | None) -> dict[str, Any] | None:
    """The controller's numbers are also kept bare, for a class that cannot be stored."""
    if certificate is None:
        return None
    return {field.name: getattr(certificate, field.name) for field in fields(certificate)} | {
        "earlier": [attempt._asdict() for attempt in certificate.earlier],
        "checks": [check._asdict() for check in certificate.checks],
        "worst": [plant._asdict() for plant in certificate.worst],
        "worst_descriptions": [each._asdict() for each in certificate.worst_descriptions],
        "signals": [each._asdict() for each in certificate.signals],
        "measures": [measure._asdict() for measure in certificate.measures],
        "units": certificate.units and certificate.units._asdict(),
        "population": certificate.population and certificate.population._asdict(),
        "numbers": None if certificate.origin in _DRAWN else numbers_of(certificate.controller),
    }


def _restored(stored: dict[str, Any]) -> Certificate:
    kept = {name: value for name, value in stored.items() if name != "numbers"}
    kept["earlier"] = tuple(Attempt(**each) for each in stored["earlier"])
    kept["checks"] = tuple(Check(**each) for each in stored["checks"])
    kept["worst"] = tuple(WorstPlant(**each) for each in stored.get("worst", ()))
    described = stored.get("worst_descriptions", ())
    kept["worst_descriptions"] = tuple(PlantDescription(**each) for each in described)
    kept["signals"] = tuple(SignalFigure(**each) for each in stored.get("signals", ()))
    kept["measures"] = tuple(Measure(**each) for each in stored.get("measures", ()))
    kept["units"] = ListedUnits(**stored["units"]) if stored.get("units") else None
    kept["population"] = Population(**stored["population"]) if stored.get("population") else None
    return Certificate(**kept)


def load_run(folder: str | PathLike, problem: Problem | PythonProblem | None = None) -> Any:
    """The `Result` or `Optimum` that `out=` saved in `folder`, finished or not. No code is run.

    With the run's `problem`, it is checked against the run and the controller is drawn again. That
    restores controllers that are not plain data.
    """
    content = storage.read(Path(folder))
    try:
        run = _built(upgraded(content))
    except (KeyError, TypeError) as error:
        raise SavedRunError(f"The run in {folder} is damaged: {error!r}.") from None
    return run if problem is None else _with_problem(folder, run, problem)


@cleaning_up()
def _with_problem(folder: str | PathLike, run: Any, problem: Problem | PythonProblem) -> Any:
    runner = Runner(problem, precision=run.settings.precision)
    check_same_problem(Path(folder), run, runner)
    return replace(with_controllers(Path(folder), run, runner, problem.baseline), problem=problem)


def _built(content: dict[str, Any]) -> Result | Optimum:
    shared = {name: content[name] for name in ("name", "controller", "unfinished", "responses")}
    shared |= {name: _restored(content[name]) for name in _CERTIFICATES if content[name]}
    shared["attempts"] = tuple(Attempt(**each) for each in content["attempts"])
    shared["provenance"] = content["problem"]
    if "optimum" in content:
        own = content["optimum"]
        own = own | {"safeguards": tuple(Safeguard(**each) for each in own["safeguards"])}
        if own.get("fleet_safeguard"):
            own["fleet_safeguard"] = Safeguard(**own["fleet_safeguard"])
        return Optimum(settings=OptimiseSettings(**content["settings"]), **own, **shared)
    return Result(
        settings=Settings(**content["settings"]),
        stopped=content["stopped"],
        outcomes=Samples(**content["samples"]),
        **content["reading"],
        **shared,
    )


def _had_baseline(run: Result | Optimum, baseline: Any) -> bool:
    """As far as is known: format 2 kept no digest of it."""
    return "baseline" not in run.provenance or run.provenance["baseline"] == digest(baseline)


def with_controllers(folder: Path, run: Any, runner: Runner, baseline: Any = None) -> Any:
    """With its controllers drawn again, or rebuilt in the form of a draw, or from `baseline`."""
    seed, content, changes = run.settings.seed, upgraded(storage.read(folder)), {}
    if isinstance(run, Result) and run.index is not None:
        changes["controller"] = runner.controller(seed, run.index)
    for name in (name for name in _CERTIFICATES if content[name]):
        certificate = getattr(run, name)
        controller, sample = certificate.controller, certificate.sample
        if certificate.origin == "tuned":
            controller = changes["controller"]
        elif certificate.origin in _DRAWN and sample is not None:
            controller = runner.controller(seed, sample)
            _check_same_draw(folder, sample, certificate.controller, controller)
        elif certificate.origin == "baseline":
            if baseline is not None and not is_whole(controller) and _had_baseline(run, baseline):
                controller = baseline
        elif numbers := content[name]["numbers"]:
            controller = with_numbers(runner.controller(seed, 0), numbers)
        changes[name] = replace(certificate, controller=controller)
    if isinstance(run, Optimum) and run.certificate is not None:
        changes["controller"] = changes["certificate"].controller
    return replace(run, **changes)


def _check_same_draw(folder: Path, sample: int, then: Any, now: Any) -> None:
    """A certificate must not pass to whatever an edited sampler draws in its controller's place."""
    old, new = numbers_of(then), numbers_of(now)
    if old is not None and new is not None and _difference({"draw": old}, {"draw": new}):
        raise SavedRunError(
            f"The run in {folder} is of a different problem: the controller of sample {sample} "
            "differs. Use the same problem, or choose another folder."
        )


def check_same_settings(
    folder: Path, saved: Settings | OptimiseSettings, settings: Settings | OptimiseSettings
) -> None:
    if type(saved) is not type(settings):
        command = "optimise" if isinstance(saved, OptimiseSettings) else "tune"
        raise SavedRunError(f"The run in {folder} is from {command}. Choose another folder.")
    for name, value in asdict(settings).items():
        then = getattr(saved, name)
        if value != then and not (name == "safeguards" and then is None):
            found = (
                "the baseline or start differs"
                if name == "start"
                else f"{name} is {then}, not {value}"
            )
            raise SavedRunError(
                f"The run in {folder} has different settings: {found}. Use the same settings to "
                "resume it, or choose another folder."
            )


def check_same_problem(folder: Path, saved: Result | Optimum, runner: Runner) -> None:
    """Data are compared. Code cannot be, so a few samples are simulated again."""
    now = origin_with_versions(runner.problem)
    difference = changed_data(saved, runner.problem)
    settled = now["description"]["complete"] and saved.provenance["versions"] == now["versions"]
    if difference is None and not settled:
        difference = changed_costs(saved, runner)
    if difference is not None:
        raise SavedRunError(
            f"The run in {folder} is of a different problem: {difference}. "
            "Use the same problem, or choose another folder."
        )


def changed_data(saved: Result | Optimum, problem: Problem | PythonProblem) -> str | None:
    """The first key in which the problem differs from the run's, as a clause."""

    def compared(origin: dict[str, Any]) -> dict[str, Any]:
        description = origin["description"]
        if "mpc" in description and "fmu" not in description:  # then the unit of time is a label
            description = description | {"mpc": {**description["mpc"], "time_unit": None}}
        return {"kind": origin["kind"], "description": description}

    return _difference(compared(saved.provenance), compared(origin_of(problem)))


def nominal_values(saved: Result | Optimum) -> dict[str, float]:
    """Of the parameters that the run's controller was designed on."""
    parameters = saved.provenance["description"].get("mpc", {}).get("parameters")
    return {name: float(value) for name, value in define_parameters(parameters).nominal().items()}


def changed_controller(saved: Result | Optimum, problem: Problem | PythonProblem) -> str | None:
    """The first key that makes the same weights another controller in the problem, as a clause."""
    keys = {key for key, table in TABLE_OF.items() if table in ("model", "mpc", "pid")}
    keys -= {"time_unit", "max_step"}
    keys |= {"operating_point", "x_scale", "u_scale", "y_scale", "d_scale", "shared_weights"}
    then, now = (
        each["description"].get("mpc", {}) for each in (saved.provenance, origin_of(problem))
    )
    words = set(NAME.findall(str([then.get(key) for key in keys])))

    def of_controller(data: dict[str, Any]) -> dict[str, Any]:
        nominal = (parameters := define_parameters(data.get("parameters"))).nominal()
        used = parameters.completed(nominal, np).items()
        values = {f"the nominal value of {name}": value for name, value in used if name in words}
        return {key: data[key] for key in keys & data.keys()} | values

    return _difference(of_controller(then), of_controller(now))


def changed_costs(saved: Result | Optimum, runner: Runner) -> str | None:
    """How a sample's costs differ from those in the run, as a clause."""
    if not saved.samples:
        return None
    return (_changed_sample if isinstance(saved, Result) else _changed_cost)(saved, runner)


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


def _changed_cost(saved: Any, runner: Runner) -> str | None:
    then, now = saved.provenance["witness"], witness(runner, saved.settings.seed)
    same = np.allclose(now, then, rtol=_TOLERANCES[saved.settings.precision], atol=0)
    return None if same else f"sample 0 had the nominal cost and cost {then}, and now has {now}"


def witness(runner: Runner, seed: int) -> list[float]:
    """The costs of the first sample, by which to know the problem's code again."""
    samples, crash = runner.sample(seed, 0)
    if crash is not None:
        raise crash.error()
    return [float(samples.nominal_costs[0]), float(samples.costs[0])]


def _changed_sample(saved: Any, runner: Runner) -> str | None:
    tolerance = _TOLERANCES[saved.settings.precision]
    for index in sorted({0, saved.index or 0}):
        samples, crash = runner.sample(saved.settings.seed, index)
        if crash is not None:
            return f"sample {index} now {crash.summary}"
        then = [float(saved.nominal_costs[index]), float(saved.costs[index])]
        now = [float(samples.nominal_costs[0]), float(samples.costs[0])]
        if not np.allclose(now, then, rtol=tolerance, atol=0):
            return f"sample {index} had the nominal cost and cost {then}, and now has {now}"
    return None
