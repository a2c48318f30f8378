"""A transfer matrix's realisation, without the surplus copies of its integrators.

Each entry has a block of states of its own. Where entries share a pole that does not die out, some
combination of its copies is reached by no input, or seen at no output, and then no Kalman filter
exists. The copies are found from each entry's polynomial, where they are exact. A test on the whole
matrix could not tell them from slow lags.

For a pole `p` of multiplicity `m`, a block with the denominator `(x - p)^m q(x)` and the input `c`
has the modal coordinates `eta[j] = c / (x - p)^j`, for `j = 1..m`. Here `x` is `s`, or `z`.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float, Int
from numpy.polynomial import polynomial

from jaxtune.linalg.structure import Matrix, reciprocal

_ON_BOUNDARY = 1e-9  # how near to the imaginary axis, or the unit circle, a lasting pole is
_SAME_POLE = 1e-6
_ROUNDING = 1e-12
_RANK_TOLERANCE = 1e-11
_SCALING_SWEEPS = 20


class CompanionBlock(NamedTuple):
    """The `states` that hold `x^k c / denominator(x)`, from `k = 0`."""

    states: Int[np.ndarray, " order"]
    denominator: Float[np.ndarray, " order+1"]  # the lowest power first, and the highest is 1


class _Modes(NamedTuple):
    """The copies of one pole: `eta = left @ x`, and `x = right @ eta` where nothing else moves."""

    left: Complex[np.ndarray, "copies n"]
    right: Complex[np.ndarray, "n copies"]
    shift: Float[np.ndarray, "copies copies"]  # multiplies by x - p: from eta[j - 1] to eta[j]


def without_hidden_modes(
    A: Matrix, B: Matrix, C: Matrix, blocks: list[CompanionBlock], continuous: bool
) -> tuple[Matrix, Matrix, Matrix]:
    """The same response. `A` is discrete, and any states outside the `blocks` are delay lines.

    If the denominators are `continuous`, their unit of time is the step.
    """
    unreached, unseen = [np.zeros((0, len(A)))], [np.zeros((len(A), 0))]
    for pole, multiplicities in _lasting_poles(blocks, continuous):
        modes = _modes_of(A, blocks, pole, multiplicities, continuous)
        relations, directions = _hidden(modes, B, C)
        parts = (np.real, np.imag) if pole.imag else (np.real,)
        unreached += [part(relations) for part in parts]
        unseen += [part(directions) for part in parts]
    relations, directions = np.vstack(unreached), np.hstack(unseen)

    if len(relations):  # relations @ x = 0 at all times, which gives some states from the others
        in_blocks = np.isin(np.arange(len(A)), np.concatenate([b.states for b in blocks]))
        kept, substitution = _solved_for_pivots(relations, weights=1.0 * in_blocks)
        A, B, C = _product(A[kept], substitution), B[kept], _product(C, substitution)
        directions = directions[kept]
    if directions.size:  # a motion along these changes no output, so some states can stay at zero
        kept, substitution = _solved_for_pivots(directions.T, weights=_visibility(A, C))
        A, B, C = _product(substitution.T, A[:, kept]), _product(substitution.T, B), C[:, kept]
    return A, B, C


def _lasting_poles(
    blocks: list[CompanionBlock], continuous: bool
) -> list[tuple[complex, list[int]]]:
    """One of each conjugate pair, with its multiplicity in each block."""
    integrator = 0.0 if continuous else 1.0
    integrators, roots = [], []
    for _, denominator in blocks:
        count = 0
        while len(denominator) > 1 and _has_integrator(denominator, continuous):
            denominator, count = polynomial.polydiv(denominator, [-integrator, 1])[0], count + 1
        found = np.roots(denominator[::-1]).astype(complex)
        growth = found.real / np.abs(found) if continuous else np.abs(found) - 1
        integrators.append(count)
        roots.append(found[growth >= -_ON_BOUNDARY])
    poles = [(complex(integrator), integrators)] if any(integrators) else []
    while len(remaining := np.concatenate([np.zeros(0), *roots])):
        same = [np.abs(own - remaining[0]) <= _SAME_POLE * abs(remaining[0]) for own in roots]
        pole = complex(remaining[np.concatenate(same)].mean())
        pole = pole if abs(pole.imag) > _SAME_POLE * abs(pole) else complex(pole.real)
        poles += [(pole, [int(each.sum()) for each in same])] if pole.imag >= 0 else []
        roots = [own[~each] for own, each in zip(roots, same, strict=True)]
    return poles


def _has_integrator(denominator: Float[np.ndarray, " k"], continuous: bool) -> bool:
    if continuous:
        return abs(denominator[0]) <= _ON_BOUNDARY * abs(denominator[1])
    return abs(denominator.sum()) <= 1e-2 * _ROUNDING * np.abs(denominator).sum()


def _modes_of(
    A: Matrix,
    blocks: list[CompanionBlock],
    pole: complex,
    multiplicities: list[int],
    continuous: bool,
) -> _Modes:
    lefts, rights, shifts = [], [], []
    for (states, denominator), multiplicity in zip(blocks, multiplicities, strict=True):
        left, right = np.zeros((2, multiplicity, len(A)), complex)
        for j in range(multiplicity):
            denominator = polynomial.polydiv(denominator, [-pole, 1])[0]
            left[j, states[: len(denominator)]] = denominator
            # The j-th derivative of (1, x, x^2, ...) at the pole, over j factorial.
            right[j, states[j:]] = [
                math.comb(k, j) * pole ** (k - j) for k in range(j, len(states))
            ]
        lefts.append(left)
        rights.append(right.T @ np.linalg.inv(left @ right.T))
        shifts.append(np.eye(multiplicity, k=-1))
    left, shift = np.vstack(lefts), scipy.linalg.block_diag(*shifts)

    # An input that is still in a delay line is part of a mode too: left A = step left.
    step = (
        np.exp(pole) * scipy.linalg.expm(shift) if continuous else pole * np.eye(len(shift)) + shift
    )
    delayed = np.setdiff1d(np.arange(len(A)), np.concatenate([block.states for block in blocks]))
    for state in delayed[::-1]:  # each passes its value on to a later one
        left[:, state] = np.linalg.solve(step, left @ A[:, state])
    return _Modes(left, np.hstack(rights), shift)


def _hidden(modes: _Modes, B: Matrix, C: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of states that no input reaches, and reached ones that no output sees."""
    powers = [np.eye(len(modes.shift))]
    while (power := modes.shift @ powers[-1]).any():
        powers.append(power)
    # Each block has one input, so the columns that are not zero are independent.
    reached = np.hstack([power @ modes.left @ B for power in powers])
    reached = reached[:, reached.any(axis=0)]
    relations = _solved_for_pivots(reached.T, np.ones(len(reached)))[1].T @ modes.left

    # The Hankel matrix of the pole's Laurent coefficients, whose rank is its McMillan degree.
    hankel = np.vstack([C @ modes.right @ power for power in powers]) @ reached
    sizes = np.vstack([np.abs(C) @ np.abs(modes.right) @ power for power in powers]) @ np.abs(
        reached
    )
    rows, columns = np.ones(len(sizes)), np.ones(sizes.shape[1])
    for _ in range(_SCALING_SWEEPS):  # Ruiz's, so that units do not decide the rank
        scaled = rows[:, None] * sizes * columns
        rows, columns = (
            a * np.sqrt(reciprocal(scaled.max(axis))) for a, axis in ((rows, 1), (columns, 0))
        )
    _, values, vectors = np.linalg.svd(np.real_if_close(rows[:, None] * hankel * columns, 2))
    null = vectors[np.sum(values > _RANK_TOLERANCE) :].conj().T
    null = np.where(np.abs(null) > 1e-2 * _ROUNDING, null, 0)
    return relations, modes.right @ reached @ (columns[:, None] * null)


