"""Users' numbers as float arrays of a known shape, or an error that names the field."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtune.errors import InputError

TABLES = {
    "model": [
        "A",
        "B",
        "C",
        "dt",
        "continuous",
        "x_trim",
        "u_trim",
        "state_names",
        "input_names",
        "output_names",
    ],
    "uncertainty": ["relative", "A_std", "B_std"],
    "mpc": ["horizon", "x_min", "x_max", "u_min", "u_max", "slew", "M", "f", "E", "h", "solver"],
    "scenario": ["modes", "steps", "x0", "u0"],
    "search": ["q_mean", "r_mean", "x_scale", "u_scale"],
    "goal": ["threshold", "risk"],
}
TABLE_OF = {key: table for table, keys in TABLES.items() for key in keys}


def label(key: str) -> str:
    """A key with its table, as a problem file has it."""
    return f"{TABLE_OF[key]}.{key}" if key in TABLE_OF else key


def numbers(key: str, value: Any, *, infinite: bool = False) -> Float[np.ndarray, "..."]:
    try:
        array = np.asarray(value)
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
        return np.full((1, size), array)
    if array.ndim > 2 or array.shape[-1] != size or len(array) == 0:
        raise InputError(
            f"{label(key)} has shape {array.shape}. Give one number, a list of {size}, "
            f"or a list of {size} for each mode."
        )
    return array.reshape(-1, size)


def vector(key: str, value: Any, size: int) -> Float[np.ndarray, " n"]:
    array = numbers(key, value)
    if array.shape not in ((), (size,)):
        raise InputError(f"{label(key)} has shape {array.shape}. Give one number or {size}.")
    return np.broadcast_to(array, size).copy()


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
