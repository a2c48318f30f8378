"""Users' numbers as float arrays of a known shape, or an error that names the field."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import broadcast, is_traced, namespace
from jaxtune.errors import InputError, nearest, positive_number, whole_number

MOST_STATES = 200
MOST_INPUTS = 100
MOST_SIGNALS = 500  # outputs, or disturbances, in the tracking form
MOST_MODES = 10_000
MOST_HORIZON = 500
MOST_STEPS = 1_000_000
MOST_SCENARIOS = 50
MOST_OPERATING_POINTS = 200


_tables: ContextVar[Mapping[str, str] | None] = ContextVar("tables", default=None)


@contextmanager
def in_tables(table_of: Mapping[str, str]) -> Iterator[None]:
    """While a problem is built, messages name arguments as its file does. The outer call wins."""
    token = _tables.set(_tables.get() or table_of)
    try:
        yield
    finally:
        _tables.reset(token)


def label(name: str) -> str:
    """Of an argument: "horizon" for a controller, and "mpc.horizon" within a problem."""
    table = (_tables.get() or {}).get(name)
    return f"{table}.{name}" if table else name


def numbers(key: str, value: Any, *, infinite: bool = False) -> Float[np.ndarray, "..."]:
    """A tracer is passed on as it is, so only its shape can be checked."""
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, float)  # type: ignore[return-value]
    except ValueError:
        raise InputError(f"{label(key)} has rows of different lengths. Make them equal.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{label(key)} must hold real numbers only, not {_brief(value)}.")
    array = array.astype(float)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        fix = "Use inf or -inf for no bound." if infinite else "Every entry must be finite."
        found = "NaN" if np.isnan(array[bad][0]) else array[bad][0]
        raise InputError(f"{label(key)} holds {found}{place}. {fix}")
    return array


def matrices(
    key: str, value: Any, rows: int | None, columns: int | None
) -> Float[np.ndarray, "k r c"]:
    """One matrix or one for each mode, with a leading axis. `None` is any size."""
    array = given = numbers(key, value)
    if array.ndim < 2:
        as_column = rows is not None and rows > 1 and columns is None
        array = array.reshape((-1, 1) if as_column else (1, -1))
    if array.ndim == 2:
        array = array[None]
    wanted = (rows, columns)
    if (
        array.ndim != 3
        or array.size == 0
        or any(
            size not in (None, found) for size, found in zip(wanted, array.shape[1:], strict=True)
        )
    ):
        needs = [f"{n} {what}" for n, what in zip(wanted, ("rows", "columns"), strict=True) if n]
        raise InputError(
            f"{label(key)} has shape {given.shape}. Give a matrix"
            f"{' with ' if needs else ''}{' and '.join(needs)}, or a list of one for each mode."
        )
    return array


def vectors(key: str, value: Any, size: int, *, infinite: bool = False) -> Float[np.ndarray, "k n"]:
    """A scalar, one vector, or one vector for each mode, with a leading axis."""
    array = numbers(key, value, infinite=infinite)
    if array.ndim == 0:
        return broadcast(array, (1, size))
    if array.ndim > 2 or array.shape[-1] != size or len(array) == 0:
        raise InputError(
            f"{label(key)} has shape {array.shape}. Give one number, a list of {size}, "
            f"or a list of {size} for each mode."
        )
    return array.reshape(-1, size)


def vector(key: str, value: Any, size: int, *, infinite: bool = False) -> Float[np.ndarray, " n"]:
    array = numbers(key, value, infinite=infinite)
    if array.shape not in ((), (size,)):
        raise InputError(f"{label(key)} has shape {array.shape}. Give one number or {size}.")
    return broadcast(array, size)


def measurement(key: str, value: Any, size: int) -> Float[np.ndarray, " n"]:
    """Unlike a bound, one number cannot stand for several sensors."""
    if (array := numbers(key, value)).size != size and array.ndim < 2:
        raise InputError(
            f"{key} has {counted(number=array.size)}. Give {size}: one for each signal."
        )
    return vector(key, array, size)


def whole_numbers(key: str, value: Any, least: int, most: int) -> np.ndarray:
    array = np.atleast_1d(numbers(key, value))
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{label(key)} has shape {array.shape}. Give one number or a flat list.")
    bad = (array != np.round(array)) | (array < least) | (array > most)
    if bad.any():
        raise InputError(
            f"{label(key)} holds {array[bad][0]:.15g}. Use whole numbers from {least} to {most:,}."
        )
    return array.astype(np.int64)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 60 else text[:57] + "..."


def counted(**counts: int) -> str:
    return ", ".join(f"{count:,} {noun}{'s' * int(count != 1)}" for noun, count in counts.items())


def positive_vector(key: str, value: Any, size: int) -> Float[np.ndarray, " n"]:
    if not is_traced(array := vector(key, value, size)) and np.any(array <= 0):
        raise InputError(f"{label(key)} must be above 0: it is each signal's typical size.")
    return array


def positive_scalar(key: str, value: Any) -> Any:
    if is_traced(value):
        return vector(key, value, 1)[0]
    return positive_number(label(key), value)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{label(key)} must be true or false, not {value!r}.")
    return bool(value)


def names(key: str, given: Any, letter: str, count: int) -> list[str]:
    if given is None:
        return [f"{letter}{index}" for index in range(count)]
    is_list = isinstance(given, list | tuple)
    if not is_list or len(given) != count or not all(isinstance(name, str) for name in given):
        raise InputError(f"{label(key)} must be a list of {count} strings, not {given!r}.")
    return list(given)


def one_or_more_names(given: Any, message: str) -> list[str]:
    """A name, or a list of them. Anything else is refused with `message`."""
    names = [given] if isinstance(given, str) else given
    is_list = isinstance(names, list | tuple)
    if not is_list or not names or not all(isinstance(name, str) for name in names):
        raise InputError(message)
    return list(names)


def without_unit(label: str) -> str:
    return re.sub(r"\s*[(\[].*", "", label) or label


def index_of(field: str, given: Any, labels: list[str], symbols: list[str]) -> int:
    """Of a signal given by its index, its symbol, or its label with or without the unit."""
    if not labels:
        raise InputError(f"{field} is {given!r}, but the model has no such signals.")
    if not isinstance(given, str):
        return whole_number(f"{field}, which counts from 0,", given, 0, len(labels) - 1)
    for known in (symbols, labels, list(map(without_unit, labels))):
        if known.count(given) == 1:
            return known.index(given)
    raise InputError(f"{field}: no one signal is named '{given}'. {nearest(given, labels)}")


def refuse_where(bad: np.ndarray, message: str) -> None:
    """`message` has a place for the first bad entry, and its mode if there is an axis for that."""
    if not is_traced(bad) and bad.any():
        *mode, entry = np.argwhere(bad)[0]
        raise InputError(message.format(f"entry {entry}" + (f" of mode {mode[0]}" if mode else "")))


def check_signals(**counts: int) -> None:
    for kind, count in counts.items():
        if count > MOST_SIGNALS:
            raise InputError(
                f"The model has {count:,} {kind}; the limit is {MOST_SIGNALS}. Keep those that are "
                "measured, tracked or bounded."
            )


def check_bounds(**bounds: tuple[np.ndarray, np.ndarray]) -> None:
    """`bounds` are the lower and upper ones, by the letter of their keys."""
    for letter, (lower, upper) in bounds.items():
        refuse_where(
            (lower > upper) | (lower == np.inf) | (upper == -np.inf),
            f"{label(f'{letter}_min')} and {label(f'{letter}_max')} are crossed at {{}}. Put the "
            "lower one first.",
        )


def rate_limits(
    slew: np.ndarray, slew_min: np.ndarray | None, slew_max: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest change of each input in a step. The tighter limit holds."""
    refuse_where(
        slew < 0, f"{label('slew')} is negative at {{}}. Give the largest change in one step."
    )
    least = -slew if slew_min is None else namespace(slew, slew_min).maximum(-slew, slew_min)
    most = slew if slew_max is None else namespace(slew, slew_max).minimum(slew, slew_max)
    refuse_where(
        least > 0, f"{label('slew_min')} is above 0 at {{}}. Give the largest fall with its sign."
    )
    refuse_where(
        most < 0, f"{label('slew_max')} is negative at {{}}. Give the largest rise in one step."
    )
    return least, most


def is_by_name(value: Any) -> bool:
    is_series = hasattr(value, "keys") and all(isinstance(key, str) for key in value.keys())  # noqa: SIM118
    return isinstance(value, Mapping) or is_series


def in_order(field: str, given: Any, labels: list[str], symbols: list[str], defaults: Any) -> list:
    """`defaults` has a value for each signal."""
    found, seen = list(defaults), set()
    for name, value in given.items():
        if (index := index_of(field, name, labels, symbols)) in seen:
            raise InputError(f"{field} names {labels[index]} twice. Keep one.")
        found[index] = value
        seen.add(index)
    return found
