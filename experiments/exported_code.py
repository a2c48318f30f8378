"""The C code of each example: how near it is to the simulation, and its size on a Cortex-M4."""

import re
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np

import jaxtune as jt
from experiments import cortex_m4
from experiments.common import Context, Data, resumable
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, form_of
from jaxtune.estimators.interface import Observation
from jaxtune.export.c_library import compiled
from jaxtune.export.host_loop import flat_signals, run_on_host
from jaxtune.export.writing import describe

EXAMPLES = [name for name in jt.examples.__all__ if name not in ("fragile", "pid", "stability")]
# Their baselines chatter on some plants, which amplifies any rounding, so they are tuned first.
_CHATTERING = "column", "distillation"


def closed_loop_error(problem: ClosedLoopProblem, weights: Any, plant: Any) -> float:
    """The largest difference of an input from `simulate`'s, over all scenarios."""
    form, errors = form_of(problem), []
    description = describe(problem, weights, problem.controller(weights), None)
    with jax.enable_x64(), compiled(description, "float64") as code:

        def control(step: int, seen: Observation) -> np.ndarray:
            return code.step(seen.y, flat_signals(form, seen), int(seen.mode[0]))

        plants = jax.tree.map(lambda each: each[None], form.kernel.full_plant(plant))
        for index, scenario in enumerate(form.outline.scenarios):
            code.begin(1)
            inputs = run_on_host(form.kernel, plants, index, control, scenario.steps)[1][:, 0]
            simulated = problem.simulate(plant, weights, scenario.name or None)
            errors.append(np.abs(inputs - simulated.u).max())
    return float(np.max(errors))


def _of_example(quick: bool, name: str) -> Data:
    problem = getattr(jt.examples, name)()
    weights = problem.baseline
    if name in _CHATTERING:
        weights = jt.optimise(problem, budget=2000, plants=100, progress=False).controller
    with jax.enable_x64():
        plants = [problem.sample_plant(jax.random.key(seed)) for seed in range(1 if quick else 3)]
    row: Data = {
        "example": name,
        "error": max(closed_loop_error(problem, weights, p) for p in plants),
    }
    for precision in ("float64", "float32"):
        with TemporaryDirectory() as folder:
            jt.mpc.export(problem, weights, Path(folder, "mine.c"), precision=precision)
            size = cortex_m4.footprint(Path(folder), "mine")._asdict()
            row |= {f"{precision}_{key}": value for key, value in size.items()}
            try:
                row[f"{precision}_passed"] = "PASSED" in cortex_m4.emulated_test(
                    Path(folder), "mine"
                )
            except RuntimeError:
                row[f"{precision}_passed"] = False
            header = Path(folder, "mine.h").read_text(encoding="utf-8")
    moved = re.search(r"moved an input by at most (\S+)%", header)
    return row | {"float32_percent": float(moved[1]) if moved else np.nan}


def compute(context: Context) -> Data:
    names = context.size(EXAMPLES, ["oven_pid"])
    return {"rows": resumable(context, "exported", partial(_of_example, context.quick), names, 1)}
