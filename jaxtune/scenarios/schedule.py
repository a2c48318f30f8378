"""The mode of each step."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtune.base.arrays import Data
from jaxtune.base.fields import MOST_STEPS, label, whole_numbers
from jaxtune.errors import InputError, whole_number

_BLOCK = 32
# In place of a mode, where a scheduled controller chooses its own from its measurements.
BY_MEASUREMENT = -1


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


def step_by_step(modes: Int[Data, " steps"]) -> ModeSchedule:
    """With a block for each step, as the modes may be known only once the run is over."""
    steps = np.arange(len(modes), dtype=np.int32)
    return ModeSchedule(modes.astype(np.int32), steps[:, None], steps)


def modes_of_steps(modes: Any, steps: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A scenario's `modes`, of which there are `count`, and the `steps` that each lasts."""
    if steps is None:
        raise InputError(f"{label('steps')} is missing. Say how many steps each mode lasts.")
    try:
        modes = whole_numbers("modes", modes, 0, count - 1)
    except InputError as error:
        raise InputError(f"{error} Modes count from 0.") from None
    steps = whole_numbers("steps", steps, 1, MOST_STEPS)
    if len(steps) not in (1, len(modes)):
        raise InputError(
            f"{label('steps')} has {len(steps)} entries but {label('modes')} has {len(modes)}. "
            "Give one duration for all, or one for each."
        )
    steps = np.broadcast_to(steps, modes.shape).copy()
    whole_number(f"The sum of {label('steps')}", steps.sum(), 1, MOST_STEPS)
    return modes, steps


def padded_schedules(modes: list[Int[np.ndarray, " steps"]]) -> list[ModeSchedule]:
    """All of one shape, so that one compiled loop serves them. The last mode goes on."""
    steps = max(map(len, modes))
    schedules = [schedule_of(np.pad(each, (0, steps - len(each)), "edge")) for each in modes]
    most = max(len(each.blocks) for each in schedules)
    return [
        each._replace(blocks=np.resize(each.blocks, (most, _BLOCK)))  # spare blocks are not read
        for each in schedules
    ]
