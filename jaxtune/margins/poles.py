"""The poles of linear loops, from their closed-loop matrices."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxtune.linalg.stability import are_within_circle
from jaxtune.margins.loops import Loops, rows_of
from jaxtune.plants.open_loop import StateSpace

_MOST_SQUARINGS = 14


def closed_loop_matrices(loops: Loops) -> Float[np.ndarray, "loops n+s n+s"]:
    """With `u = Ck s + Dk y` and `s+ = Ak s + Bk y`:

    [[A + B Dk C,  B Ck],
     [Bk C,        Ak  ]]
    """
    assert isinstance(loops.plants, StateSpace)
    (A, B, C), (Ak, Bk, Ck, Dk) = loops.plants, rows_of(loops.controllers, loops.controller_of)
    return np.block([[A + B @ (Dk @ C), B @ Ck], [Bk @ C, Ak]])


def dominant_poles(matrices: Float[np.ndarray, "loops n n"]) -> Complex[np.ndarray, " loops"]:
    """The pole of each loop that has the largest modulus."""
    # Fast sampling crowds the poles near 1, where those of `A - I` are the more accurate.
    poles = 1 + np.linalg.eigvals(matrices - np.eye(matrices.shape[1]))
    return poles[np.arange(len(poles)), np.abs(poles).argmax(axis=1)]


def are_stable(
    matrices: Float[np.ndarray, "loops n n"], rounding: float
) -> Bool[np.ndarray, " loops"]:
    """If any power of `A` has a norm below 1, so has every pole's modulus.

    Squaring finds such a power in a tenth of the time of the eigenvalues, which decide the rest.
    """
    undecided, powers = np.arange(len(matrices)), matrices
    for _ in range(_MOST_SQUARINGS // 2):
        for _ in range(2):
            powers = powers @ powers
        is_large = ~(np.einsum("lij,lij->l", powers, powers) < 1)
        undecided, powers = undecided[is_large], powers[is_large]
    stable = np.ones(len(matrices), bool)
    rest = matrices[undecided]
    stable[undecided] = are_within_circle(rest, np.abs(dominant_poles(rest)), rounding)
    return stable
