"""Improving a controller by gradient descent through the closed loop."""

import copy
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxtune.engine import compiled
from jaxtune.engine.execution import Execution, plan_execution
from jaxtune.engine.jobs import make_job
from jaxtune.engine.progress import progress_bar
from jaxtune.engine.samples import Stream, logger
from jaxtune.errors import InputError, one_of, positive_number, whole_number
from jaxtune.problem import Problem, checked_problem
from jaxtune.tuning import descent
from jaxtune.tuning.certificate import Certificate, certify, check_certificate_size
from jaxtune.tuning.display import Displayable, Line
from jaxtune.tuning.evaluation import collect
from jaxtune.tuning.settings import checked_seed, threshold_of

Traceable = TypeVar("Traceable", bound=Problem)

OBJECTIVES = ("nominal", "mean", "tail")
TAIL_SHARE = 0.1
_VALIDATION_PLANTS = 128
_CHECKPOINTS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refinement(Displayable):
    """`before` and `after` are the objective on common validation plants; `history` is by step."""

    controller: Any
    objective: str
    before: float
    after: float
    history: Float[np.ndarray, " steps"]
    certificate: Certificate | None  # None without a threshold

    def lines(self) -> list[Line]:
        return [
            self.headline(),
            ("Guarantee", "None for a refined controller: only its certificate counts."),
            *(self.certificate.lines() if self.certificate else []),
        ]

    def headline(self) -> Line:
        return (
            "Refinement",
            f"{len(self.history):,} gradient steps took the {self.objective} cost from "
            f"{self.before:.6g} to {self.after:.6g}.",
        )


def checked_traceable(problem: Any) -> Problem:
    if not isinstance(checked_problem(problem), Problem):
        raise InputError("problem is a PythonProblem, but refinement needs JAX's gradients.")
    return problem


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
    """Lower the `nominal` cost, the fleet's `mean` cost, or the mean of its worst tenth (`tail`).

    Each Adam step takes the gradient on `batch` fresh plants. It ends after `steps`, or `seconds`
    if that comes first. The start is returned if nothing beats it on validation plants. The theorem
    does not cover the result, so it is certified on `plants` others if there is a threshold.
    The descent runs in this process in float64; `precision` and `executor` serve the certificate.
    """
    objective, seed = one_of("objective", objective, OBJECTIVES), checked_seed(seed)
    steps, batch = whole_number("steps", steps), whole_number("batch", batch, 1, 4096)
    budget = math.inf if seconds is None else positive_number("seconds", seconds)
    learning_rate = positive_number("learning_rate", learning_rate)
    check_certificate_size(plants, confidence)
    # The certificate's options are checked before the descent, which would otherwise be lost.
    plan_execution(checked_traceable(problem), chunk, batching, precision, workers, executor)
    execution = plan_execution(problem, chunk, batching, workers=None if executor else workers)
    if threshold is not None or problem.threshold is not None:
        threshold = threshold_of(problem, threshold)
    start = jax.tree.map(_in_float64, controller)
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(start))):
        raise InputError("controller has no floating-point entries to refine. Write 1.0, not 1.")

    with jax.enable_x64(), jax.threefry_partitionable(True):
        goal = _Objective(problem, objective, batch, seed, execution)
        before = goal.score(start)
        best, least, history = start, before, []
        with progress_bar(progress, "Refining", steps if seconds is None else None) as bar:
            for candidate, cost, checkpoint in _walk(goal, start, steps, budget, learning_rate):
                history.append(cost)
                if checkpoint and (score := goal.score(candidate)) < least:
                    best, least = jax.device_get(candidate), score
                bar.set_postfix_str(f"{objective} cost {cost:.6g}", refresh=False)
                bar.update()
    certificate = None
    if threshold is not None:
        certificate = certify(
            problem,
            best,
            threshold,
            plants,
            confidence,
            seed,
            chunk=chunk,
            batching=batching,
            precision=precision,
            workers=workers,
            executor=executor,
            progress=progress,
        )
    return Refinement(
        controller=best,
        objective=objective,
        before=before,
        after=least,
        history=np.array(history),
        certificate=certificate and replace(certificate, origin="refined"),
    )


