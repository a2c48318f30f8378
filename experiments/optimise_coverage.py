"""How often a whole call of `optimise` claims more than is true.

In each case a controller's true share of the fleet is known. The cases are the hardest ones: no
controller is better than the baseline, or none quite meets the goal.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.stats import binomtest

import jaxtune as jt
from experiments.common import Context, Data, resumable

RISK, CONFIDENCE = 0.05, 0.99
_CONTROLLERS = 64
_BLOCK = 250  # runs that are saved together
_QUIET: Data = {"risk": RISK, "confidence": CONFIDENCE, "chunk": 256, "progress": False}

# One run, and the true share of the fleet that costs at most its certificate's threshold.
Case = Callable[[int], tuple[jt.Optimum, float]]


def _alike(cost: Callable[[Any, Any], float], baseline: Any = 0) -> jt.PythonProblem:
    """A plant has an independent uniform number for each controller, so none is better."""
    return jt.PythonProblem(
        lambda rng: int(rng.integers(1, _CONTROLLERS)),
        lambda rng: rng.random(_CONTROLLERS),
        cost,
        lambda controller: 0.5,
        baseline=baseline,
    )


def _own_number(plant: np.ndarray, controller: int) -> float:
    return plant[controller]


def falling_back(seed: int) -> tuple[jt.Optimum, float]:
    found = jt.optimise(_alike(_own_number), seed=seed, budget=20, plants=90, **_QUIET)
    return found, min(found.level, 1)


def with_ties(seed: int, levels: int = 41) -> tuple[jt.Optimum, float]:
    problem = _alike(lambda plant, controller: np.ceil(levels * plant[controller]))
    found = jt.optimise(problem, seed=seed, budget=20, plants=200, **_QUIET)
    return found, found.level / levels


class _Interrupted:
    """A cost that raises Ctrl-C at its call number `stop`."""

    def __init__(self, cost: Callable[[Any, Any], float], stop: int) -> None:
        self.cost, self.calls_left = cost, stop

    def __call__(self, plant: Any, controller: Any) -> float:
        self.calls_left -= 1
        if self.calls_left == 0:
            raise KeyboardInterrupt
        return self.cost(plant, controller)


def _resumed(first: jt.PythonProblem, second: jt.PythonProblem, **options: Any) -> jt.Optimum:
    with TemporaryDirectory() as folder:
        with suppress(KeyboardInterrupt):
            return jt.optimise(first, out=folder, **options)
        return jt.optimise(second, out=folder, **options)


def interrupted(seed: int) -> tuple[jt.Optimum, float]:
    """Anywhere in the search, the certificate, or the baseline's."""
    stop = int(np.random.default_rng(seed).integers(2, 200))
    problems = _alike(_Interrupted(_own_number, stop)), _alike(_own_number)
    options: Data = _QUIET | {"chunk": 16}
    found = _resumed(*problems, seed=seed, budget=20, plants=90, **options)
    return found, min(found.level, 1)


def _share(controller: Any) -> float:
    return 1.0 if callable(controller) and controller() else 1 - RISK - 0.001


def edited(seed: int) -> tuple[jt.Optimum, float]:
    """A sound baseline is interrupted late in its test, and replaced by one that just fails."""

    def cost(plant: np.ndarray, controller: Any) -> float:
        return plant[0 if callable(controller) else controller] - _share(controller)

    stop = int(np.random.default_rng(seed).integers(60, 115))
    first = _alike(_Interrupted(cost, stop), baseline=partial(bool, 1))
    second = _alike(cost, baseline=partial(bool, 0))
    found = _resumed(first, second, threshold=0, seed=seed, stop_early=True, budget=500, **_QUIET)
    return found, _share(found.controller)


CASES: dict[str, Case] = {
    "The baseline is as good as any": falling_back,
    "Costs tie, at 41 values": with_ties,
    "Interrupted and resumed": interrupted,
    "`stop_early`, resumed with a worse baseline": edited,
}


def _block(runs: int, key: str) -> Data:
    case, first = map(int, key.split("-"))
    rows = []
    for seed in range(first, first + runs):
        found, share = list(CASES.values())[case](seed)
        assert found.certificate is not None
        is_false = share < found.certificate.lower_bound
        rows.append((found.goal_met, is_false, found.certificate.origin == "baseline"))
    return dict(zip(("certified", "false", "baseline"), np.transpose(rows), strict=True))


def compute(context: Context) -> Data:
    cells, block = [], context.size(_BLOCK, 4)
    for case, name in enumerate(CASES):
        runs = context.size(1000 if CASES[name] is edited else 4000, block)  # as it is far slower
        keys = [f"{case}-{first}" for first in range(0, runs, block)]
        blocks = resumable(context, "optimise_coverage", partial(_block, block), keys, threads=1)
        counts = {
            key: int(sum(each[key].sum() for each in blocks))
            for key in ("certified", "false", "baseline")
        }
        interval = binomtest(counts["false"], runs).proportion_ci()
        cells.append({"case": name, "runs": runs, "interval": list(interval), **counts})
    return {"confidence": CONFIDENCE, "cells": cells}
