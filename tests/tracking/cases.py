"""Small tracking problems."""

import numpy as np

from jaxtune.mpc import MPCProblem, TrackingWeights

WEIGHTS = TrackingWeights(output=2.0, move=0.3, input=0.01, process=0.5, drift=0.2)


def tracking(**keywords):
    return MPCProblem(**{"form": "tracking", "dt": 1, "steps": 40} | keywords)


def lag(**changes):
    """A first-order lag with dead time."""
    keywords = {
        "parameters": {"k": {"value": 2, "min": 1.6, "max": 2.4}, "delay": 1.3},
        "G": "k * exp(-delay * s) / (5 * s + 1)",
        "reference": [[0, 1]],
    }
    return tracking(**keywords | changes)


def stepped(rows, steps, dt=1):
    table = np.zeros((steps, len(rows[0]) - 1))
    for time, *values in rows:
        table[round(time / dt) :] = values
    return table


def with_functions():
    names = {"states": ["x"], "inputs": ["u"], "G": None}
    return lag(dxdt=lambda x, u, d, p: (p["k"] * u - x) / 5, baseline={"move": 9}, **names)
