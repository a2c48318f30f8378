"""Progress bars and notices, on standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jax import monitoring
from tqdm import tqdm

from jaxtune.compilation.overlap import COMPILING

_SECONDS_UNREMARKED = 1.0  # code that was kept loads in less


def progress_bar(
    shown: bool | None, title: str | None, total: float | None, **options: Any
) -> tqdm:
    """`shown=None` shows the bar in a terminal or a notebook, but not in a log."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=title,
        total=total,
        disable=not (live if shown is None else shown),
        mininterval=0.2 if live else 10,
        maxinterval=60,
        miniters=0,
        dynamic_ncols=True,
        file=sys.stderr,
        **options,
    )


@contextmanager
def compiling_notice(shown: bool) -> Iterator[None]:
    """Say once that JAX is compiling, if it is still at it after a moment."""
    timers: dict[int, threading.Timer] = {}
    unsaid = threading.Semaphore(int(shown))

    def say() -> None:
        if unsaid.acquire(blocking=False):
            tqdm.write(
                "Compiling for this problem, which takes a while the first time.", sys.stderr
            )

    def began(event: str, *_: Any, **__: Any) -> None:
        if event == COMPILING:
            timer = timers[threading.get_ident()] = threading.Timer(_SECONDS_UNREMARKED, say)
            timer.start()

    def ended(event: str, *_: Any, **__: Any) -> None:
        if event == COMPILING and (timer := timers.pop(threading.get_ident(), None)):
            timer.cancel()

    monitoring.register_scalar_listener(began)
    monitoring.register_event_duration_secs_listener(ended)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(began)
        monitoring.unregister_event_duration_listener(ended)
        unsaid.acquire(blocking=False)
