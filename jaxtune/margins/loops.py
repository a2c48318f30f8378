"""A batch of linear loops.

           +------------+  u   +-------+  y
      +--->| controller |----->| plant |---+
      |    +------------+      +-------+   |
      +------------------------------------+

The controller has the minus sign of the feedback in it, so the sensitivity at the inputs is
`inv(I - K P)`.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtune.controllers.interface import LinearController
from jaxtune.linalg.structure import connected
from jaxtune.plants.open_loop import OpenLoop

Stacked = TypeVar("Stacked", bound=tuple)


class Loops(NamedTuple):
    """Plants that share a controller also share the work on it."""

    plants: OpenLoop  # one for each loop
    controllers: LinearController
    controller_of: Int[np.ndarray, " loops"]

    @property
    def size(self) -> int:
        return len(self.controller_of)

    def take(self, chosen: Int[np.ndarray, " some"]) -> "Loops":
        used, controller_of = np.unique(self.controller_of[chosen], return_inverse=True)
        return Loops(rows_of(self.plants, chosen), rows_of(self.controllers, used), controller_of)

    def are_finite(self) -> Bool[np.ndarray, " loops"]:
        return _finite(self.plants) & _finite(self.controllers)[self.controller_of]


def rows_of(stacked: Stacked, chosen: Int[np.ndarray, " some"] | int) -> Stacked:
    return type(stacked)(*(array[chosen] for array in stacked))


def _finite(stacked: tuple) -> Bool[np.ndarray, " rows"]:
    each = [np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in stacked]
    return np.all(each, axis=0)


def without_idle_states(controllers: LinearController) -> LinearController:
    """Without those that no measurement reaches, as in feed-forward, or that no input uses."""
    A, B, C, D = (np.asarray(matrix) for matrix in controllers)
    links = np.asarray(A.any(axis=0))
    kept = connected(links, np.hstack(list(B))) & connected(links.T, np.vstack(list(C)).T)
    return LinearController(A[:, kept][:, :, kept], B[:, kept], C[:, :, kept], D)


class Channels(NamedTuple):
    """Where the loop is cut, one signal at a time: at the inputs, and then at the measurements."""

    u_scale: Float[np.ndarray, " m"]
    y_scale: Float[np.ndarray, " measurements"]
    at_measurements: bool  # not under state feedback

    @property
    def has_several_loops(self) -> bool:
        return min(len(self.u_scale), len(self.y_scale)) > 1

    @property
    def size(self) -> int:
        return len(self.u_scale) + len(self.y_scale) * self.at_measurements
