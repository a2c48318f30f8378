"""Traces that the command line keeps, so that a later run need not trace before it finds its code.

JAX's cache is looked up by the lowered program, which takes seconds to make. A kept trace is looked
up by all that it could depend on: jaxtune's source, the libraries, JAX's settings, and the form of
the arguments. Anything that holds a user's code is traced afresh.
"""

import functools
import hashlib
import json
import os
import pickle
import types
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxtune.base.output import replace_file
from jaxtune.compilation import disk_cache
from jaxtune.files.codec import decode, encode

MOST_TRACES = 200
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_KNOWN_CODE = {"builtins", "copyreg", "jaxtune", *_LIBRARIES}


def kept(function: Callable[..., Any]) -> Callable[..., Any]:
    """For use directly under `jit`, on one of jaxtune's functions. Keywords must be static."""

    @functools.wraps(function)
    def traced(*arguments: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        name = function.__module__, function.__qualname__
        if (path := _path(name, structure, leaves, options)) is None:
            return function(*arguments, **options)
        if (found := _read(path)) is None:
            try:
                found = _exported(functools.partial(function, **options), structure, leaves)
            except (NotImplementedError, ValueError):
                # JAX exports only operations that it promises to keep. A real error recurs here.
                return function(*arguments, **options)
            _write(path, *found)
        trace, places = found
        # A new trace too goes through its bytes. Otherwise JAX may lower it differently from the
        # kept one, and the next run would compile again.
        results = jax.export.deserialize(bytearray(trace)).call(*leaves)
        return jax.tree.map(results.__getitem__, places)

    return traced


class _StructureHasher(pickle.Pickler):
    """Its bytes are only hashed. They name classes and functions, so it refuses a user's."""

    def persistent_id(self, value: Any) -> Any:
        # The order of a set changes from one process to the next.
        return sorted(value) if isinstance(value, frozenset) else None

    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = (value if named else type(value)).__module__
        if str(module).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(module)
        return NotImplemented


def _path(name: Any, structure: Any, leaves: list, options: dict[str, Any]) -> Path | None:
    if disk_cache.folder is None or jax.default_backend() != "cpu":
        return None
    digest = hashlib.sha256(_code())
    kinds = [(each.shape, str(each.dtype), each.weak_type) for each in map(jax.typeof, leaves)]
    digest.update(repr((name, kinds, options, sorted(jax.config.values.items()))).encode())
    describer = _StructureHasher(types.SimpleNamespace(write=digest.update))
    describer.fast = True  # or equal values would differ by which parts they share
    try:
        describer.dump(structure)
    except Exception:
        return None
    return disk_cache.folder / "traces" / digest.hexdigest()


@functools.cache
def _code() -> bytes:
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _exported(function: Callable[..., Any], structure: Any, leaves: list) -> tuple[bytes, Any]:
    """The trace, and the results' tree with each one's place in it."""
    trees: list[Any] = []

    def flat(*leaves: Any) -> list:
        results, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        trees.append(tree)
        return results

    kinds = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in leaves]
    exported = jax.export.export(jax.jit(flat))(*kinds)
    return bytes(exported.serialize()), jax.tree.unflatten(trees[0], range(trees[0].num_leaves))


def _read(path: Path) -> tuple[bytes, Any] | None:
    try:
        check, places, trace = path.read_bytes().split(b"\n", 2)
    except (OSError, ValueError):
        return None
    if check != _check(places, trace):
        return None
    with suppress(OSError):
        path.touch()
    return trace, decode(json.loads(places), {})


def _write(path: Path, trace: bytes, places: Any) -> None:
    """Whole or not at all, and the least recently used make room."""
    encoded = encode(places, {})
    if repr(decode(encoded, {})) != repr(places):
        return
    parts = json.dumps(encoded).encode(), trace
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        replace_file(path, b"\n".join([_check(*parts), *parts]), f".{uuid.uuid4().hex}.tmp")
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-MOST_TRACES]:
            old.unlink()


def _check(places: bytes, trace: bytes) -> bytes:
    return hashlib.sha256(places + trace).hexdigest().encode()
