"""The generated C code, compiled with this machine's compiler and called from Python."""

import ctypes
import os
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from jaxtyping import Float

from jaxtune.base.arrays import Data
from jaxtune.export import c_code
from jaxtune.export.description import Description

_NAME = "trial"
_NO_SOLUTION = 3


class NoCompilerError(Exception):
    """The message is a clause that says why."""


class CompiledControllers:
    """One copy of the controller for each of many plants."""

    def __init__(self, library: ctypes.CDLL, precision: str) -> None:
        self.library, self._dtype = library, np.dtype(precision)
        self.most_iterations = self.unsolved = 0

    def begin(self, count: int, u: Float[Data, " m"] | None = None) -> None:
        """As the first scenario does, or else at the trim with the input `u`."""
        self._states = np.zeros((count, self.library.state_size() // 8 + 1))
        given = None if u is None else np.array(u, self._dtype)
        for state in self._states:
            self.library.begin(_address(state), None if given is None else _address(given))

    def step(
        self, y: Float[Data, "plants y"], signals: Float[np.ndarray, "plants s"], mode: int
    ) -> Float[np.ndarray, "plants m"]:
        with np.errstate(over="ignore"):
            y, signals = (np.ascontiguousarray(each, self._dtype) for each in (y, signals))
        u = np.empty((len(y), self.library.inputs()), self._dtype)
        statuses, iterations = np.empty((2, len(y)), np.intc)
        arrays = map(_address, (self._states, y, signals, u, statuses, iterations))
        self.library.step_each(len(y), self._states.strides[0], mode, *arrays)
        self.most_iterations = max(self.most_iterations, int(iterations.max()))
        self.unsolved += int(np.sum(statuses == _NO_SOLUTION))
        return u.astype(float)


def _address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def c_compiler() -> list[str]:
    for command in (os.environ.get("CC", ""), "cc", "gcc", "clang"):
        if (words := shlex.split(command)) and shutil.which(words[0]):
            return words
    raise NoCompilerError("no C compiler was found")


@contextmanager
def compiled(description: Description, precision: str) -> Iterator[CompiledControllers]:
    compiler = c_compiler()
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        texts = c_code.sources(_NAME, description, precision)
        texts["batch.c"] = c_code.rendered("batch.c.jinja", _NAME, description, precision)
        for name, text in texts.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        flags = ["-O2", "-shared", "-fPIC", "-o", "trial.so", f"{_NAME}.c", "batch.c", "-lm"]
        done = subprocess.run([*compiler, *flags], cwd=folder, capture_output=True, text=True)
        try:
            library = ctypes.CDLL(str(Path(folder, "trial.so")))
        except OSError as error:
            reason = (done.stderr.strip() or str(error)).splitlines()[0]
            raise NoCompilerError(f"{compiler[0]} made no library to load ({reason})") from None
        yield CompiledControllers(library, precision)
