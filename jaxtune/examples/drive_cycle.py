"""The third section of the urban drive cycle (ECE-15), as engine speed and fuel."""

from itertools import accumulate

import numpy as np
from jaxtyping import Float

# Seconds, km/h, and the gear from then on, with 0 for an open clutch.
_BREAKPOINTS = np.array(
    [
        (117, 0, 1),
        (122, 15, 0),
        (124, 15, 2),
        (133, 35, 0),
        (135, 35, 3),
        (143, 50, 3),
        (155, 50, 3),
        (163, 35, 3),
        (176, 35, 0),
        (178, 35, 2),
        (185, 10, 0),
        (188, 0, 0),
        (195, 0, 0),
    ]
)

# A representative light van.
_MASS, _ROLLING, _DRAG_AREA, _DRIVELINE_EFFICIENCY = 1900.0, 0.012, 0.9, 0.9
_RPM_PER_KMH = np.array([0.0, 125.0, 68.0, 45.0])
_IDLE_RPM, _IDLE_FUEL, _TORQUE_PER_MG = 900.0, 7.0, 4.6
_LAG = 1.5  # seconds: the flywheel and the pedal filter smooth each change of gear
_GRAVITY, _AIR_DENSITY = 9.81, 1.2


def operating_points(dt: float) -> Float[np.ndarray, "steps 2"]:
    """Engine speed (rpm) and fuel (mg a stroke), in the middle of each step."""
    times, speeds, gears = _BREAKPOINTS.T
    time = np.arange(times[0] + dt / 2, times[-1], dt)
    section = times.searchsorted(time) - 1
    kmh, ratio = np.interp(time, times, speeds), _RPM_PER_KMH[gears[section]]
    acceleration = (np.diff(speeds) / np.diff(times))[section] / 3.6
    force = _MASS * (acceleration + _GRAVITY * _ROLLING)
    force += _AIR_DENSITY * _DRAG_AREA * (kmh / 3.6) ** 2 / 2
    metres_per_radian = np.divide(60 / (2 * np.pi * 3.6), ratio, out=0 * ratio, where=ratio > 0)
    torque = np.maximum(force, 0) * metres_per_radian / _DRIVELINE_EFFICIENCY
    demand = np.column_stack(
        [np.maximum(kmh * ratio, _IDLE_RPM), _IDLE_FUEL + torque / _TORQUE_PER_MG]
    )
    kept, idle = np.exp(-dt / _LAG), np.array([_IDLE_RPM, _IDLE_FUEL])
    return np.array(list(accumulate(demand, lambda a, b: b + kept * (a - b), initial=idle))[1:])
