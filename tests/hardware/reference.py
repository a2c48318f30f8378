"""Actuators and sensors written by hand, a sample at a time, from the manual's table."""

import math

import numpy as np


class Effects:
    """On one signal. The keys are those of a problem file, and the delay is in samples."""

    def __init__(self, rest, trim, **keys):
        self.keys, self.trim, self.past, self.last = keys, trim, [rest], {}
        self(rest)

    def __call__(self, u, noise=0.0):
        keys = self.keys
        self.past.append(u)
        whole = math.floor(keys.get("delay", 0))
        newer, older = (self.past[max(-1 - whole - lag, -len(self.past))] for lag in (0, 1))
        u = newer + (keys.get("delay", 0) - whole) * (older - newer)
        half = keys.get("deadband", 0) / 2
        u -= np.clip(u - self.trim, -half, half)
        half = keys.get("backlash", 0) / 2
        u = self.last["backlash"] = np.clip(self.last.get("backlash", u), u - half, u + half)
        if abs(u - self.last.setdefault("stiction", u)) > keys.get("stiction", 0):
            self.last["stiction"] = u
        u = self.trim + keys.get("gain", 1) * (self.last["stiction"] - self.trim)
        u += keys.get("offset", 0) + noise
        step = keys.get("resolution", 0)
        return step * round(u / step) if step else u


def closed_loop(A, B, control, actuator, sensor, x0, u0, noise, trims):
    """`x+ = A x + B v`, in deviations, with each effect on signal 0. `control(y)` gives `u`."""
    x_trim, u_trim = trims
    acts, reads = Effects(u0[0], u_trim[0], **actuator), Effects(x0[0], x_trim[0], **sensor)
    x, rows = np.array(x0, float), []
    for each in noise:
        y = np.append(reads(x[0], each[0]), x[1:] + each[1:])
        u = control(y)
        v = np.append(acts(u[0]), u[1:])
        rows.append((x, u, v, y))
        x = x_trim + A @ (x - x_trim) + B @ (v - u_trim)
    return map(np.array, zip(*rows, strict=True))
