"""How often `stop_early` certifies a controller that it should not, and how soon it stops.

The library's own search and test run here, on an evaluator that draws costs from a known model.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.stats import binomtest

from experiments.common import Context, Data, resumable
from experiments.copulas import FAMILIES, Copula
from experiments.coverage import CONFIDENCE, RISK, SETTINGS
from jaxtune.engine.samples import Samples
from jaxtune.problem.base import Space
from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser.early import SequentialGoal, first_certified
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator
from jaxtune.tuning.optimiser.journal import SequentialTest

BUDGET = 5000
JUST_UNDER = "All pass on 94.9%"


class ModelBench:
    """A controller is its nominal cost and its true chance of passing."""

    def __init__(self, draw: Callable[[int], Any], rng: np.random.Generator) -> None:
        self.budget, self.used, self._draw, self._rng = BUDGET, 0, draw, rng
        self._tests, self.runner = 0, None

    @property
    def left(self) -> int:
        return self.budget - self.used

    def draws(self, count: int) -> list[Candidate]:
        return [Candidate(pair, "drawn") for pair in zip(*self._draw(count), strict=True)]

    def nominal_costs(self, controllers: list) -> list[float]:
        self.used += len(controllers)
        return [nominal for nominal, _ in controllers]

    def begin_test(self, controller: tuple) -> SequentialTest:
        self._tests += 1
        return SequentialTest(self._tests, first_plant=0)  # every plant here is a new draw

    def test(self, controller: tuple, plants: Any, _: Any) -> Samples:
        self.used += len(plants)
        costs = 1.0 * (self._rng.random(len(plants)) >= controller[1])
        return Samples.of_costs(0 * costs, costs)


def _controllers(copula: Copula | None, rng: np.random.Generator, count: int) -> tuple:
    if copula is None:
        return rng.normal(size=count), np.full(count, 1 - RISK - 0.001)
    nominal, costs = copula.draw(rng, count)
    alone = not copula.plants_differ
    return nominal, 1.0 * (costs <= copula.threshold) if alone else copula.pass_chance(
        cast(float, nominal)
    )


def _cell(runs: int, key: str) -> Data:
    setting, family = numbers = [int(part) for part in key.split("-")]
    copula = [*(make(*SETTINGS[setting]) for make in FAMILIES.values()), None][family]
    rng, rows = np.random.default_rng([7, *numbers]), []
    for _ in range(runs):
        evaluator = ModelBench(partial(_controllers, copula, rng), rng)
        found = first_certified(
            cast(BudgetedEvaluator, evaluator), Space(), None, SequentialGoal(0.5, RISK, CONFIDENCE)
        )
        false = found.certified and found.candidate.controller[1] < 1 - RISK
        rows.append((found.certified, false, evaluator.used))
    return dict(zip(("certified", "false", "simulations"), np.transpose(rows), strict=True))


def compute(context: Context) -> Data:
    cells = [(setting, family) for setting in (0, 2) for family in range(len(FAMILIES))]
    cells.append((0, len(FAMILIES)))
    work = partial(_cell, context.size(400, 3))
    done = resumable(context, "early", work, [f"{s}-{f}" for s, f in cells], threads=1)
    return {
        "budget": BUDGET,
        "cells": [
            {
                "model": [*FAMILIES, JUST_UNDER][family],
                "setting": "{}, {}".format(*SETTINGS[setting]) if family < len(FAMILIES) else "",
                "runs": len(cell["false"]),
                "certified": int(cell["certified"].sum()),
                "false": int(cell["false"].sum()),
                "false_at_most": binomtest(int(cell["false"].sum()), len(cell["false"]))
                .proportion_ci()
                .high,
                "median_simulations": float(np.median(cell["simulations"])),
            }
            for (setting, family), cell in zip(cells, done, strict=True)
        ],
    }
