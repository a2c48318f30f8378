"""An FMI 2 or 3 co-simulation unit as the plant."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jaxtune.base.fields import without_unit
from jaxtune.errors import InputError, nearest, one_of
from jaxtune.files.clock import TIME_UNITS
from jaxtune.plants.external import fmu_archive
from jaxtune.plants.external.fmu_instance import Binary, Instance, instantiated
from jaxtune.plants.external.fmu_variables import Variable, Variables
from jaxtune.plants.external.interface import ExternalPlant, FirstValues, Stepper
from jaxtune.plants.named_model import NamedModel
from jaxtune.plants.parameters import Parameters


@dataclass(frozen=True)
class FMUPlant(ExternalPlant):
    is_native: ClassVar[bool] = True

    path: Path
    checksum: str
    binary: Binary
    dt: float  # in seconds
    inputs: tuple[Variable, ...]  # and then the disturbances
    readings: tuple[Variable, ...]
    first_state: tuple[Variable, ...]  # empty if no scenario sets it
    trim: tuple[tuple[Variable, float], ...]  # of the states that can be set, for the others
    parameters: tuple[tuple[str, Variable], ...]
    folder: str | None = None  # where it is unpacked

    @property
    def identity(self) -> str:
        """Its content and the variables in use, by which a saved run knows it again."""
        return f"{self.checksum} {self.inputs} {self.readings} {self.first_state} {self.parameters}"

    def ready(self) -> "FMUPlant":
        return replace(self, folder=fmu_archive.unpacked(self.path, self.checksum))

    @contextmanager
    def running(self, first: FirstValues) -> Iterator[tuple[Any, Stepper]]:
        """Each simulation has a new instance."""
        assert self.folder is not None
        with instantiated(self.binary, self.folder) as instance:
            self._initialise(instance, first)
            time = 0

            def step(u: np.ndarray, d: np.ndarray) -> list[float]:
                nonlocal time
                instance.write(self.inputs, [*u, *d])
                answer = instance.unit.doStep(time * self.dt, self.dt)
                time += 1
                if self.binary.version == 3 and answer[1]:
                    raise RuntimeError("The FMU asked to end the simulation")
                return instance.read(self.readings)

            yield instance.read(self.readings), step

    def _initialise(self, instance: Instance, first: FirstValues) -> None:
        asked = [
            (f"parameters.{name}", each, first.parameters[name]) for name, each in self.parameters
        ]
        if first.x0 is not None:
            asked += [
                ("scenario.x0", *pair)
                for pair in zip(self.first_state, first.x0.tolist(), strict=True)
            ]
        else:
            instance.write([each for each, _ in self.trim], [value for _, value in self.trim])
        for field, variable, value in asked:
            _check_whole(field, variable, value)
            instance.write([variable], [value])
        if self.binary.version == 2:
            instance.unit.setupExperiment(startTime=0.0)
        instance.unit.enterInitializationMode()
        instance.write(self.inputs, [*first.u, *first.d])
        instance.unit.exitInitializationMode()
        # To the FMU a start value may be only a guess, which it is free to replace.
        for field, variable, value in asked:
            if not math.isclose(
                kept := instance.read([variable])[0], value, rel_tol=1e-6, abs_tol=1e-12
            ):
                raise InputError(
                    f"{field}: {self.path.name} does not keep the value {value:g} for "
                    f"'{variable.name}', and starts with {kept:g}. Export it with that start value "
                    "fixed, or map the variable that sets it in plant.variables."
                )


def _check_whole(field: str, variable: Variable, values: Any) -> None:
    most = 1 if variable.type == "Boolean" else np.inf
    if variable.is_whole and not np.all((values % 1 == 0) & (np.abs(values) <= most)):
        raise InputError(
            f"{field} is the FMU's '{variable.name}', which is of type {variable.type}. Give it "
            "only whole numbers that fit, from a table of units if it varies."
        )


def define_fmu(
    table: Mapping[str, Any],
    named: NamedModel,
    parameters: Parameters,
    reads: str,
    sets_first_state: bool,
) -> FMUPlant:
    """`reads` is the kind of signal that it gives: "output" or "state"."""
    if not isinstance(table["fmu"], str | PathLike):
        raise InputError('plant.fmu must name a file, as in fmu = "engine.fmu".')
    path = Path(table["fmu"]).resolve()
    checksum, description = fmu_archive.checksum(path), fmu_archive.read_description(path)
    variables, unit = (
        Variables(path, description, table.get("variables", {})),
        description.coSimulation,
    )

    def signals(kind: str, role: str) -> list[tuple[str, Variable]]:
        return [
            (f"the {kind} {names[1]}", variables.find(names, kind, role))
            for names in _names(named, kind)
        ]

    inputs = signals("input", "input") + signals("disturbance", "input")
    readings, first_state = (
        signals(reads, "reading"),
        signals("state", "start") if sets_first_state else [],
    )
    own = {
        name: variables.find([name], "parameter", "start")
        for name in parameters.known
        if variables.has(name)
    }
    written = [*inputs, *first_state, *((f"the parameter {name}", v) for name, v in own.items())]
    variables.refuse_duplicates(written)
    variables.refuse_duplicates(readings)
    _refuse_unused(variables, named, parameters)
    probes = parameters.probes() if any(each.is_whole for each in own.values()) else {}
    for name in own.keys() & probes.keys():
        _check_whole(f"parameters.{name}", own[name], probes[name])
    return FMUPlant(
        path=path,
        checksum=checksum,
        binary=Binary(
            path.name,
            int(description.fmiVersion[0]),
            description.guid,
            unit.modelIdentifier,
            bool(unit.canBeInstantiatedOnlyOncePerProcess),
        ),
        dt=_seconds_a_step(table, named, unit.fixedInternalStepSize),
        inputs=tuple(each for _, each in inputs),
        readings=tuple(each for _, each in readings),
        first_state=tuple(each for _, each in first_state),
        trim=_settable_trim(variables, named, [*own.values(), *(each for _, each in inputs)]),
        parameters=tuple(own.items()),
    )


def _names(named: NamedModel, kind: str) -> list[list[str]]:
    labels, symbols = named.labels[kind], named.symbols[kind] or named.labels[kind]
    return [
        [symbol, label, without_unit(label)] for symbol, label in zip(symbols, labels, strict=True)
    ]


def _settable_trim(
    variables: Variables, named: NamedModel, taken: list[Variable]
) -> tuple[tuple[Variable, float], ...]:
    """A state that the FMU lacks starts at its own value, and its readings are checked."""
    found, places = [], {each.place for each in taken}
    for names, value in zip(_names(named, "state"), named.model.trim.x.tolist(), strict=True):
        with suppress(InputError):
            if (variable := variables.find(names, "state", "start")).place not in places:
                found.append((variable, value))
    return tuple(found)


def _seconds_a_step(table: Mapping[str, Any], named: NamedModel, internal: Any) -> float:
    unit = one_of("plant.time_unit", table.get("time_unit", named.time_unit or "s"), TIME_UNITS)
    if named.time_unit not in (None, unit):
        raise InputError("plant.time_unit and model.time_unit are both the unit of dt. Keep one.")
    seconds, internal = named.dt * TIME_UNITS[unit], float(internal or 0)
    if internal and not math.isclose(seconds, round(seconds / internal) * internal, rel_tol=1e-9):
        raise InputError(
            f"model.dt is {seconds:g} s, but the FMU takes fixed steps of {internal:g} s. Make it "
            "a multiple of that, or set model.time_unit if it is not in seconds."
        )
    return seconds


def _refuse_unused(variables: Variables, named: NamedModel, parameters: Parameters) -> None:
    for name in variables.mapping:
        if name not in parameters.known and not named.signals_named(name):
            known = [*parameters.known, *(n for names in named.labels.values() for n in names)]
            raise InputError(
                f"plant.variables: '{name}' is no signal or parameter. {nearest(name, known)}"
            )
