"""The command line keeps compiled code between runs, in a folder that only the user can write."""

import hashlib
import os
import platform
import re
import sys
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 2**29
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")

folder: Path | None = None  # once it is known to be private


def keep_compiled_code() -> None:
    """Before JAX is imported. Where no such folder can be had, nothing is kept."""
    global folder
    if os.environ.get("JAXTUNE_CACHE") == "0" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):
        wanted = _home_of_caches() / "jaxtune" / _processor()
        for each in (wanted.parent, wanted):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(each):
                return
        folder = wanted
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        # With a limit, JAX also locks the folder against other processes.
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(MOST_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.03")


def _home_of_caches() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(
        chosen or Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    )


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    own = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return own and os.access(folder, os.W_OK)


def _processor() -> str:
    """Machines that share a home may not run each other's code."""
    features = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as info:
        features += next((line for line in info if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def mend_after(warning: str) -> bool:
    """If this is JAX's warning of a bad entry in our folder, remove the entry and return True.

    A full disk leaves one truncated. JAX never replaces an entry, so it would warn for ever.
    """
    if folder is None or (trouble := _TROUBLE.match(warning)) is None:
        return False
    action, module = trouble.groups()
    with suppress(OSError):
        for entry in list(folder.glob("*-cache")):
            last_use = entry.with_name(entry.name.removesuffix("cache") + "atime")
            is_unreadable = action == "reading" and entry.name.startswith(f"{module}-")
            if is_unreadable or not last_use.exists():
                entry.unlink(missing_ok=True)
                last_use.unlink(missing_ok=True)
    return True
