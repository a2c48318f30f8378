"""The programs that run generated code. A test that needs an absent one is skipped, and says so."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from jaxtune.export import c_code
from jaxtune.export.writing import describe

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def needs(*programs):
    absent = [program for program in programs if shutil.which(program) is None]
    return pytest.mark.skipif(bool(absent), reason=f"{' and '.join(absent)} is not installed")


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def description_of(problem, weights):
    return describe(problem, weights, problem.controller(weights), None)


def write_c(folder, description, name="mine", precision="float64"):
    for file, text in c_code.sources(name, description, precision).items():
        (folder / file).write_text(text, encoding="utf-8")


def octave(script, folder):
    return np.array(run("octave-cli", "--eval", script, folder=folder).split(), float)


def literal(values):
    """For Octave."""
    rows = np.atleast_2d(np.array(values, float)).tolist()
    return "[" + "; ".join(" ".join(map(repr, row)) for row in rows) + "]"


class CController:
    """The generated functions, called as a user's program would. None is NULL."""

    def __init__(self, folder, description):
        write_c(folder, description)
        flags = ["-std=c99", *STRICT, "-shared", "-fPIC", "-o", "mine.so"]
        run("cc", *flags, "mine.c", "-lm", folder=folder)
        self._library, self._state = ctypes.CDLL(str(folder / "mine.so")), np.zeros(2**16)
        self._inputs, self.status = len(description.shared["u0"]), None
        self.call("reset")

    def call(self, function, *arguments):
        given = [
            a if a is None or isinstance(a, int) else np.ascontiguousarray(a, float)
            for a in arguments
        ]
        addresses = [getattr(each, "ctypes", each) for each in (self._state, *given)]
        return getattr(self._library, f"mine_{function}")(*addresses)

    def step(self, *arguments):
        u = np.full(self._inputs, np.nan)
        self.status = self.call("step", *arguments, u)
        return u
