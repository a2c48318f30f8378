"""Margins, from the peaks of the sensitivity `S` at each channel and each operating point.

The disk margin is that of Seiler, Packard and Gahinet (IEEE Control Systems 40(5), 2020):

    disk_margin  = a = 1 / max |S_ii - 1/2|
    gain_margin  = 20 log10((2 + a) / (2 - a))    in dB
    phase_margin = 2 atan(a / 2)                  in degrees

These functions take NumPy or JAX arrays alike.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtune.base.arrays import Data

SENSITIVITY, DISK, NOISE = range(3)  # along the axis of `LoopGains.gains`
MULTILOOP = "multiloop_disk_margin"
MINIMUMS = ("disk_margin", "gain_margin", "phase_margin", MULTILOOP)  # of which more is better
_OPEN = 1e-12
LOOP_MEASURES = (*MINIMUMS, "sensitivity", "noise_gain")


class Margins(NamedTuple):
    """Of the loop while no bound is active: the worst over its channels and operating points.

    The loop is unstable if its `spectral_radius` is over 1 by more than rounding explains. Its
    margins are then 0, and its gains infinite. So are those of a loop that is open at every point.
    `sensitivity` is the peak of the sensitivity. `disk_margin` guarantees the `gain_margin`, in dB,
    and the `phase_margin`, in degrees. `noise_gain` is the H2 norm from white noise on the scaled
    measurements to the scaled inputs.
    """

    spectral_radius: Any
    sensitivity: Any
    disk_margin: Any
    gain_margin: Any
    phase_margin: Any
    noise_gain: Any


class LoopGains(NamedTuple):
    """One plant's loop at each operating point. See `analysis.py`."""

    stable: Bool[Data, "... points"]
    radius: Float[Data, "... points"]
    gains: Float[Data, "... points 3 channels"]
    multiloop: Float[Data, "... points"]

    def at_points(self, points: tuple[int, ...]) -> "LoopGains":
        chosen = np.array(points)
        return LoopGains(
            self.stable[..., chosen],
            self.radius[..., chosen],
            self.gains[..., chosen, :, :],
            self.multiloop[..., chosen],
        )


def margins_of(loop: LoopGains, inputs: int, channel: int | None = None) -> Margins:
    """At one `channel`, or the worst. The first channels are the `inputs`."""
    xp = loop.gains.__array_namespace__()
    chosen = slice(None) if channel is None else slice(channel, channel + 1)
    # With no feedback the sensitivity is 1 throughout, which must not pass for a perfect margin.
    is_open = xp.all(xp.abs(loop.gains[..., DISK, chosen] - 0.5) < _OPEN, axis=(-2, -1))
    stable = xp.all(loop.stable, axis=-1) & ~is_open
    # Infinities are put in last, as they would turn every derivative into NaN.
    gains = xp.where(stable[..., None, None, None], loop.gains, 1)
    sensitivity, peak = (xp.max(gains[..., k, chosen], axis=(-2, -1)) for k in (SENSITIVITY, DISK))
    noise = gains[..., NOISE, slice(inputs) if channel is None else chosen]
    noise_gain = xp.sqrt(xp.max(xp.sum(noise**2, axis=-1), axis=-1))
    disk = xp.where(stable, 1 / peak, 0)
    return Margins(
        spectral_radius=xp.max(loop.radius, axis=-1),
        sensitivity=xp.where(stable, sensitivity, xp.inf),
        disk_margin=disk,
        gain_margin=gain_margin_of(disk),
        phase_margin=phase_margin_of(disk),
        noise_gain=xp.where(stable, noise_gain, xp.inf),
    )


def multiloop_margin_of(loop: LoopGains) -> Float[Data, "..."]:
    """The worst over the operating points. It is 0 where the disk margin is."""
    xp = loop.gains.__array_namespace__()
    has_margin = margins_of(loop, 1).disk_margin != 0
    peak = xp.max(xp.where(has_margin[..., None], loop.multiloop, 1), axis=-1)
    return xp.where(has_margin, 1 / peak, 0)


def measure_of(loop: LoopGains, measure: str, inputs: int, channel: int | None) -> Any:
    if measure == MULTILOOP:
        return multiloop_margin_of(loop)
    return getattr(margins_of(loop, inputs, channel), measure)


def gain_margin_of(disk: Float[Data, "..."]) -> Float[Data, "..."]:
    xp = disk.__array_namespace__()
    finite = xp.where(disk >= 2, 0, disk)
    return xp.where(disk >= 2, xp.inf, 20 * xp.log10((2 + finite) / (2 - finite)))


def phase_margin_of(disk: Float[Data, "..."]) -> Float[Data, "..."]:
    return 360 / np.pi * disk.__array_namespace__().atan(disk / 2)
