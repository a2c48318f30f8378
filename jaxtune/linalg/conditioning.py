"""Coordinates in which a Kalman filter's Riccati equation is well conditioned.

A fast-sampled lag in companion form has nearly equal states. Its covariance is then nearly
singular, and is lost in the rounding of any method that forms it. Its square root is not. So a
square-root filter runs once, when the problem is built, and the compiled solver then works in the
coordinates in which that filter's covariance is the identity.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.linalg.structure import Matrix, reciprocal

_MOST_STEPS = 3000
_MOST_OPERATIONS = 3e9
_SETTLED = 1e-5  # the change of each state's spread in a step, as a share of it
_HARMLESS_GROWTH = 30
_SQUARINGS = 12
_LEAST_SPREAD = 1e-7  # along an axis that the noise does not reach, beside the others


class Basis(NamedTuple):
    """`x = axes @ v`."""

    axes: Float[np.ndarray, "n n"]
    inverse: Float[np.ndarray, "n n"]


def covariance_basis(A: Matrix, C: Matrix, G: Matrix) -> Basis | None:
    """For `x+ = A x + G w` and `y = C x + v`, with unit noise. None if `x` itself will do."""
    root, gain, settled = _square_root_filter(A, C, G)
    scales = reciprocal(np.linalg.norm(root, axis=1))
    # The signs of trouble are a covariance that does not settle, and an estimation error that
    # grows by far before it decays.
    power, harmless = scales[:, None] * (A - gain @ C) / scales, settled
    for _ in range(_SQUARINGS):
        harmless = harmless and np.abs(power).max() <= _HARMLESS_GROWTH
        power = power @ power if harmless else power
    if harmless:
        return None
    axes, lengths, _ = np.linalg.svd(scales[:, None] * root)
    lengths = np.pad(lengths, (0, len(A) - len(lengths))).clip(_LEAST_SPREAD)
    return Basis(axes * lengths / scales[:, None], axes.T * scales / lengths[:, None])


def _square_root_filter(A: Matrix, C: Matrix, G: Matrix) -> tuple[Matrix, Matrix, bool]:
    """`S` with `P = S S'`, the predictor's gain `K`, and whether they settled.

    Each step makes an array triangular:

    [ I  C S  0 ]      [ R    0  ]
    [ 0  A S  G ]  ->  [ K R  S+ ]
    """
    outputs, root, spread = len(C), G, np.zeros(len(A))
    unit, noise = np.eye(outputs + len(A), outputs), np.vstack([np.zeros((outputs, G.shape[1])), G])
    both = np.vstack([C, A])
    for _ in range(int(np.clip(_MOST_OPERATIONS / len(both) ** 3, 10, _MOST_STEPS))):
        lower = np.transpose(np.linalg.qr(np.hstack([unit, both @ root, noise]).T, mode="r"))
        root, before = lower[outputs:, outputs:], spread
        spread = np.linalg.norm(root, axis=1)
        if settled := bool(np.all(np.abs(spread - before) <= _SETTLED * spread)):
            break
    return (
        root,
        np.linalg.solve(lower[:outputs, :outputs].T, lower[outputs:, :outputs].T).T,
        settled,
    )
