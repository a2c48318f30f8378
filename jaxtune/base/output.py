"""Writing a file whole or not at all."""

import os
import time
from contextlib import suppress
from pathlib import Path

from jaxtune.errors import InputError

_SECONDS_BEFORE_RETRIES = (0.01, 0.05, 0.2, 0.5, 1.0)


def _renamed(partial: Path, path: Path) -> None:
    """Windows denies this for as long as a reader or a virus scanner has the file open."""
    for pause in _SECONDS_BEFORE_RETRIES:
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(pause)
    return os.replace(partial, path)


def replace_file(path: Path, content: bytes, partial_name: str) -> None:
    partial = path.with_name(partial_name)
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _renamed(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()
    # The rename must reach the disk before an older file goes. Windows cannot ask for that.
    with suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, content: bytes) -> None:
    """For a path that the user chose."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content, f".{path.name}.{os.getpid()}.tmp")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
