"""Oscillations that do not die away, which the linear loop cannot show."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtune.controllers.own import is_built_in
from jaxtune.plants.records import Unit
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.problem.nominal_checks import equations_of
from jaxtune.simulation import reference
from jaxtune.simulation.trajectory import Trajectory

_LONGER, _MOST_STEPS = 10, 200_000
# As shares of an output's whole range.
_LEAST_SWING, _AT_REST = 1e-4, 0.02


def has_flat_zone(kernel: ClosedLoopKernel) -> bool:
    """Such as a dead band. With one, a loop may start to hunt long after it seemed to settle."""
    equations = equations_of(kernel)
    return not kernel.has_useful_gradients or (equations is not None and equations.has_flat_zone)


def is_restless(kernel: ClosedLoopKernel, run: Trajectory, index: int) -> bool:
    """Whether a scenario ends with an output going to and fro, in a loop that is not linear.

    The long run takes seconds to compile, and a stable linear loop cannot hunt.
    """
    steps = kernel.scenarios[index].steps
    last, y = slice(3 * steps // 5, steps), run.y[:steps]
    is_linear = kernel.loop_points is not None and not kernel.loop_points.trim_of_end
    is_linear &= is_built_in(kernel.controller) and not run.constrained[last].any()
    is_driven = np.ptp(run.reference[last], axis=0).any()
    if is_linear or is_driven or not np.isfinite(y).all():
        return False
    there_and_back = np.ptp(y[last], axis=0) - np.abs(y[-1] - y[last][0])
    return bool(np.any(there_and_back > _AT_REST * np.ptp(y, axis=0)))


def lasting_swing(
    kernel: ClosedLoopKernel, plant: PyTree, controller: PyTree, index: int
) -> tuple[int, float] | None:
    """An output that still swings long after a scenario's last values are held, and by how much."""
    y = np.asarray(_held_run(kernel.with_room(), plant, controller, index))
    if not np.isfinite(y).all():
        return None
    _, before, last = np.split(y, [len(y) // 5, 3 * len(y) // 5])
    swings = np.ptp(last, axis=0)
    # It must cross its middle both ways, as a slow drift is no oscillation.
    crossings = np.count_nonzero(np.diff(last > last.min(axis=0) + swings / 2, axis=0), axis=0)
    lasts = (swings > 0.7 * np.ptp(before, axis=0)) & (crossings >= 2)
    hunting = np.flatnonzero(lasts & (swings > _LEAST_SWING * np.ptp(y, axis=0)))
    return (int(hunting[0]), float(swings[hunting[0]])) if len(hunting) else None


@eqx.filter_jit
def _held_run(
    kernel: ClosedLoopKernel, plant: Any, controller: PyTree, index: int
) -> Float[Array, "steps p"]:
    """Without noise, which would never die away."""
    if isinstance(plant, Unit):
        plant = plant._replace(noise=None, disturbance_noise=None)
    loop, own = kernel.loop(plant, kernel.prepare(controller), index), kernel.scenarios[index].steps
    scenario = loop.scenario.resized(own).resized(max(own, min(_LONGER * own, _MOST_STEPS)))
    run = reference.run(replace(loop, scenario=scenario))
    return kernel.fleet.outputs(plant, run.signals, scenario.schedule.modes)
