"""From the execution options to the library's keywords."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from jaxtune.errors import InputError

_CONNECT_SECONDS = 10


@contextmanager
def running(scheduler: str | None, quiet: bool, **options: Any) -> Iterator[dict[str, Any]]:
    """The library's keywords for the execution options. What user code prints goes to stderr."""
    options["progress"] = not quiet
    with redirect_stdout(sys.stderr):
        if scheduler is None:
            yield options
        else:
            # Dask would log tracebacks for a lost scheduler, which the command reports itself.
            with _silenced("distributed"), _dask_client(scheduler) as client:
                yield options | {"executor": client}


@contextmanager
def _silenced(package: str) -> Iterator[None]:
    def drop(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(f"{package}.{part}") for part in ("client", "batched", "core")]
    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "dask[distributed]".') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