def _in_float64(leaf: Any) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf.astype(float) if leaf.dtype.kind == "f" else leaf


@dataclass(frozen=True)
class _Objective:
    problem: Problem
    name: str
    batch: int
    seed: int
    execution: Execution

    def score(self, controller: PyTree) -> float:
        if self.name == "nominal":
            costs = np.asarray(descent.nominal_gradient(self.problem._kernel, controller)[0])
            return float(costs[0]) if np.isfinite(costs[0]) else math.inf
        job = make_job(self.problem, self.execution, self.seed, Stream.VALIDATION, controller)
        costs = np.sort(collect(self.execution, job, _VALIDATION_PLANTS).costs)
        return float(costs[-round(TAIL_SHARE * len(costs)) if self.name == "tail" else 0 :].mean())

    def gradients(self, controller: PyTree, step: int) -> tuple[Any, PyTree]:
        kernel, lockstep = self.problem._kernel, self.execution.lockstep
        if self.name == "nominal":
            return descent.nominal_gradient(kernel, controller)
        drawn = round(self.batch / TAIL_SHARE) if self.name == "tail" else self.batch
        indices = np.arange(step * drawn, (step + 1) * drawn, dtype=np.uint32)
        words = compiled.stream_words(self.seed, Stream.REFINEMENT)
        plants = compiled.draw(kernel, compiled.PLANT, words, indices, np.array(drawn), lockstep)
        if self.name == "tail":
            # Values are cheap, so gradients are taken on the worst plants alone.
            job = make_job(self.problem, self.execution, self.seed, Stream.REFINEMENT)
            repeated = jax.tree.map(lambda a: np.broadcast_to(a, (drawn, *a.shape)), controller)
            pairs = jax.device_get((plants, repeated))
            costs = collect(self.execution, partial(job.evaluate, pairs), drawn).costs
            worst = np.argsort(np.where(np.isfinite(costs), costs, -np.inf))[-self.batch :]
            plants = jax.tree.map(lambda leaf: leaf[worst], pairs[0])
        return descent.gradients(kernel, controller, plants, np.array(self.batch), lockstep)


def _walk(
    goal: _Objective, start: PyTree, steps: int, seconds: float, learning_rate: float
) -> Iterator[tuple[PyTree, float, bool]]:
    """After each step: the controller, the cost that the step saw, and whether to validate."""
    kernel = goal.problem._kernel
    state = descent.begin(kernel, start)
    controller = descent.controller_at(kernel, start, state.point)
    started, done, skipped = time.perf_counter(), 0.0, 0
    for step in range(steps):
        costs, slopes = goal.gradients(controller, step)
        size = np.asarray(descent.step_size(learning_rate, done))
        state, unusable = descent.descend(kernel, start, state, costs, slopes, size)
        controller = descent.controller_at(kernel, start, state.point)
        skipped += int(unusable)
        earlier, done = (
            done,
            min(1, max((step + 1) / steps, (time.perf_counter() - started) / seconds)),
        )
        checkpoint = int(done * _CHECKPOINTS) > int(earlier * _CHECKPOINTS)
        yield controller, float(np.mean(np.asarray(costs))), checkpoint
        if done == 1:
            break
    if skipped:
        logger.warning(f"Refinement left out {skipped:,} simulations that diverged or failed.")


def with_refined_sampler(
    problem: Traceable, steps: int = 10, learning_rate: float = 0.2
) -> Traceable:
    """The problem with each drawn controller improved by `steps` Adam steps on its nominal cost.

    The draws stay independent and identically distributed, so the theorem covers a run on it.
    """
    steps, learning_rate = (
        whole_number("steps", steps),
        positive_number("learning_rate", learning_rate),
    )
    kernel = descent.RefiningKernel(
        checked_traceable(problem)._kernel, np.array(learning_rate), steps
    )
    refined = copy.copy(problem)
    refined._kernel = kernel
    refined.sample_controller = partial(_sample_controller, kernel)
    refined._description = problem._description | {
        "complete": False,
        "refined_sampler": {"steps": steps, "learning_rate": learning_rate},
    }
    return refined


_sample_controller = eqx.filter_jit(descent.RefiningKernel.sample_controller)
