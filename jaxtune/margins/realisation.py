"""Loops with dead time, written in state space for what needs their poles."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import scipy.linalg
from jaxtyping import Int

from jaxtune.linalg.structure import Matrix, balancing_scales
from jaxtune.margins.loops import Loops, rows_of
from jaxtune.plants.open_loop import DelayedTerms, StateSpace

_RANK_TOLERANCE = 1e-10
_NEAR_ONE = 1e-7  # rounding scatters a double pole about this far


def in_state_space(
    loops: Loops, chosen: Int[np.ndarray, " n"]
) -> Iterator[tuple[Int[np.ndarray, " some"], Loops]]:
    """The `chosen` loops in groups of one order, as the delays decide that."""
    if isinstance(loops.plants, StateSpace):
        yield from [(chosen, loops.take(chosen))] if len(chosen) else []
        return
    plants = [_realised(rows_of(loops.plants, index)) for index in chosen]
    orders = np.array([len(A) for A, _, _ in plants])
    for order in np.unique(orders):
        group = np.flatnonzero(orders == order)
        stacked = StateSpace(*map(np.stack, zip(*(plants[i] for i in group), strict=True)))
        yield chosen[group], loops.take(chosen[group])._replace(plants=stacked)


def _realised(plant: DelayedTerms) -> tuple[Matrix, Matrix, Matrix]:
    """The states are those of the terms, and then the inputs of one step ago, two, and so on."""
    (terms, order), inputs = plant.C.shape, plant.inputs.shape[1]
    mixes = [
        reduce(np.convolve, ([1 - f, f] for f in own if f), np.ones(1)) for own in plant.fractions
    ]
    lags = np.ceil(plant.delay) + [len(each) - 1 for each in mixes]
    channel, longest = plant.inputs.argmax(axis=1), int(lags.max())
    own, states = terms * order, terms * order + longest * inputs
    # The columns are the states, and then the present inputs.
    step, read = np.zeros((states, states + inputs)), np.zeros((terms, states + inputs))

    def column(term: int, lag: float) -> int:
        return (states if lag == 0 else own + (int(lag) - 1) * inputs) + int(channel[term])

    for term, delay in enumerate(plant.delay):
        rows = slice(term * order, (term + 1) * order)
        step[rows, rows], read[term, rows] = plant.A[term], plant.C[term]
        for more, share in enumerate(mixes[term]):
            step[rows, column(term, np.floor(delay) + more)] += share * plant.early[term]
            step[rows, column(term, np.ceil(delay) + more)] += share * plant.late[term]
            read[term, column(term, np.ceil(delay) + more)] += share * plant.direct[term]
    if longest:
        step[own:, states:] = np.eye(longest * inputs, inputs)
        step[own:, own:states] = np.eye(longest * inputs, k=-inputs)
    A, B, C = step[:, :states], step[:, states:], np.transpose(plant.outputs) @ read[:, :states]
    has_integrator = np.abs(np.linalg.eigvals(plant.A - np.eye(order))).min(axis=1) < _NEAR_ONE
    return _without_shared_integrators(A, B, C) if has_integrator.sum() > 1 else (A, B, C)


def _without_shared_integrators(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Terms that share an integrator each have a copy of it, which is no pole of the plant."""
    scales = balancing_scales(A)
    A, B, C = _reached_part(A * scales / scales[:, None], B / scales[:, None], C * scales)
    At, Ct, Bt = _reached_part(A.T, C.T, B.T)
    return At.T, Bt.T, Ct.T


def _reached_part(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """By Hautus's test, `w x` stays at zero if `w [A - I, B] = 0`. Such directions are removed."""
    while True:
        unit_B = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
        kept = scipy.linalg.orth(np.hstack([A - np.eye(len(A)), unit_B]), _RANK_TOLERANCE)
        if kept.shape[1] in (0, len(A)):
            return A, B, C
        A, B, C = kept.T @ A @ kept, kept.T @ B, C @ kept
