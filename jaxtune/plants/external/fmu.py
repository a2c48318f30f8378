"""An FMI 2 or 3 co-simulation unit as the plant, through FMPy."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jaxtune.errors import InputError, nearest
from jaxtune.fields import without_unit
from jaxtune.plants.definition import NamedModel
from jaxtune.plants.external import fmu_archive
from jaxtune.plants.external.interface import ExternalPlant, FirstValues, Stepper
from jaxtune.plants.parameters import Parameters

_REAL_TYPES = ("Real", "Float64")


@dataclass(frozen=True)
class FMUPlant(ExternalPlant):
    """Variables are known by their value references."""

    is_native: ClassVar[bool] = True

    path: Path
    checksum: str
    version: int
    guid: str
    identifier: str
    dt: float
    inputs: tuple[int, ...]  # and then the disturbances
    readings: tuple[int, ...]
    first_state: tuple[int, ...]  # empty if no scenario sets it
    parameters: tuple[tuple[str, int], ...]
    folder: str | None = None  # where it is unpacked

    @property
    def identity(self) -> str:
        """Its content and the variables in use, by which a saved run knows it again."""
        return f"{self.checksum} {self.inputs} {self.readings} {self.first_state} {self.parameters}"

    def ready(self) -> "FMUPlant":
        return replace(self, folder=fmu_archive.unpacked(self.path, self.checksum))

    @contextmanager
    def running(self, first: FirstValues) -> Iterator[tuple[Any, Stepper]]:
        """Each simulation has a new instance. One that fails goes with its process."""
        unit, time = _loaded(self.version, self.guid, self.identifier, self.folder), 0
        read, write = (
            (unit.getReal, unit.setReal)
            if self.version == 2
            else (unit.getFloat64, unit.setFloat64)
        )
        unit.instantiate()
        for name, reference in self.parameters:
            write([reference], [first.parameters[name]])
        if first.x0 is not None:
            write(self.first_state, first.x0.tolist())
        if self.version == 2:
            unit.setupExperiment(startTime=0.0)
        unit.enterInitializationMode()
        write(self.inputs, [*first.u, *first.d])
        unit.exitInitializationMode()

        def step(u: np.ndarray, d: np.ndarray) -> list[float]:
            nonlocal time
            write(self.inputs, [*u, *d])
            answer = unit.doStep(time * self.dt, self.dt)
            time += 1
            if self.version == 3 and answer[1]:
                raise RuntimeError("The FMU asked to end the simulation")
            return read(self.readings)

        yield read(self.readings), step
        unit.terminate()
        # FMPy's own way to free an instance would also unload the library.
        getattr(unit, f"fmi{self.version}FreeInstance")(unit.component)


@cache
def _loaded(version: int, guid: str, identifier: str, folder: str) -> Any:
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    kind = FMU2Slave if version == 2 else FMU3Slave
    return kind(guid=guid, modelIdentifier=identifier, unzipDirectory=folder)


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
    variables = _Variables(path, description, table.get("variables", {}))

    def references(kind: str, role: str) -> tuple[int, ...]:
        labels, symbols = named.labels[kind], named.symbols[kind] or named.labels[kind]
        names = (
            [symbol, label, without_unit(label)]
            for symbol, label in zip(symbols, labels, strict=True)
        )
        return tuple(variables.reference(each, kind, role) for each in names)

    found = FMUPlant(
        path=path,
        checksum=checksum,
        version=int(description.fmiVersion[0]),
        guid=description.guid,
        identifier=description.coSimulation.modelIdentifier,
        dt=named.dt,
        inputs=references("input", "input") + references("disturbance", "input"),
        readings=references(reads, "reading"),
        first_state=references("state", "start") if sets_first_state else (),
        parameters=tuple(
            (name, variables.reference([name], "parameter", "start"))
            for name in parameters.known
            if variables.has(name)
        ),
    )
    variables.refuse_unused(named, parameters)
    return found


class _Variables:
    """Finds the FMU's variable for each name, by the user's table or else by the name itself."""

    def __init__(self, path: Path, description: Any, mapping: Any) -> None:
        if not isinstance(mapping, Mapping) or not all(
            isinstance(v, str) or v is False for v in mapping.values()
        ):
            raise InputError(
                'plant.variables must be a table of names, as in { level = "tank.h" }.'
            )
        self._file, self._mapping = path.name, mapping
        self._by_name = {each.name: each for each in description.modelVariables}

    def has(self, name: str) -> bool:
        return self._mapping.get(name, name in self._by_name) is not False

    def reference(self, names: list[str], kind: str, role: str) -> int:
        candidates = [self._mapping[name] for name in names if self._mapping.get(name)] or names
        variable = next((self._by_name[name] for name in candidates if name in self._by_name), None)
        if variable is None:
            raise InputError(
                f"plant.fmu: {self._file} has no variable '{candidates[-1]}' for that {kind}. "
                f"{nearest(candidates[-1], list(self._by_name)[:200])} plant.variables can map a "
                "name to the FMU's."
            )
        if variable.type not in _REAL_TYPES or getattr(variable, "dimensions", None):
            fault = "is not one real number in double precision"
        elif role == "input" and variable.causality != "input":
            fault = "is not an input"
        elif role == "start" and (variable.start is None or variable.variability == "constant"):
            fault = "has no start value that can be set"
        else:
            return variable.valueReference
        raise InputError(
            f"plant.fmu: '{variable.name}' of {self._file} {fault}, so it cannot be that {kind}. "
            "Map another in plant.variables."
        )

    def refuse_unused(self, named: NamedModel, parameters: Parameters) -> None:
        for name in self._mapping:
            if name not in parameters.known and not named.signals_named(name):
                known = [*parameters.known, *(n for names in named.labels.values() for n in names)]
                raise InputError(
                    f"plant.variables: '{name}' is no signal or parameter. {nearest(name, known)}"
                )
