"""Work for the core that compiling leaves idle."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jax import monitoring

COMPILING = "/jax/core/compile/backend_compile_duration"


@contextmanager
def while_compiling(prepare: Callable[[], Any]) -> Iterator[None]:
    """Call `prepare` in a thread once XLA starts to compile, if it does.

    Any sooner, it would slow the tracing, which holds Python's lock.
    """
    unstarted = threading.Lock()

    def quietly() -> None:
        with suppress(Exception):  # whoever needs it will meet the same error
            prepare()

    def began(event: str, *_: Any, **__: Any) -> None:
        if event == COMPILING and unstarted.acquire(blocking=False):
            thread.start()

    thread = threading.Thread(target=quietly)
    monitoring.register_scalar_listener(began)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(began)
    if thread.is_alive():
        thread.join()
