"""Which variable of an FMU stands for each signal and parameter, and whether it may."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxtune.errors import InputError, nearest
from jaxtune.files.names import unit_of

_REALS = ("Real", "Float64", "Float32")
_WHOLE = re.compile(r"Integer|Enumeration|U?Int\d+|Boolean")
_ELEMENT = re.compile(r"(.+)\[([\d, ]+)\]")
_SAME_UNIT = {"sec": "s", "l": "L", "C": "degC", "F": "degF", "percent": "%", "hr": "h"}
_SAME_UNIT |= {"rev/min": "rpm", "1/min": "rpm", "Ω": "Ohm", "ohm": "Ohm"}


@dataclass(frozen=True, repr=False)
class Variable:
    """A scalar, or one `element` of an array whose start values are `array`."""

    name: str
    reference: int
    type: str
    element: int | None = None
    array: tuple[float, ...] = ()

    @property
    def is_whole(self) -> bool:
        return self.type not in _REALS

    @property
    def place(self) -> tuple:
        """Aliases have the same one."""
        return self.type, self.reference, self.element

    def __repr__(self) -> str:  # saved runs hold it
        return str(self.reference) if self.element is None else f"{self.reference}[{self.element}]"


class Variables:
    """Finds the FMU's variable for each name, by the user's table or else by the name itself.

    A role is "input" for what is written at each step, "start" for what is written once, and
    "reading".
    """

    def __init__(self, path: Path, description: Any, mapping: Any) -> None:
        if not isinstance(mapping, Mapping) or not all(
            isinstance(v, str) or v is False for v in mapping.values()
        ):
            raise InputError(
                'plant.variables must be a table of names, as in { level = "tank.h" }.'
            )
        self.mapping, self._file = mapping, path.name
        self._by_name = {each.name: each for each in description.modelVariables}

    def has(self, name: str) -> bool:
        return self.mapping.get(name, name in self._by_name) is not False

    def find(self, names: list[str], kind: str, role: str) -> Variable:
        """`names` are those of one signal or parameter. One may end with its unit in brackets."""
        candidates = [self.mapping[name] for name in names if self.mapping.get(name)] or names
        name = next((each for each in candidates if self._declared(each)), None)
        if name is None:
            raise InputError(
                f"plant.fmu: {self._file} has no variable '{candidates[-1]}' for that {kind}. "
                f"{nearest(candidates[-1], list(self._by_name)[:200])} plant.variables can map a "
                "name to the FMU's."
            )
        declared = self._declared(name)
        if fault := _unfit(declared, kind, role):
            raise InputError(
                f"plant.fmu: '{name}' of {self._file} {fault}, so it cannot be that {kind}. "
                "Map another in plant.variables."
            )
        self._check_unit(declared, names)
        if not declared.shape:
            return Variable(name, declared.valueReference, declared.type)
        starts = np.resize(_start_values(declared), np.prod(declared.shape))
        element = self._element(name, declared.shape)
        return Variable(
            name, declared.valueReference, declared.type, element, tuple(starts.tolist())
        )

    def refuse_duplicates(self, roles: Sequence[tuple[str, Variable]]) -> None:
        """Each is what a variable stands for, and the variable."""
        seen: dict[tuple, str] = {}
        for what, variable in roles:
            if (other := seen.setdefault(variable.place, what)) != what:
                raise InputError(
                    f"plant.fmu: {other} and {what} are both '{variable.name}' of {self._file}. "
                    "Map each to a variable of its own in plant.variables."
                )

    def _declared(self, name: str) -> Any:
        element = _ELEMENT.fullmatch(name)
        array = self._by_name.get(element[1]) if element else None
        return self._by_name.get(name, array if array and array.shape else None)

    def _element(self, name: str, shape: tuple[int, ...]) -> int:
        found = None if name in self._by_name else _ELEMENT.fullmatch(name)
        indices = [int(each) - 1 for each in re.findall(r"\d+", found[2])] if found else []
        if len(indices) != len(shape) or not all(
            0 <= i < n for i, n in zip(indices, shape, strict=True)
        ):
            first = f"{name.partition('[')[0]}[{','.join('1' * len(shape))}]"
            raise InputError(
                f"plant.fmu: '{name}' is no one element of an array of shape {shape} in "
                f"{self._file}. Count from 1, as in '{first}'."
            )
        return int(np.ravel_multi_index(indices, shape))

    def _check_unit(self, declared: Any, names: list[str]) -> None:
        own = declared.unit or getattr(declared.declaredType, "unit", None)
        for name in names:
            unit = unit_of(name) if not _ELEMENT.fullmatch(name) else None
            if unit and own and "1" not in (own, unit) and _spelt(unit) != _spelt(own):
                raise InputError(
                    f"plant.fmu: '{name}' is in {unit}, but '{declared.name}' of {self._file} is "
                    f"in {own}, and jaxtune converts no signal. Write the problem in {own}, and "
                    "label it so."
                )


def _unfit(declared: Any, kind: str, role: str) -> str | None:
    causality = declared.causality or "local"
    if declared.type not in _REALS and not (
        kind == "parameter" and _WHOLE.fullmatch(declared.type)
    ):
        return "is not a real number"
    if role == "input":
        return None if causality == "input" else "is not an input"
    if role == "reading":
        is_signal = causality in ("output", "local") and declared.variability != "fixed"
        return None if is_signal else "is not an output or a local variable"
    if causality == "structuralParameter":
        return "decides the sizes of arrays"
    if declared.start is None or declared.variability == "constant":
        return "has no start value that can be set"
    return None


def _start_values(declared: Any) -> list[float]:
    words = (declared.start or "0").replace("true", "1").replace("false", "0").split()
    return [float(word) for word in words]


def _spelt(unit: str) -> str:
    """Alike for `m³/h`, `m^3/h` and `m3/h`."""
    unit = unicodedata.normalize("NFKC", unit).replace("°", "deg").replace("\u03bc", "u")
    unit = re.sub(r"[\s^*.·]", "", unit)
    parts = _SAME_UNIT.get(unit, unit).split("/")
    return "/".join(_SAME_UNIT.get(part, part) for part in parts)
