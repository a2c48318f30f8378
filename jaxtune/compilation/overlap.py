"""Work for the core that compiling leaves idle."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jax import monitoring

COMPILING = "/jax/core/compile/backend_compile_duration"


def quiet_thread(prepare: Callable[[], Any]) -> threading.Thread:
    """Not yet started. It raises nothing, as whoever needs the work will meet the same error."""

    def quietly() -> None:
        with suppress(Exception):
            prepare()

    return threading.Thread(target=quietly)


@contextmanager
def while_compiling(prepare: Callable[[], Any]) -> Iterator[None]:
    """Call `prepare` in a thread once XLA starts to compile, if it does.

    Any sooner, it would slow the tracing, which holds Python's lock.
    """
    thread, unstarted = quiet_thread(prepare), threading.Lock()

    def began(event: str, *_: Any, **__: Any) -> None:
        if event == COMPILING and unstarted.acquire(blocking=False):
            thread.start()

    monitoring.register_scalar_listener(began)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(began)
    if thread.is_alive():
        thread.join()
