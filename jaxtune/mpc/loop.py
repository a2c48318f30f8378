"""A plant under one controller, over a schedule of modes: what each form gives the drivers."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.linalg import Data
from jaxtune.linalg.small import pick
from jaxtune.mpc.control import Design, Question
from jaxtune.mpc.law import Law

_BLOCK = 32

# The signals that the form keeps, the inputs, and how each input was found.
Run = tuple[PyTree, Float[Array, "steps m"], Int[Array, " steps"]]


class Schedule(NamedTuple):
    """The mode of each step.

    The derivative multiplies each step's solution by its mode's matrices. Steps are grouped into
    blocks of one mode, so that this is a few matrix products.
    """

    modes: Int[Data, " steps"]
    blocks: Int[Data, "blocks block"]  # steps; a short block repeats its last
    places: Int[Data, " steps"]  # where each step stands in the flattened blocks


def schedule_of(modes: Int[np.ndarray, " steps"]) -> Schedule:
    by_mode = np.split(np.argsort(modes, kind="stable"), np.cumsum(np.bincount(modes))[:-1])
    flat = np.concatenate([np.pad(s, (0, -len(s) % _BLOCK), "edge") for s in by_mode if len(s)])
    places = np.unique(flat, return_index=True)[1]
    return Schedule(*(a.astype(np.int32) for a in (modes, flat.reshape(-1, _BLOCK), places)))


class Loop(eqx.Module):
    """A plant under one controller. Each form says what its state is, and how that moves."""

    design: Design
    law: Law
    schedule: Schedule
    u0: Float[Data, " m"]

    def start(self) -> PyTree:
        raise NotImplementedError

    def sensed(self, state: PyTree, last: Array, step: Array, mode: Array) -> tuple[Array, PyTree]:
        """`z`, which ends with the `last` input's deviation, and the signals to keep."""
        raise NotImplementedError

    def advanced(self, state: PyTree, z: Array, u: Array, step: Array, mode: Array) -> PyTree:
        raise NotImplementedError

    def asked(self, state: PyTree, last_u: Array, step: Array) -> tuple[Question, PyTree]:
        """The step's QP, and the signals to keep."""
        mode = pick(self.schedule.modes, step)
        z, signals = self.sensed(state, last_u - pick(self.design.u_trim, mode), step, mode)
        return Question(self.design, self.law, z, last_u, mode), signals
