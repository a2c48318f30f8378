"""An instance of an FMU in this process, through FMPy."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jaxtune.base import isolation
from jaxtune.errors import InputError
from jaxtune.plants.external.fmu_variables import Variable


class Binary(NamedTuple):
    file: str  # the FMU's name, for messages
    version: int
    guid: str
    identifier: str
    is_for_one_instance: bool  # in a process, as it keeps its state in global variables


class Instance:
    def __init__(self, unit: Any, version: int) -> None:
        self.unit, self._version = unit, version
        self._arrays: dict[int, list[float]] = {}  # as they were last written

    def read(self, variables: Sequence[Variable]) -> list[float]:
        return [self._read(each) for each in variables]

    def write(self, variables: Sequence[Variable], values: Sequence[float]) -> None:
        for variable, value in zip(variables, values, strict=True):
            whole = [value]
            if variable.element is not None:  # an array is written whole
                whole = self._arrays.setdefault(variable.reference, list(variable.array))
                whole[variable.element] = value
            cast = int if variable.is_whole else float
            self._method("set", variable)([variable.reference], list(map(cast, whole)))

    def _read(self, variable: Variable) -> float:
        size = () if variable.element is None else (len(variable.array),)
        return float(
            self._method("get", variable)([variable.reference], *size)[variable.element or 0]
        )

    def _method(self, verb: str, variable: Variable) -> Any:
        of_enumerations = "Integer" if self._version == 2 else "Int64"
        return getattr(self.unit, verb + variable.type.replace("Enumeration", of_enumerations))


@contextmanager
def instantiated(binary: Binary, folder: str) -> Iterator[Instance]:
    """One that fails is not freed, as it goes with its process."""
    try:
        unit = (_loaded if binary.is_for_one_instance else _kept)(binary, folder)
        unit.instantiate()
    except Exception as error:  # FMPy raises plain ones
        raise InputError(
            f"plant.fmu: {binary.file} cannot be loaded: {str(error).rstrip('.')}. Install what it "
            "needs, or export it again for this machine."
        ) from None
    yield Instance(unit, binary.version)
    unit.terminate()
    # FMPy's own way to free an instance would also unload the library.
    getattr(unit, f"fmi{binary.version}FreeInstance")(unit.component)
    if binary.is_for_one_instance:
        # Loading it again gives it fresh global variables, unless the system has kept it.
        unit.freeLibrary()
        if any(map(_is_loaded, Path(folder, "binaries").glob("*/*"))):
            isolation.retire()


def _loaded(binary: Binary, folder: str) -> Any:
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    kind = FMU2Slave if binary.version == 2 else FMU3Slave
    return kind(guid=binary.guid, modelIdentifier=binary.identifier, unzipDirectory=folder)


_kept = cache(_loaded)


def _is_loaded(library: Path) -> bool:
    with suppress(OSError, AttributeError):  # Windows has no such flag, and always unloads
        ctypes.CDLL(str(library), mode=os.RTLD_NOLOAD)
        return True
    return False