def _solved_for_pivots(
    equations: Complex[np.ndarray, "k n"], weights: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " n-k"], Complex[np.ndarray, "n n-k"]]:
    """The unknowns that stay free, and `S` for which `x = S @ x[free]` solves `equations @ x = 0`.

    This is Gauss-Jordan elimination. Each pivot is its row's largest entry, times `weights`.
    """
    equations, pivots = equations.copy(), []
    for row in range(len(equations)):
        pivots.append(pivot := int(np.argmax(np.abs(equations[row]) * weights)))
        equations[row] /= equations[row, pivot]
        change = np.outer(equations[:, pivot] * (np.arange(len(equations)) != row), equations[row])
        equations = _without_rounding(equations - change, np.abs(change))
    free = np.setdiff1d(np.arange(len(weights)), pivots)
    substitution = np.eye(len(weights), dtype=equations.dtype)[:, free]
    substitution[pivots] = -equations[:, free]
    return free, substitution


def _visibility(A: Matrix, C: Matrix) -> Float[np.ndarray, " n"]:
    """How far a unit of each state moves the outputs, within as many steps as there are states."""
    total = np.abs(C)
    for _ in range(len(A)):
        C = C @ A
        total = np.maximum(total, np.abs(C))
    return total.max(axis=0) + np.finfo(float).tiny ** 0.5


def _product(left: Matrix, right: Matrix) -> Matrix:
    return _without_rounding(left @ right, np.abs(left) @ np.abs(right))


def _without_rounding(values: np.ndarray, sizes: Matrix) -> np.ndarray:
    """What cancels must be exactly zero, or a later test would take it for a weak coupling."""
    return np.where(np.abs(values) > 1e-2 * _ROUNDING * sizes, values, 0)
