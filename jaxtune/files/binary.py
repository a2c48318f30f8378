"""Arrays in `.npz` and `.npy` files, and what all binary files share. Nothing is unpickled."""

import zipfile
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxtune.errors import InputError, nearest
from jaxtune.files.text import check_size

MOST_BINARY_BYTES = 256 * 2**20


def read_numpy(path: Path, name: str | None) -> np.ndarray:
    check_size(path, MOST_BINARY_BYTES)
    try:
        if not zipfile.is_zipfile(path):
            # Mapped first, so that a header cannot claim more than the file holds.
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
        with np.load(path, allow_pickle=False) as archive:
            name = chosen(path, name, archive.files)
            check_unpacked(path, name, archive.zip.getinfo(f"{name}.npy").file_size)
            return archive[name]
    except InputError:
        raise
    except Exception as error:  # a damaged archive raises errors of many kinds
        objects = "object" in str(error).lower() or "pickle" in str(error).lower()
        reason = "it holds Python objects or is not NumPy's format" if objects else error
        raise InputError(
            f"Cannot read {path}: {reason}. Save plain arrays with numpy.save or numpy.savez."
        ) from None


def chosen(path: Path, name: str | None, names: Collection[str], kind: str = "variable") -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is not None and name in names:
        return name
    held = f"It holds: {', '.join(names) or 'nothing'}."
    if name is None:
        raise InputError(f"Say which {kind} of {path} to read, as in {path.name}:NAME. {held}")
    hint = nearest(name, names) if names else ""
    raise InputError(
        f"{path} has no {kind} '{name}'. {held} {hint if 'mean' in hint else ''}".strip()
    )


def check_unpacked(path: Path, name: str, size: int) -> None:
    if size > MOST_BINARY_BYTES:
        raise InputError(
            f"{path}: {name} is too large: {size / 2**20:,.0f} MiB unpacked, where the limit is "
            f"{MOST_BINARY_BYTES // 2**20} MiB."
        )
