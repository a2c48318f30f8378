"""What a model's inputs can reach. On the transposed model, that is what its outputs can see."""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float


def unreached_pole(
    A: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n m"], tolerance: float = 1e-12
) -> complex | None:
    """A pole on or outside the unit circle that no input reaches, by the Hautus test."""
    # On a balanced copy, so that units do not matter.
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = B / scale[:, None]
    B = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    poles = np.linalg.eigvals(A)
    # Rounding scatters a repeated pole, so those near 1 are also tried there.
    at_one = [1.0] * bool(np.any(np.abs(poles - 1) < 1e-4))
    for pole in (*at_one, *poles[np.abs(poles) > 1 - 1e-10]):
        pencil = np.hstack([A - pole * np.eye(len(A)), B])
        rounding = 1e-13 * np.hstack([np.abs(A) + abs(pole) * np.eye(len(A)), np.abs(B)])
        pencil = np.where(np.abs(pencil) > rounding, pencil, 0)
        pencil /= np.maximum(np.linalg.norm(pencil, axis=1, keepdims=True), 1e-300)
        if np.linalg.svd(pencil, compute_uv=False)[-1] < tolerance:
            return pole
    return None


def connected(A: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n m"]) -> Bool[np.ndarray, " n"]:
    """The states to which a chain of non-zero entries leads from an input."""
    reached = np.asarray(B.any(axis=1))
    for _ in range(len(A)):
        reached = reached | A[:, reached].any(axis=1)
    return reached


def without_hidden_integrators(
    A: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n m"], C: Float[np.ndarray, "p n"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same response, without the marginal states that no input reaches or no output sees."""
    for _ in range(2):
        while len(A) and (pole := unreached_pole(A, B, 1e-9)) is not None:
            left = np.linalg.svd(np.hstack([A - pole * np.eye(len(A)), B]))[0][:, -1]
            kept = scipy.linalg.null_space(np.array([left.real, left.imag]), rcond=1e-6)
            A, B, C = kept.T @ A @ kept, kept.T @ B, C @ kept
        A, B, C = A.T, C.T, B.T
    return A, B, C
