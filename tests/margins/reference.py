"""Margins by the textbook: SciPy's realisations, the closed loop's eigenvalues, a dense grid."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Reference(NamedTuple):
    radius: float
    sensitivity: np.ndarray  # at each input, and then each measurement
    disk_peak: np.ndarray
    noise: np.ndarray  # the H2 norm into each input


def closed_loop(plant, controller):
    """From signals added at the inputs and the measurements, to those signals after the sum."""
    (A, B, C), (Ak, Bk, Ck, Dk) = plant, controller
    (inputs, outputs), states = Dk.shape, len(Ak)
    return (
        np.block([[A + B @ Dk @ C, B @ Ck], [Bk @ C, Ak]]),
        np.block([[B, B @ Dk], [np.zeros((states, inputs)), Bk]]),
        np.block([[Dk @ C, Ck], [C, np.zeros((outputs, states))]]),
    )


def reference(plant, controller):
    A, B, C = closed_loop(plant, controller)
    poles, inputs = np.linalg.eigvals(A), len(controller[3])
    radius = np.abs(poles).max()
    if radius >= 1:
        return Reference(radius, None, None, None)
    around_poles = [abs(np.angle(p)) + (1 - abs(p)) * np.linspace(-4, 4, 161) for p in poles]
    grid = np.concatenate([np.linspace(0, np.pi, 1500), np.geomspace(1e-6, 1, 600), *around_poles])
    z = np.exp(1j * grid)[:, None, None]
    S = 1 + np.einsum("ij,fji->fi", C, np.linalg.solve(z * np.eye(len(A)) - A, B + 0 * z))
    noise, read = B[:, inputs:], C[:inputs]
    gramian = scipy.linalg.solve_discrete_lyapunov(A, noise @ noise.T, method="direct")
    variances = np.diag(read @ gramian @ read.T + controller[3] @ controller[3].T)
    return Reference(radius, np.abs(S).max(0), np.abs(S - 0.5).max(0), np.sqrt(variances))


def lqg(A, B, C, effort, noise):
    """An observer-based controller, as `(Ak, Bk, Ck, Dk)` from the measurements to the inputs."""
    (n, m), p = B.shape, len(C)
    X = scipy.linalg.solve_discrete_are(A, B, C.T @ C + 1e-3 * np.eye(n), effort * np.eye(m))
    Y = scipy.linalg.solve_discrete_are(A.T, C.T, B @ B.T + 1e-9 * np.eye(n), noise * np.eye(p))
    F = np.linalg.solve(effort * np.eye(m) + B.T @ X @ B, B.T @ X @ A)
    L = Y @ C.T @ np.linalg.inv(C @ Y @ C.T + noise * np.eye(p))
    corrected = np.eye(n) - L @ C
    return (A - B @ F) @ corrected, (A - B @ F) @ L, -F @ corrected, -F @ L


def with_delay_lines(terms):
    """Each term of a `DelayedTerms` on a line of its own, which is far from minimal."""
    As, Bs, Cs = [], [], []
    for A, early, late, C, direct, delay, inputs, outputs in zip(*terms[:-1], strict=True):
        order, length = len(A), int(np.ceil(delay))
        # The columns are the term's states, the present input, and then the earlier ones.
        rows = np.zeros((order + length, order + length + 1))
        rows[:order, :order] = A
        rows[:order, order + int(delay)] += early
        rows[:order, order + length] += late
        rows[order:, order:-1] = np.eye(length)
        read = np.append(C, np.zeros(length))
        read[-1] += direct
        As.append(np.delete(rows, order, axis=1))
        Bs.append(np.outer(rows[:, order], inputs))
        Cs.append(np.outer(outputs, read))
    return scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)
