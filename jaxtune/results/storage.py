"""A folder of `run.json` and one npz file, replaced atomically.

The arrays go under a new name first. Renaming `run.json` into place then commits them, so a crash
at any moment leaves either the old run or the new one.
"""

import errno
import hashlib
import io
import json
import re
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxtune.base.output import replace_file
from jaxtune.engine.samples import logger
from jaxtune.errors import SavedRunError
from jaxtune.files.codec import decode, encode

FORMAT = 4
MANIFEST = "run.json"
_LOCK = "run.lock"
_DATA = re.compile(r"data-(\d+)-[0-9a-f]{12}\.npz")
_PARTIAL = "writing.tmp"
_READ_ATTEMPTS = 5
_START_AFRESH = "Restore it from a copy, or start again in another folder."
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEAST_SECONDS_BETWEEN_SAVES = 0.5
# A save rewrites the whole run, so saves are spaced to take at most this share of the time.
_SAVING_SHARE = 0.05


class SaveTimer:
    def __init__(self) -> None:
        self._next = 0.0

    def if_due(self, save: Callable[[], None]) -> None:
        if (started := time.monotonic()) >= self._next:
            save()
            now = time.monotonic()
            self._next = now + max(_LEAST_SECONDS_BETWEEN_SAVES, (now - started) / _SAVING_SHARE)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock however the process ends."""
    if folder.is_dir() and not (folder / MANIFEST).exists():
        _refuse_strangers(folder)
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise SavedRunError(
            f"Another process is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise SavedRunError(f"Cannot use {folder} for a run: {error.strerror}.") from None
        logger.error(f"Warning: {folder} cannot be locked. Let only one process write to it.")
    try:
        yield
    finally:
        lock.release()


def _refuse_strangers(folder: Path) -> None:
    for entry in folder.iterdir():
        data = _DATA.fullmatch(entry.name)
        ours = entry.name in (_LOCK, _PARTIAL, MANIFEST) or (data and data[1] == "0")
        if not ours and not entry.name.startswith("."):
            raise SavedRunError(
                f"{folder} holds {entry.name} but no {MANIFEST}, so it is not a saved run, or is a "
                "damaged one. Choose a new or empty folder."
            )


def write(folder: Path, content: dict[str, Any], samples: int) -> None:
    """The caller holds the lock."""
    arrays: dict[str, Any] = {}
    manifest = {"format": FORMAT, **encode(content, arrays)}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    digest = hashlib.sha256(buffer.getbuffer()).hexdigest()
    name = f"data-{samples}-{digest[:12]}.npz"
    manifest["data"] = {"file": name, "sha256": digest}
    manifest["checksum"] = _checksum(manifest)
    try:
        replace_file(folder / name, buffer.getvalue(), _PARTIAL)
        replace_file(folder / MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n", _PARTIAL)
    except OSError as error:
        raise SavedRunError(
            f"Cannot write to {folder}: {error.strerror or error}. What was saved before is "
            "intact. Make room, then run the same command to resume."
        ) from error
    for entry in folder.iterdir():
        if _DATA.fullmatch(entry.name) and entry.name != name:
            with suppress(OSError):
                entry.unlink()


def _checksum(manifest: dict[str, Any]) -> str:
    body = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def read(folder: Path) -> dict[str, Any]:
    # A live writer may replace the data between the two reads.
    for _ in range(_READ_ATTEMPTS):
        manifest = _read_manifest(folder)
        try:
            path = folder / Path(manifest["data"]["file"]).name
            content = path.read_bytes()
            if hashlib.sha256(content).hexdigest() != manifest["data"]["sha256"]:
                raise SavedRunError(f"{path} is damaged: its checksum is wrong. {_START_AFRESH}")
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                return decode(manifest, dict(arrays))
        except FileNotFoundError:
            continue
        except SavedRunError:
            raise
        except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise SavedRunError(
                f"The run in {folder} is damaged: {error}. {_START_AFRESH}"
            ) from None
    raise SavedRunError(f"The run in {folder} is damaged: {path.name} is missing. {_START_AFRESH}")


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except OSError as error:
        raise SavedRunError(
            f"{folder} is not a saved run ({MANIFEST}: {error.strerror}). "
            "Give the folder that `--out` or `out=` wrote."
        ) from None
    except (ValueError, RecursionError):
        manifest = None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise SavedRunError(f"{path} is damaged: it is not a run's JSON. {_START_AFRESH}")
    if manifest["format"] > FORMAT:
        raise SavedRunError(
            f"{folder} has format version {manifest['format']}, newer than this jaxtune's "
            f"{FORMAT}. Upgrade jaxtune."
        )
    if manifest.get("checksum") != _checksum(manifest):
        raise SavedRunError(
            f"{path} is damaged or was edited: its checksum is wrong. {_START_AFRESH}"
        )
    return manifest
