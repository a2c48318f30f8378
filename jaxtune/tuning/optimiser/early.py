"""Testing candidates as they come, and stopping at the first that is certified."""

import math
from typing import NamedTuple

import numpy as np

from jaxtune.base.streams import Stream
from jaxtune.engine.samples import NO_SAMPLES, Samples, joined
from jaxtune.problem.base import Space
from jaxtune.results.certificate import Candidate, count_passes
from jaxtune.stats.sequential import log_evidence, log_evidence_needed, next_batch
from jaxtune.tuning.optimiser.evaluator import BudgetedEvaluator
from jaxtune.tuning.optimiser.priorities import Priorities
from jaxtune.tuning.optimiser.proposals import Proposals
from jaxtune.tuning.optimiser.safeguards import Safeguards

_SCREENS = (2, 6, 8)  # fresh plants, in batches


class Tested(NamedTuple):
    candidate: Candidate
    samples: Samples
    certified: bool
    drawn_from: tuple[int, int]  # the stream, and its first plant


class SequentialGoal(NamedTuple):
    threshold: float
    risk: float
    confidence: float


def first_certified(
    evaluator: BudgetedEvaluator,
    space: Space,
    baseline: Candidate | None,
    goal: SequentialGoal,
    safeguards: Safeguards | None = None,
) -> Tested:
    """Or, when the budget ends, the candidate that came nearest."""
    nearest, closeness, screened = None, (-1, -math.inf), 0
    proposals = Proposals(evaluator, space, Priorities(goal.risk, goal.threshold), safeguards)
    for candidate in proposals.candidates(baseline):
        found = _screened(evaluator, candidate, goal.threshold, screened)
        screened += found.samples.size
        if np.all(found.samples.stable_costs <= goal.threshold) and evaluator.left > 0:
            found = _tested(evaluator, candidate, goal)
        if found.certified:
            return found
        costs, (stream, first) = found.samples.stable_costs, found.drawn_from
        if np.any(costs > goal.threshold):
            proposals.note_failure(Stream(stream), first + int(costs.argmax()))
        new = count_passes(costs, goal.threshold), -costs.max(initial=-math.inf)
        if len(costs) and (nearest is None or new > closeness):
            nearest, closeness = found, new
        if evaluator.left <= 0:
            break
    assert nearest is not None
    return nearest


def _screened(
    evaluator: BudgetedEvaluator, candidate: Candidate, threshold: float, first: int
) -> Tested:
    """On a few plants, so that a hopeless candidate uses up none of the confidence."""
    samples = NO_SAMPLES
    for size in _SCREENS:
        if evaluator.left > 0 and np.all(samples.stable_costs <= threshold):
            plants = first + samples.size + np.arange(min(size, evaluator.left))
            samples = joined(
                [samples, evaluator.test(candidate.controller, plants, Stream.SELECTION)]
            )
    return Tested(candidate, samples, False, (Stream.SELECTION.value, first))


def _tested(evaluator: BudgetedEvaluator, candidate: Candidate, goal: SequentialGoal) -> Tested:
    """On plants that no test has seen, until the evidence is in or is lost."""
    attempt, first = evaluator.begin_test(candidate.controller)
    needed, samples, evidence = log_evidence_needed(attempt, goal.confidence), NO_SAMPLES, 0.0
    while 0 <= evidence < needed and evaluator.left > 0:
        size = min(next_batch(samples.size, needed - evidence, goal.risk), evaluator.left)
        plants = first + samples.size + np.arange(size)
        samples = joined([samples, evaluator.test(candidate.controller, plants, Stream.SEQUENTIAL)])
        evidence = log_evidence(samples.stable_costs <= goal.threshold, goal.risk)[-1]
    return Tested(candidate, samples, bool(evidence >= needed), (Stream.SEQUENTIAL.value, first))
