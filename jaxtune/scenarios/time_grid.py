"""From times, as people write them, to steps."""

import math
from typing import Any

import numpy as np

_FLOAT32_ERROR = 2.0**-22


def on_grid(time: Any, dt: float) -> Any:
    """Each time that is a multiple of `dt` in few decimals, or in float32, made exactly one."""
    time = np.asarray(time, float)
    with np.errstate(invalid="ignore", over="ignore"):
        exact = np.round(time / dt) * dt
        rounded = np.abs(time - exact) <= np.minimum(_FLOAT32_ERROR * np.abs(exact), dt / 4)
        fewest = math.ceil(-math.log10(dt / 5))  # decimals that tell one step from the next
        for decimals in range(fewest, fewest + 8):
            is_short = np.abs(time - np.round(time, decimals)) <= 1e-14 * np.abs(time)
            rounded |= is_short & (np.abs(time - exact) <= 0.5001 * 10.0**-decimals)
    return np.where(rounded, exact, time)


def first_step(time: Any, dt: float) -> Any:
    """The first step at or after `time`, which may be a rounded multiple of `dt`."""
    return np.ceil(on_grid(time, dt) / dt * (1 - 1e-12) - 1e-9)
