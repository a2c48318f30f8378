"""The frequency responses of many plants and controllers, each at frequencies of its own.

Frequencies are in radians a step. The last axis is the frequency, and the one before it the loop,
so that each operation on a small matrix is one on long rows of numbers.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.linalg import lapack

from jaxtune.margins.loops import rows_of
from jaxtune.plants.open_loop import DelayedTerms, OpenLoop, StateSpace

# The logarithm of the radius of the circle that is followed, which has integrators inside it.
LOG_RADIUS = 1e-9
_POLES_IN_A_PRODUCT = 16  # more could underflow
_MOST_MODAL_ORDER = 6
_LEAST_MODAL_VOLUME = 1e-5  # of the unit eigenvectors; below it they may be nearly parallel

Frequencies = Float[np.ndarray, "1_or_loops frequencies"]


class Response(NamedTuple):
    matrix: Complex[np.ndarray, "outputs inputs loops frequencies"]
    # Factors of `det(I - A / z)`, whose zeros are the system's poles.
    denominators: list[Complex[np.ndarray, "loops frequencies"]]


class SchurForm(NamedTuple):
    """A system in coordinates in which `T = A - I` is upper triangular.

    Each frequency then takes a back substitution, and not a factorisation (Laub, 1981).
    """

    T: Complex[np.ndarray, "systems n n"]
    B: Complex[np.ndarray, "systems n inputs"]
    C: Complex[np.ndarray, "systems outputs n"]

    @staticmethod
    def of(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> "SchurForm":
        order = A.shape[1]
        shifted, B, C = A - np.eye(order), B.astype(complex), C.astype(complex)
        T, undone = shifted.astype(complex), np.full(len(A), order > 1)
        if 1 < order <= _MOST_MODAL_ORDER:
            # A diagonal form is triangular too, and NumPy finds a batch of them much faster.
            poles, axes = np.linalg.eig(shifted)
            undone = np.abs(np.linalg.det(axes)) < _LEAST_MODAL_VOLUME
            axes[undone] = np.eye(order)
            T[~undone] = poles[~undone, :, None] * np.eye(order)
            B, C = np.linalg.solve(axes, B), C @ axes
        if len(rows := np.flatnonzero(undone)):
            scales, axes = (
                np.empty((len(rows), order)),
                np.empty((len(rows), order, order), complex),
            )
            # SciPy's wrappers would take longer than LAPACK does on matrices this small.
            for place, row in enumerate(rows):
                balanced, _, _, scales[place], _ = lapack.zgebal(T[row], scale=1)
                T[row], _, _, axes[place], *_ = lapack.zgees(bool, balanced)
            B[rows] = axes.conj().mT @ (B[rows] / scales[:, :, None])
            C[rows] = (C[rows] * scales[:, None]) @ axes
        return SchurForm(T, B, C)

    @property
    def order(self) -> int:
        return self.T.shape[1]

    def take(self, chosen: Int[np.ndarray, " some"]) -> "SchurForm":
        return rows_of(self, chosen)

    def at(self, frequencies: Frequencies) -> Response:
        """`C x`, where `((z - 1) I - T) x = B` is solved from the last row to the first."""
        (systems, order, inputs), count = self.B.shape, frequencies.shape[1]
        z_less_one = np.expm1(LOG_RADIUS + 1j * frequencies)
        distances = z_less_one - np.diagonal(self.T, axis1=1, axis2=2).T[:, :, None]
        if order == 1:  # as most terms with dead time are
            residues = (self.C * self.B).transpose(1, 2, 0)[:, :, :, None]
            over_z = np.reciprocal(1 + z_less_one)
            return Response(residues * np.reciprocal(distances[0]), [distances[0] * over_z])
        x = np.empty((systems, order, inputs, count), complex)
        flat = x.reshape(systems, order, inputs * count)
        for row in reversed(range(order)):
            known = self.T[:, row, None, row + 1 :] @ flat[:, row + 1 :]
            known = known.reshape(systems, inputs, count) + self.B[:, row, :, None]
            np.multiply(known, np.reciprocal(distances[row])[:, None], out=x[:, row])
        matrix = (self.C @ flat).reshape(systems, -1, inputs, count).transpose(1, 2, 0, 3)
        distances *= np.reciprocal(1 + z_less_one)
        starts = range(0, order, _POLES_IN_A_PRODUCT)
        return Response(matrix, [distances[i:][:_POLES_IN_A_PRODUCT].prod(axis=0) for i in starts])


class DelayedSchurForms(NamedTuple):
    """`DelayedTerms`, with each term of each loop as a system whose inputs are early and late."""

    terms: SchurForm
    direct: Float[np.ndarray, "loops terms"]
    delay: Float[np.ndarray, "loops terms"]
    inputs: Float[np.ndarray, "terms m"]
    outputs: Float[np.ndarray, "terms p"]
    fractions: Float[np.ndarray, "loops terms blocks"]

    @staticmethod
    def of(plants: DelayedTerms) -> "DelayedSchurForms":
        order = plants.C.shape[-1]
        terms = SchurForm.of(
            np.reshape(plants.A, (-1, order, order)),
            np.stack([plants.early, plants.late], axis=-1).reshape(-1, order, 2),
            np.reshape(plants.C, (-1, 1, order)),
        )
        direct, delay, inputs, outputs, fractions = map(np.asarray, plants[4:])
        return DelayedSchurForms(terms, direct, delay, inputs[0], outputs[0], fractions)

    def take(self, chosen: Int[np.ndarray, " some"]) -> "DelayedSchurForms":
        rows = np.arange(self.delay.size).reshape(self.delay.shape)[chosen].ravel()
        return self._replace(
            terms=self.terms.take(rows),
            direct=self.direct[chosen],
            delay=self.delay[chosen],
            fractions=self.fractions[chosen],
        )

    def at(self, frequencies: Frequencies) -> Response:
        (loops, terms), count = self.delay.shape, frequencies.shape[1]
        shared = len(frequencies) == 1
        lags = self.terms.at(frequencies if shared else np.repeat(frequencies, terms, axis=0))
        early, late = lags.matrix.reshape(2, loops, terms, count)
        log_z = (LOG_RADIUS + 1j * frequencies)[:, None]
        each = early + late * np.exp(-log_z)
        if self.direct.any():
            is_fractional = (self.delay % 1 != 0)[:, :, None]
            each += self.direct[:, :, None] * np.where(is_fractional, np.exp(-log_z), 1)
        for fraction in np.moveaxis(self.fractions, 2, 0):
            if fraction.any():
                each *= 1 + fraction[:, :, None] * np.expm1(-log_z)
        if shared:  # then few of the exponentials differ
            delays, places = np.unique(np.floor(self.delay), return_inverse=True)
            each *= np.exp(-delays[:, None] * log_z[0])[places.reshape(loops, terms)]
        else:
            each *= np.exp(-np.floor(self.delay)[:, :, None] * log_z)
        matrix = np.zeros((self.outputs.shape[1], self.inputs.shape[1], loops, count), complex)
        for term, output in np.argwhere(self.outputs):
            matrix[output, self.inputs[term].argmax()] += each[:, term]
        together = max(1, _POLES_IN_A_PRODUCT // self.terms.order)
        denominators = [
            factor.reshape(loops, terms, count)[:, first : first + together].prod(axis=1)
            for factor in lags.denominators
            for first in range(0, terms, together)
        ]
        return Response(matrix, denominators)


def schur_forms(plants: OpenLoop) -> SchurForm | DelayedSchurForms:
    if isinstance(plants, StateSpace):
        return SchurForm.of(*map(np.asarray, plants))
    return DelayedSchurForms.of(plants)
