"""The `jaxtune` process, which ends promptly on Ctrl-C whatever it is doing."""

import gc
import os
import signal
import socket
import sys
import threading
import time

from jaxtune.compilation.disk_cache import keep_compiled_code

_INTERRUPTED = 130
_SECONDS_TO_SAVE = 3.0


def run() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        _watch_for_interrupt()
        signal.signal(signal.SIGINT, lambda *_: _leave())  # while loading there is nothing to save
    keep_compiled_code()
    gc.set_threshold(50_000)  # importing and tracing make many objects, and free few
    from jaxtune.cli import main

    if callable(signal.getsignal(signal.SIGINT)):
        signal.signal(signal.SIGINT, _interrupt_once)
    try:
        status = main()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    if status == _INTERRUPTED:
        _leave()
    gc.freeze()  # or the interpreter looks through them all as it ends
    sys.exit(status)


def _interrupt_once(*_: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.unraisablehook = lambda _: None
    raise KeyboardInterrupt


def _watch_for_interrupt() -> None:
    """Compiled code never returns to Python's handler, and a library may swallow its exception."""
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while listener.recv(1)[0] != signal.SIGINT:
            pass
        time.sleep(_SECONDS_TO_SAVE)
        _leave()

    threading.Thread(target=watch, daemon=True).start()


def _leave() -> None:
    """At once: a normal exit waits for running threads, and crashes under a compiling one."""
    if isolation := sys.modules.get("jaxtune.base.isolation"):
        isolation.clean_up()
    os._exit(_INTERRUPTED)


if __name__ == "__main__":
    run()
