"""Calls in a child process, which may crash or be killed without harm to this one.

`multiprocessing` will not do: Dask's workers are daemons, and it denies those children.
"""

import atexit
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

_ENDED = object()
_START = "import sys; sys.path[:] = sys.argv[1:]; import jaxtune.base.isolation as i; i.serve()"


class LostError(Exception):
    """The child gave no answer. The message goes on from the name of what it was running."""


class _Child:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            # JAX would claim most of a GPU's memory in each child.
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
        )
        _living.add(self)
        self._answers = _messages(self.process.stdout)

    def call(self, request: bytes, seconds: float | None) -> Any:
        assert self.process.stdin is not None
        with suppress(OSError):
            _send(self.process.stdin, request)
        try:
            # Loading does not count towards the limit.
            loaded = self._answers.get() is not _ENDED
            answer = self._answers.get(timeout=seconds) if loaded else _ENDED
        except queue.Empty:
            raise LostError(f"ran past the time_limit of {seconds:g} s") from None
        if answer is not _ENDED:
            return answer
        status = self.process.wait()
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        if not loaded:
            raise ChildProcessError(f"A child process could not load the problem ({cause}).")
        raise LostError(f"ended its process ({cause})")

    def kill(self) -> None:
        _living.discard(self)
        with suppress(OSError, ValueError), self.process:
            _kill_with_descendants(self.process.pid)


_idle: list[_Child] = []
_living: set[_Child] = set()
_folders: list[str] = []
_calls: list[None] = []  # of the library, that are under way
_is_spent = False  # in a child
if hasattr(os, "register_at_fork"):  # a copy of this process owns none of them
    os.register_at_fork(
        after_in_child=lambda: [each.clear() for each in (_idle, _living, _folders)]
    )


def call(
    function: Callable[..., Any],
    arguments: tuple,
    seconds: float | None,
    errors: tuple[type[Exception], ...] = (),
) -> Any:
    """One of these `errors` is raised again here, and ends the child, which it may have spoilt."""
    request = pickle.dumps((function, arguments, errors))
    try:
        child = _idle.pop()
    except IndexError:
        child = _Child()
    try:
        answer, is_spent = child.call(request, seconds)
        if isinstance(answer, errors):
            raise answer
    except BaseException:
        child.kill()
        raise
    if is_spent:
        child.kill()
    else:
        _idle.append(child)
    return answer


def retire() -> None:
    """In a child: this call has left something behind, so it must be the last."""
    global _is_spent
    _is_spent = True


def scratch_folder(prefix: str) -> str:
    """For the children's files. It goes when they do."""
    _folders.append(folder := tempfile.mkdtemp(prefix=prefix))
    return folder


def dismiss_children() -> None:
    """Those that are idle. They hold the modules as they were imported."""
    with suppress(IndexError):
        while True:
            _idle.pop().kill()


@atexit.register
def clean_up() -> None:
    """End every child, at work or not, and remove their folders."""
    _idle.clear()
    for child in list(_living):
        child.kill()
    while _folders:
        shutil.rmtree(_folders.pop(), ignore_errors=True)


@contextmanager
def cleaning_up() -> Iterator[None]:
    """Around a call of the library, so that no child outlives the last that is under way."""
    _calls.append(None)
    try:
        yield
    finally:
        _calls.pop()
        if not _calls:
            clean_up()


def serve() -> None:
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the simulator prints stays out of the answers
    requests = _messages(source, at_end=lambda: _kill_with_descendants(os.getpid()))
    while isinstance(request := requests.get(), bytes):
        function, arguments, errors = pickle.loads(request)
        _send(sink, None)
        try:
            answer = function(*arguments)
        except errors as error:
            answer = error
        sys.stdout.flush()
        _send(sink, (answer, _is_spent))


def _kill_with_descendants(pid: int) -> None:
    if hasattr(os, "killpg"):
        os.killpg(pid, signal.SIGKILL)
    else:
        os.kill(pid, signal.SIGTERM)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _messages(pipe: Any, at_end: Callable[[], None] = lambda: None) -> queue.SimpleQueue:
    messages: queue.SimpleQueue = queue.SimpleQueue()

    def read() -> None:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(pipe))
        at_end()
        messages.put(_ENDED)

    threading.Thread(target=read, daemon=True).start()
    return messages
