"""Octave's default text format, for which there is no library."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxtune.files.binary import check_unpacked

_START = re.compile(r"^[#%] name: (.*)\n(?=[#%] type: )", re.M)
_KEYWORD = re.compile(r"^[#%] (\w+): (.*)$", re.M)
_REAL = re.compile(r"(global )?(null_|float |u?int\d+ )?(bool|(bool )?matrix|scalar)")


def is_octave(text: str) -> bool:
    return _START.search(text) is not None


def cell_array(items: list[Any]) -> np.ndarray:
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


def variables(path: Path, text: str) -> dict[str, Any]:
    """A variable that is not real numbers, or a cell array or struct, is None."""
    _, *parts = _START.split(text)
    blocks = zip(parts[::2], parts[1::2], strict=True)
    return {name.strip(): _value(path, block, blocks) for name, block in blocks}


def _value(path: Path, block: str, rest: Iterator[tuple[str, str]]) -> Any:
    """The members of a cell array or a struct follow it in `rest`."""
    keys = dict(_KEYWORD.findall(block))
    kind, words = keys["type"].strip(), re.sub(r"^[#%].*", "", block, flags=re.M).split()
    shape = [int(keys[key]) for key in ("rows", "columns") if key in keys]
    if "ndims" in keys:
        count = int(keys["ndims"])
        shape, words = [int(word) for word in words[:count]], words[count:]

    def members(count: int) -> list[tuple[str, Any]]:
        found = (next(rest) for _ in range(count))
        return [(name.strip(), _value(path, inner, rest)) for name, inner in found]

    if kind == "cell":
        return cell_array([v for _, v in members(math.prod(shape))]).reshape(shape, order="F")
    if kind in ("scalar struct", "struct", "class"):
        fields = members(int(keys["length"]))
        return {n: v.item() if kind != "scalar struct" and v.size == 1 else v for n, v in fields}
    known = (
        "range",
        "diagonal matrix",
        "permutation matrix",
        "sparse matrix",
        "sparse bool matrix",
    )
    if "complex" in kind or not (_REAL.fullmatch(kind) or kind.endswith(known)):
        return None
    numbers = np.array([math.nan if word == "NA" else float(word) for word in words])
    if kind.endswith("range"):
        base, limit, step = numbers[:3]
        count = max(0, math.floor((limit - base) / step + 1e-10) + 1)
        check_unpacked(path, "a range", 8 * count)
        return (base + step * np.arange(count))[None]
    if "diagonal" in kind:
        return scipy.sparse.coo_array((numbers, [np.arange(len(numbers))] * 2), shape)
    if "permutation" in kind:
        places = numbers.astype(int) - 1, np.arange(len(numbers))
        matrix = scipy.sparse.coo_array((np.ones(len(numbers)), places))
        return matrix if keys["orient"].strip() == "c" else matrix.T
    if "sparse" in kind:
        *counted, entries = numbers.reshape(-1, 3).T
        return scipy.sparse.coo_array((entries, np.array(counted, int) - 1), shape)
    return numbers.reshape(shape or (1, 1), order="F" if "ndims" in keys else "C")
