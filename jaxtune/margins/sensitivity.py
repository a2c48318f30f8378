"""What a closed loop does at given frequencies: its sensitivities, and its response to noise.

With `S = inv(I - K P)`, the sensitivity at the inputs:

    the sensitivity at the measurements   I + P S K
    from the noise to the inputs          S K
    chi(z) = prod(1 - pole / z)           det(I - Ap / z) det(I - Ak / z) det(I - K P)

`FromOpenLoop` computes just that, so plants share `K` and a delay costs nothing. But near
integrators `K P` can drown the identity. `FromClosedLoop` takes the closed loop's matrices instead.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxtune.margins.frequency_response import (
    DelayedSchurForms,
    Frequencies,
    SchurForm,
    schur_forms,
)
from jaxtune.margins.loops import Channels, Loops, rows_of
from jaxtune.margins.poles import closed_loop_matrices

_LARGEST_CANCELLING_TERM = 1e12  # beside 1, so that rounding stays below 1e-4

Matrices = Complex[np.ndarray, "rows columns loops frequencies"]


class Readings(NamedTuple):
    log_chi: Complex[np.ndarray, "loops frequencies"]  # NaN where rounding may have spoilt them
    # For each channel: `|S|^2`, `|S - 1/2|^2`, and the noise's squared gain into it or from it.
    squares: Float[np.ndarray, "0_or_3 channels loops frequencies"]


class FromOpenLoop(NamedTuple):
    plants: SchurForm | DelayedSchurForms
    controllers: SchurForm
    feedthrough: Float[np.ndarray, "controllers m measurements"]
    controller_of: Int[np.ndarray, " loops"]
    channels: Channels | None  # None where only stability is wanted

    @staticmethod
    def of(loops: Loops, channels: Channels | None) -> "FromOpenLoop":
        A, B, C, D = map(np.asarray, loops.controllers)
        plants, controllers = schur_forms(loops.plants), SchurForm.of(A, B, C)
        return FromOpenLoop(plants, controllers, D, loops.controller_of, channels)

    def take(self, chosen: Int[np.ndarray, " some"]) -> "FromOpenLoop":
        return self._replace(
            plants=self.plants.take(chosen), controller_of=self.controller_of[chosen]
        )

    def at(self, frequencies: Frequencies) -> Readings:
        P, (denominator, *more_denominators) = self.plants.at(frequencies)
        K, log_denominator = self._controllers_at(frequencies)
        S, determinant = _inverse(np.eye(len(K))[:, :, None, None] - _product(K, P))
        log_chi = _log_of_product([determinant * denominator, *more_denominators]) + log_denominator
        loop_gain = np.abs(K * P.swapaxes(0, 1)).sum(axis=(0, 1))
        log_chi[loop_gain > _LARGEST_CANCELLING_TERM ** (1 / min(len(K), 3))] = np.nan
        if self.channels is None:
            return Readings(log_chi, np.empty((0, 0, *log_chi.shape)))
        from_noise, diagonal = _product(S, K), _diagonal(S)
        if self.channels.at_measurements:
            at_measurements = 1 + np.sum(P * from_noise.swapaxes(0, 1), axis=1)
            diagonal = np.concatenate([diagonal, at_measurements])
        return Readings(log_chi, _squares(diagonal, from_noise, self.channels))

    def sensitivity_at(self, frequencies: Frequencies) -> Matrices:
        """From every channel to every other: `[[S, S K], [P S, I + P S K]]`."""
        P, K = self.plants.at(frequencies).matrix, self._controllers_at(frequencies)[0]
        S = _inverse(np.eye(len(K))[:, :, None, None] - _product(K, P))[0]
        at_inputs = np.concatenate([S, _product(S, K)], axis=1)
        at_measurements = _product(P, at_inputs)
        _diagonal(at_measurements[:, len(K) :])[...] += 1
        return np.concatenate([at_inputs, at_measurements])

    def _controllers_at(self, frequencies: Frequencies) -> tuple[Matrices, np.ndarray]:
        """`K`, and the logarithm of `det(I - Ak / z)`."""
        D, owners = self.feedthrough.transpose(1, 2, 0)[:, :, :, None], self.controller_of
        if not self.controllers.order:
            return D[:, :, owners], np.zeros(1)
        if len(frequencies) == 1:
            matrix, denominators = self.controllers.at(frequencies)
            return (D + matrix)[:, :, owners], _log_of_product(denominators)[owners]
        if len(self.feedthrough) > 1:
            matrix, denominators = self.controllers.take(owners).at(frequencies)
            return D[:, :, owners] + matrix, _log_of_product(denominators)
        # Cells are split in halves, so the loops of one controller share most of their points.
        distinct, places = np.unique(frequencies, return_inverse=True)
        matrix, denominators = self.controllers.at(distinct[None])
        places = places.reshape(frequencies.shape)
        return (D + matrix)[:, :, 0, places], _log_of_product(denominators)[0, places]


class FromClosedLoop(NamedTuple):
    """Signals are added at the channels, and read just before those places.

    Under state feedback the channels are the inputs alone, and `K` is the constant `feedthrough`.
    """

    closed: SchurForm
    feedthrough: Float[np.ndarray, "loops m measurements"]
    channels: Channels

    @staticmethod
    def of(loops: Loops, channels: Channels) -> "FromClosedLoop":
        B, C = np.asarray(loops.plants[1]), np.asarray(loops.plants[2])
        _, Bk, Ck, Dk = map(np.asarray, rows_of(loops.controllers, loops.controller_of))
        added, read = np.pad(B, ((0, 0), (0, Bk.shape[1]), (0, 0))), np.block([Dk @ C, Ck])
        if channels.at_measurements or Bk.size:
            added = np.block([added, np.block([[B @ Dk], [Bk]])])
            read = np.block([[read], [np.pad(C, ((0, 0), (0, 0), (0, Bk.shape[1])))]])
        return FromClosedLoop(SchurForm.of(closed_loop_matrices(loops), added, read), Dk, channels)

    def take(self, chosen: Int[np.ndarray, " some"]) -> "FromClosedLoop":
        return FromClosedLoop(self.closed.take(chosen), self.feedthrough[chosen], self.channels)

    def at(self, frequencies: Frequencies) -> Readings:
        G, denominators = self.closed.at(frequencies)
        D, inputs = self.feedthrough.transpose(1, 2, 0)[:, :, :, None], self.feedthrough.shape[1]
        _diagonal(G)[...] += 1
        from_noise = D + G[:inputs, inputs:] if len(G) > inputs else _product(G, D)
        squares = _squares(_diagonal(G)[: self.channels.size], from_noise, self.channels)
        return Readings(_log_of_product(denominators), squares)

    def sensitivity_at(self, frequencies: Frequencies) -> Matrices:
        size, inputs = self.channels.size, self.feedthrough.shape[1]
        S = self.closed.at(frequencies).matrix[:size, :size]
        _diagonal(S)[...] += 1
        if size > inputs:
            S[:inputs, inputs:] += self.feedthrough.transpose(1, 2, 0)[:, :, :, None]
        return S


Responses = FromOpenLoop | FromClosedLoop


def _squares(diagonal: np.ndarray, from_noise: Matrices, channels: Channels) -> np.ndarray:
    powers = from_noise.real**2 + from_noise.imag**2
    powers *= ((channels.y_scale / channels.u_scale[:, None]) ** 2)[:, :, None, None]
    noise = [powers.sum(axis=1), *[powers.sum(axis=0)] * channels.at_measurements]
    size = diagonal.real**2 + diagonal.imag**2
    return np.stack([size, size - diagonal.real + 0.25, np.concatenate(noise)])


def _diagonal(matrices: Matrices) -> Complex[np.ndarray, "rows loops frequencies"]:
    """A view, which can be written to."""
    return np.einsum("ii...->i...", matrices)


def _product(left: Matrices, right: np.ndarray) -> Matrices:
    total = left[:, 0, None] * right[0]
    for index in range(1, len(right)):
        total += left[:, index, None] * right[index]
    return total


def _inverse(M: Matrices) -> tuple[Matrices, Complex[np.ndarray, "loops frequencies"]]:
    """With the determinant. For the smallest, LAPACK's overhead would be most of the time."""
    if len(M) == 1:
        return np.reciprocal(M), M[0, 0]
    if len(M) == 2:
        determinant = M[0, 0] * M[1, 1] - M[0, 1] * M[1, 0]
        adjugate = np.array([[M[1, 1], -M[0, 1]], [-M[1, 0], M[0, 0]]])
        return adjugate * np.reciprocal(determinant), determinant
    if len(M) == 3:
        adjugate = np.empty_like(M)
        for row, column in np.ndindex(3, 3):
            (a, b), (c, d) = (((each + 1) % 3, (each + 2) % 3) for each in (row, column))
            adjugate[column, row] = M[a, c] * M[b, d] - M[a, d] * M[b, c]
        determinant = np.sum(M[0] * adjugate[:, 0], axis=0)
        return adjugate * np.reciprocal(determinant), determinant
    stacked = M.transpose(2, 3, 0, 1)
    determinant = np.linalg.det(stacked)
    stacked[determinant == 0] = np.eye(len(M))  # its logarithm marks it as spoilt
    return np.linalg.inv(stacked).transpose(2, 3, 0, 1), determinant


def _log_of_product(factors: list[np.ndarray]) -> np.ndarray:
    """Several times as fast as NumPy's complex logarithm."""
    logs = [np.log(np.abs(factor)) + 1j * np.angle(factor) for factor in factors]
    return sum(logs[1:], logs[0])
