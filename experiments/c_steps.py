"""A whole step of the exported C code, beside DAQP's own solver time on the same QPs."""

import ctypes
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np

from experiments.common import Data
from experiments.meters import on_cores
from experiments.replay import replay
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, form_of
from jaxtune.estimators.interface import Observation
from jaxtune.export.c_library import c_compiler, compiled
from jaxtune.export.host_loop import flat_signals, run_on_host
from jaxtune.export.writing import describe

_TURNS = 9


def _timer() -> Any:
    with TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), Path(folder, "timer.so")
        subprocess.run(
            [*c_compiler(), "-O2", "-shared", "-fPIC", "-o", library, source], check=True
        )
        return ctypes.CDLL(str(library)).time_steps


def against_daqp(problem: ClosedLoopProblem, weights: Any) -> Data:
    """In the first scenario, on one plant. Each step's time is its median over the turns."""
    form, timer, recorded = form_of(problem), _timer(), []
    plant, steps = problem.sample_plant(jax.random.key(0)), form.kernel.scenarios[0].steps
    with compiled(describe(problem, weights, problem.controller(weights), None), "float64") as code:

        def control(step: int, seen: Observation) -> np.ndarray:
            recorded.append((np.intc(seen.mode[0]), seen.y[0], flat_signals(form, seen)[0]))
            return code.step(seen.y, flat_signals(form, seen), int(seen.mode[0]))

        code.begin(1)
        plants = jax.tree.map(lambda each: each[None], form.kernel.full_plant(plant))
        inputs = run_on_host(form.kernel, plants, 0, control, steps)[1][:, 0]
        modes, y, signals = map(np.array, zip(*recorded, strict=True))

        def ours() -> np.ndarray:
            state = np.zeros(code.library.state_size() // 8 + 1)
            u, seconds = np.zeros_like(inputs), np.zeros(steps)
            code.library.begin(state.ctypes, None)
            arrays = y.ctypes, y.shape[1], signals.ctypes, signals.shape[1], u.ctypes, u.shape[1]
            timer(
                code.library.step_each, state.ctypes, steps, modes.ctypes, *arrays, seconds.ctypes
            )
            if not np.array_equal(u, inputs):
                raise RuntimeError("The timed run differs from the recorded one.")
            return seconds

        replay(problem, plant, weights)
        with on_cores(1):
            turns = [
                (ours(), replay(problem, plant, weights).step_seconds[:steps])
                for _ in range(_TURNS)
            ]
    own, daqp = 1e6 * np.median(turns, axis=0)
    return {
        "us": own.mean(),
        "worst_us": own.max(),
        "daqp_us": daqp.mean(),
        "daqp_worst_us": daqp.max(),
    }
