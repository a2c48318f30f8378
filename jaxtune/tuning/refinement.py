"""Improving a controller by gradient descent through the closed loop."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxtune.base.arguments import documented
from jaxtune.base.choices import OBJECTIVES
from jaxtune.base.leaves import in_precision, unpacked, with_reals_of
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import failures_as_infinite, logger
from jaxtune.errors import InputError, one_of, positive_number, whole_number
from jaxtune.problem.base import (
    Problem,
    Traceable,
    checked_problem,
    external_of,
    kernel_of,
    with_sampler,
)
from jaxtune.results.certificate import Candidate
from jaxtune.results.improvements import Refinement
from jaxtune.tuning import descent
from jaxtune.tuning.certification import CertificateSettings, certify_candidate

TAIL_SHARE = 0.1
_VALIDATION_PLANTS = 128
_CHECKPOINTS = 3
_GRADIENT_MEMORY = 20  # against a plain simulation's, as each step's solution is kept


class DescentSettings(NamedTuple):
    objective: str
    steps: int = 150
    seconds: float = math.inf
    learning_rate: float = 0.2
    batch: int = 4


def checked_traceable(problem: Any) -> Problem:
    if not isinstance(checked_problem(problem), Problem):
        raise InputError("problem is a PythonProblem, but refinement needs JAX's gradients.")
    if external_of(problem) is not None:
        raise InputError("The plant runs outside JAX, but refinement needs JAX's gradients.")
    if not kernel_of(problem).has_useful_gradients:
        raise InputError(
            "Refinement follows gradients, and those through this problem's actuators or sensors "
            "mislead. Use optimise."
        )
    return problem


@documented
def refine(
    problem: Problem,
    controller: PyTree,
    objective: str = "mean",
    *,
    steps: int = 150,
    seconds: float | None = None,
    learning_rate: float = 0.2,
    batch: int = 4,
    threshold: float | None = None,
    plants: int = 10_000,
    confidence: float = 0.99,
    seed: int = 0,
    chunk: int | None = None,
    batching: str = "auto",
    precision: str = "float64",
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Refinement:
    """Improve a controller by Adam's gradient descent, in this process and in float64.

    The start is returned if nothing beats it on validation plants. The theorem does not cover the
    result, so it is certified if there is a threshold. `precision` and `executor` serve that alone.

    - `objective`: The "nominal" cost, the fleet's "mean", or its worst tenth's mean ("tail").
    - `steps`, `seconds`: The descent ends at whichever comes first.
    - `learning_rate`: The first step's size, relative to the controller's.
    - `batch`: Fresh plants for each gradient.
    """
    schedule = DescentSettings(
        one_of("objective", objective, OBJECTIVES),
        whole_number("steps", steps),
        math.inf if seconds is None else positive_number("seconds", seconds),
        positive_number("learning_rate", learning_rate),
        whole_number("batch", batch, 1, 4096),
    )
    # The certificate's options are checked before the descent, which would otherwise be lost.
    options = chunk, batching, precision, workers, executor, progress
    runner = Runner(checked_traceable(problem), *options)
    goal = problem.threshold if threshold is None else threshold
    certificate_settings = CertificateSettings.checked(
        0.0 if goal is None else goal, plants, confidence, seed
    )
    refined = descend_from(runner, controller, schedule, certificate_settings.seed)
    if goal is None:
        return refined
    return replace(
        refined,
        certificate=certify_candidate(
            runner, Candidate(refined.controller, "refined"), certificate_settings
        ),
    )


def descend_from(
    runner: Runner, controller: PyTree, schedule: DescentSettings, seed: int
) -> Refinement:
    start = in_precision(with_reals_of(controller, runner.controller(seed, 0)), "float64")
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(start))):
        raise InputError("controller has no floating-point entries to refine. Write 1.0, not 1.")
    goal = _Objective(runner.local(), schedule.objective, schedule.batch, seed)
    before = goal.score(start)
    best, least, history = start, before, []
    with runner.bar("Refining", schedule.steps if schedule.seconds == math.inf else None) as bar:
        for candidate, cost, checkpoint in _walk(goal, start, schedule):
            history.append(cost)
            if checkpoint and (score := goal.score(candidate)) < least:
                best, least = candidate, score
            bar.set_postfix_str(f"{goal.name} cost {cost:.6g}", refresh=False)
            bar.update()
    return Refinement(
        controller=unpacked(best),
        objective=goal.name,
        before=before,
        after=least,
        history=np.array(history),
        certificate=None,
    )


class _Objective(NamedTuple):
    runner: Runner
    name: str
    batch: int
    seed: int

    def score(self, controller: PyTree) -> float:
        if self.name == "nominal":
            return float(failures_as_infinite(self.gradients(controller, 0)[0])[0])
        samples = self.runner.test(controller, self.seed, Stream.VALIDATION, _VALIDATION_PLANTS)
        costs = np.sort(samples.costs)
        return float(costs[-round(TAIL_SHARE * len(costs)) if self.name == "tail" else 0 :].mean())

    def gradients(self, controller: PyTree, step: int) -> tuple[Any, PyTree]:
        if self.name == "nominal":
            return self.runner.apply(descent.nominal_gradient, controller)
        drawn = round(self.batch / TAIL_SHARE) if self.name == "tail" else self.batch
        picks = np.column_stack([np.zeros(drawn, int), step * drawn + np.arange(drawn)])
        where = self.seed, Stream.REFINEMENT
        if self.name == "tail":
            # Values are cheap, so gradients are taken on the worst plants alone.
            costs = self.runner.trials([controller], picks, *where).costs
            picks = picks[np.argsort(np.where(np.isfinite(costs), costs, -np.inf))[-self.batch :]]
        found = self.runner.trials([controller], picks, *where, cost_gradients=True)
        return found.costs, descent.unflattened(found.measures, controller)


def _walk(
    goal: _Objective, start: PyTree, schedule: DescentSettings
) -> Iterator[tuple[PyTree, float, bool]]:
    """After each step: the controller, the cost that the step saw, and whether to validate."""
    apply, rate = goal.runner.apply, np.array(schedule.learning_rate)
    state = apply(descent.begin, start)
    controller = apply(descent.controller_at, start, state.point)
    started, done, skipped = time.perf_counter(), 0.0, 0
    for step in range(schedule.steps):
        costs, cost_gradients = goal.gradients(controller, step)
        state, unusable = apply(
            descent.descend, start, state, costs, cost_gradients, np.array(done), rate
        )
        controller = apply(descent.controller_at, start, state.point)
        skipped += int(unusable)
        by_clock = (time.perf_counter() - started) / schedule.seconds
        earlier, done = done, min(1, max((step + 1) / schedule.steps, by_clock))
        checkpoint = int(done * _CHECKPOINTS) > int(earlier * _CHECKPOINTS)
        yield controller, float(np.mean(costs)), checkpoint
        if done == 1:
            break
    if skipped:
        logger.warning(f"Refinement left out {skipped:,} simulations that diverged or failed.")


@documented
def with_refined_sampler(
    problem: Traceable, steps: int = 10, learning_rate: float = 0.2
) -> Traceable:
    """The problem with each drawn controller improved by `steps` Adam steps on its nominal cost.

    The draws stay independent and identically distributed, so the theorem covers a run on it.
    `learning_rate` is as in `refine`.
    """
    steps, rate = whole_number("steps", steps), positive_number("learning_rate", learning_rate)
    draw = descent.RefinedDraw(kernel_of(checked_traceable(problem)), np.array(rate), steps)
    return with_sampler(
        problem, draw, _GRADIENT_MEMORY, refined_sampler={"steps": steps, "learning_rate": rate}
    )
