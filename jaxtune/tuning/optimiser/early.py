"""Testing candidates as they come, and stopping at the first that is certified."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtune.engine.samples import NO_SAMPLES, Samples, Stream, joined
from jaxtune.problem import Space
from jaxtune.results.certificate import Candidate
from jaxtune.stats.sequential import log_evidence, log_evidence_needed
from jaxtune.tuning.optimiser import strategy
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator

_FIRST_DRAWS = 32
_SCREENS = (range(1), range(1, 6))
_FIRST_BATCH = 8
_LEAST_SEARCH = 400


class Tested(NamedTuple):
    candidate: Candidate
    samples: Samples
    certified: bool
    drawn_from: tuple[int, int] = (Stream.SELECTION.value, 0)


class SequentialGoal(NamedTuple):
    threshold: float
    risk: float
    confidence: float


def first_certified(
    evaluator: BudgetedEvaluator, space: Space, baseline: Candidate | None, goal: SequentialGoal
) -> Tested:
    """Or, when the budget ends, the candidate that came nearest."""
    nearest, closeness = None, (-1, -math.inf)
    for candidate in _candidates(evaluator, space, baseline, goal):
        screen = _screened(evaluator, candidate, goal.threshold)
        found = Tested(candidate, screen, False)
        if np.all(screen.costs <= goal.threshold) and evaluator.left > 0:
            found = _tested(evaluator, candidate, goal)
        if found.certified:
            return found
        costs = found.samples.costs
        new = int(np.sum(costs <= goal.threshold)), -costs.max(initial=-math.inf)
        if len(costs) and new > closeness:
            nearest, closeness = found, new
        if evaluator.left <= 0:
            break
    assert nearest is not None
    return nearest


def _candidates(
    evaluator: BudgetedEvaluator, space: Space, baseline: Candidate | None, goal: SequentialGoal
) -> Iterator[Candidate]:
    """Each round spends on new ones about as much as has been spent in all."""
    yield from [] if baseline is None else [baseline]
    waiting: list[tuple[float, Candidate]] = []
    while evaluator.left > 0:
        effort, whole = max(_FIRST_DRAWS, evaluator.used // 2), evaluator.budget
        if waiting and (space.parametrised or space.bounds) and evaluator.left > 2 * _LEAST_SEARCH:
            evaluator.budget = evaluator.used + min(
                max(_LEAST_SEARCH, 2 * evaluator.used), evaluator.left // 2
            )
            baseline = strategy.search(evaluator, space, baseline, goal.risk / 4)[0].candidate
            evaluator.budget = whole
            yield baseline
            continue
        new = evaluator.draws(max(1, min(effort, evaluator.left // 2)))
        waiting += zip(evaluator.nominal_costs([each.controller for each in new]), new, strict=True)
        waiting.sort(key=lambda pair: pair[0])
        before = evaluator.used
        while waiting and evaluator.used - before < effort / 4:
            yield waiting.pop(0)[1]


def _screened(evaluator: BudgetedEvaluator, candidate: Candidate, threshold: float) -> Samples:
    """On a few common plants, so that a hopeless candidate uses up none of the confidence."""
    samples = NO_SAMPLES
    for plants in _SCREENS:
        if evaluator.left > 0 and np.all(samples.costs <= threshold):
            new = evaluator.test(candidate.controller, plants[: evaluator.left], Stream.SELECTION)
            samples = joined([samples, new])
    return samples


def _tested(evaluator: BudgetedEvaluator, candidate: Candidate, goal: SequentialGoal) -> Tested:
    """On plants that no test has seen, until the evidence is in or is lost."""
    attempt, first = evaluator.begin_test(candidate.controller)
    needed, samples, evidence = log_evidence_needed(attempt, goal.confidence), NO_SAMPLES, 0.0
    while 0 <= evidence < needed and evaluator.left > 0:
        enough = math.ceil((needed - evidence) / -math.log1p(-goal.risk))
        size = min(max(_FIRST_BATCH, samples.size), enough, evaluator.left)
        plants = first + samples.size + np.arange(size)
        samples = joined([samples, evaluator.test(candidate.controller, plants, Stream.SEQUENTIAL)])
        evidence = log_evidence(samples.costs <= goal.threshold, goal.risk)[-1]
    return Tested(candidate, samples, bool(evidence >= needed), (Stream.SEQUENTIAL.value, first))
