"""An FMU's zip file: its description, which is read without running it, and its safe unpacking."""

import hashlib
import stat
import threading
import zipfile
from pathlib import Path, PureWindowsPath
from typing import Any

from jaxtune.base import isolation
from jaxtune.errors import InputError

_MOST_BYTES, _MOST_FILES = 2**32, 100_000  # once it is unpacked
_MOST_DESCRIPTION_BYTES = 2**28
_DESCRIPTION = "modelDescription.xml"

_folders: dict[str, str] = {}
_unpacking = threading.Lock()


def fmpy() -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError('plant.fmu needs FMPy: pip install "jaxtune[fmu]".') from None
    return fmpy


def checksum(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"plant.fmu: cannot read {path}: {error.strerror}. Check the path."
        ) from None


def read_description(path: Path) -> Any:
    """FMPy's model description, of a co-simulation unit that can run here."""
    library = fmpy()
    try:
        with zipfile.ZipFile(path) as archive:
            names = _checked_names(path, archive)
        with path.open("rb") as file:  # given a path, FMPy leaves it open if the XML is bad
            description = library.read_model_description(file, validate=False)
    except InputError:
        raise
    except Exception as error:  # FMPy raises plain ones
        raise InputError(f"plant.fmu: {path} is no FMU that can be read: {error}") from None
    if description.fmiVersion[0] not in "23" or description.coSimulation is None:
        kind = "co-simulation" if description.coSimulation else "model exchange"
        raise InputError(
            f"plant.fmu: {path} is for FMI {description.fmiVersion} {kind}. Export it for "
            "co-simulation, in FMI 2 or 3."
        )
    platform = library.platform if description.fmiVersion[0] == "2" else library.platform_tuple
    binary = description.coSimulation.modelIdentifier + library.sharedLibraryExtension
    if f"binaries/{platform}/{binary}" not in names:
        others = {name.split("/")[1] for name in names if name.startswith("binaries/")} - {""}
        raise InputError(
            f"plant.fmu: {path} has no binary for this platform, which is {platform}. It has "
            f"{', '.join(sorted(others - {platform})) or 'none'}. Export it again for this one."
        )
    return description


def _checked_names(path: Path, archive: zipfile.ZipFile) -> set[str]:
    members = archive.infolist()
    for member in members:
        # Windows's rules take both kinds of slash, and drive letters.
        place = PureWindowsPath(member.filename)
        if place.anchor or ".." in place.parts or stat.S_ISLNK(member.external_attr >> 16):
            raise InputError(
                f"plant.fmu: {path} holds '{member.filename}', which is a link or lies outside "
                "its own folder. It was not unpacked. Export it again."
            )
    is_large = len(members) > _MOST_FILES or sum(each.file_size for each in members) > _MOST_BYTES
    if is_large or archive.getinfo(_DESCRIPTION).file_size > _MOST_DESCRIPTION_BYTES:
        raise InputError(
            f"plant.fmu: {path} would unpack to more than {_MOST_BYTES // 2**30} GiB or "
            f"{_MOST_FILES:,} files, or has a huge description. Export a smaller one."
        )
    return {_with_slashes(each.filename) for each in members}


def _with_slashes(name: str) -> str:
    return name.replace("\\", "/")


def unpacked(path: Path, expected_checksum: str) -> str:
    """A folder with its files, which lasts as long as the child processes that use it."""
    with _unpacking:
        if expected_checksum not in _folders or not Path(_folders[expected_checksum]).exists():
            if checksum(path) != expected_checksum:
                raise InputError(
                    f"plant.fmu: {path} has changed since it was read. Load the problem again."
                )
            folder = isolation.scratch_folder("jaxtune-fmu-")
            try:
                with zipfile.ZipFile(path) as archive:
                    _checked_names(path, archive)
                    for member in archive.infolist():
                        member.filename = _with_slashes(member.filename)
                        archive.extract(member, folder)
            except (zipfile.BadZipFile, OSError, RuntimeError, NotImplementedError) as error:
                raise InputError(f"plant.fmu: {path} cannot be unpacked: {error}") from None
            _folders[expected_checksum] = folder
        return _folders[expected_checksum]
