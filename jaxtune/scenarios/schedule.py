"""The mode of each step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtune.linalg import Data

_BLOCK = 32


class ModeSchedule(NamedTuple):
    """The mode of each step.

    The derivative multiplies each step's solution by its mode's matrices. Steps are grouped into
    blocks of one mode, so that this is a few matrix products.
    """

    modes: Int[Data, " steps"]
    blocks: Int[Data, "blocks block"]  # steps; a short block repeats its last
    places: Int[Data, " steps"]  # where each step stands in the flattened blocks


def schedule_of(modes: Int[np.ndarray, " steps"]) -> ModeSchedule:
    by_mode = np.split(np.argsort(modes, kind="stable"), np.cumsum(np.bincount(modes))[:-1])
    flat = np.concatenate([np.pad(s, (0, -len(s) % _BLOCK), "edge") for s in by_mode if len(s)])
    places = np.unique(flat, return_index=True)[1]
    return ModeSchedule(*(a.astype(np.int32) for a in (modes, flat.reshape(-1, _BLOCK), places)))


def padded_schedules(modes: list[Int[np.ndarray, " steps"]]) -> list[ModeSchedule]:
    """All of one shape, so that one compiled loop serves them. The last mode goes on."""
    steps = max(map(len, modes))
    schedules = [schedule_of(np.pad(each, (0, steps - len(each)), "edge")) for each in modes]
    most = max(len(each.blocks) for each in schedules)
    return [
        each._replace(blocks=np.resize(each.blocks, (most, _BLOCK)))  # spare blocks are not read
        for each in schedules
    ]
