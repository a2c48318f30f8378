"""Frequency responses, by which a model is checked against what it was built from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxtune.linalg.structure import balancing_scales

# Values of `s dt`, from a period of 60,000 steps to nearly the Nyquist frequency. They lie off the
# imaginary axis, so that no integrator or undamped pole is hit.
TEST_POINTS = np.geomspace(1e-4, 2.9, 12) * (0.13 + 1j)
_TOLERANCE = 1e-6
_PASS_BAND = 5  # the test point with a period of about 600 steps


class Response(NamedTuple):
    """At each of the test points. `size` adds the moduli of its terms, to judge rounding by."""

    values: Complex[np.ndarray, "points outputs inputs"]
    size: Float[np.ndarray, "points outputs inputs"]


def state_space_response(
    A: Float[np.ndarray, "n n"],
    B: Float[np.ndarray, "n m"],
    C: Float[np.ndarray, "p n"],
    points: Complex[np.ndarray, " points"],
) -> Response:
    """`C inv(point I - A) B`."""
    scales = balancing_scales(A) if len(A) else np.ones(0)
    shifted = points[:, None, None] * np.eye(len(A)) - A * scales / scales[:, None]
    states = scales[:, None] * np.linalg.solve(shifted, (B / scales[:, None])[None])
    return Response(C @ states, np.abs(C) @ np.abs(states))


def first_mismatch(
    found: Complex[np.ndarray, "points outputs inputs"], expected: Response
) -> tuple[int, int] | None:
    """The output and the input of an entry in which the two differ by more than rounding."""
    # Far above the pass band, a response is too small for its own error to matter. Where an entry
    # is zero, rounding is judged beside the others of its row and of its column.
    size = expected.size + expected.size[_PASS_BAND]
    neighbours = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=2, keepdims=True))
    allowed = _TOLERANCE * (size + 1e-3 * neighbours)
    wrong = np.argwhere(~(np.abs(found - expected.values) <= allowed).all(axis=0))
    return (int(wrong[0, 0]), int(wrong[0, 1])) if len(wrong) else None
