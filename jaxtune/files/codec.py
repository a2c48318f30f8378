"""Nested values as JSON plus named arrays. Reading runs no user's code."""

import dataclasses
import math
import sys
from collections import namedtuple
from contextlib import suppress
from importlib import import_module
from typing import Any

import jax
import numpy as np

from jaxtune.errors import SavedRunError


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """Stands for an object that is not plain data. `load_run(folder, problem)` draws it again."""

    kind: str


def encode(value: Any, arrays: dict[str, np.ndarray], path: str = "") -> Any:
    """The JSON form of `value`. Its arrays go into `arrays`, named after their place."""

    def each(items: Any) -> list[tuple[Any, Any]]:
        return [(key, encode(item, arrays, f"{path}.{key}".lstrip("."))) for key, item in items]

    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, str):
        if getattr(value.dtype, "kind", "O") not in "biufcU":
            return {"$unsaved": str(value.dtype)}
        name = "".join(c if c.isascii() and (c.isalnum() or c in "._") else "_" for c in path)
        name = f"{name}.{len(arrays)}" if name in arrays else name
        arrays[name] = np.asarray(value)
        return {"$array": name}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Unsaved):
        return {"$unsaved": value.kind}
    kind = f"{type(value).__module__}:{type(value).__qualname__}"
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"$record": kind, "fields": dict(each(zip(value._fields, value, strict=True)))}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        items = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
        return {"$record": kind, "fields": dict(each(items))}
    if isinstance(value, list | tuple):
        items = [item for _, item in each(enumerate(value))]
        return items if isinstance(value, list) else {"$tuple": items}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return dict(each(value.items()))
        return {"$items": encode(list(value.items()), arrays, path)}
    return {"$unsaved": kind}


def decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case {"$array": name}:
            return arrays[name][()]
        case {"$float": text}:
            return float(text)
        case {"$unsaved": kind}:
            return Unsaved(kind)
        case {"$tuple": items}:
            return tuple(decode(items, arrays))
        case {"$items": items}:
            return dict(decode(items, arrays))
        case {"$record": kind, "fields": fields}:
            return _record(kind, decode(fields, arrays))
        case dict():
            return {key: decode(item, arrays) for key, item in value.items()}
        case list():
            return [decode(item, arrays) for item in value]
    return value


def _record(kind: str, fields: dict[str, Any]) -> Any:
    """A user's class that is not imported, or has other fields now, becomes a named tuple."""
    module, _, name = kind.partition(":")
    if module.startswith("jaxtune."):
        with suppress(ImportError):
            import_module(module)
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if isinstance(found, type):
        if issubclass(found, tuple) and getattr(found, "_fields", None) == tuple(fields):
            return tuple.__new__(found, fields.values())
        plain = dataclasses.is_dataclass(found) and not hasattr(found, "__del__")
        if plain and [field.name for field in dataclasses.fields(found)] == list(fields):
            record: Any = object.__new__(found)
            for key, item in fields.items():
                object.__setattr__(record, key, item)
            return record
    if module.startswith("jaxtune."):
        raise SavedRunError(
            f"The run holds a {name} with the fields {', '.join(fields)}, which this version of "
            "jaxtune does not have. Open it with the version that saved it, or a later one."
        )
    return namedtuple("Record", fields, rename=True)(*fields.values())


def is_whole(value: Any) -> bool:
    """Whether nothing of a decoded value was lost in storage."""
    return not any(isinstance(leaf, Unsaved) for leaf in jax.tree.leaves(value))
