"""Logs of known plants, simulated by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

HEATER = """
[parameters]
K = { value = 1, min = 0.05, max = 20 }
tau1 = { value = 20, relative = 0.2 }
tau2 = { value = 5, relative = 0.2 }
delay = { value = 2, min = 0, max = 15 }
[model]
dt = 1
G = "K * exp(-delay * s) / ((tau1 * s + 1) * (tau2 * s + 1))"
input_names = ["heater"]
output_names = ["temperature"]
"""
TRUE = {"K": 2.5, "tau1": 31.0, "tau2": 4.0, "delay": 3.7}


def uneven_times(rng, rows):
    """With jitter, two rows at one time, and a gap."""
    gaps = rng.uniform(0.8, 1.2, rows)
    gaps[[0, rows // 3, rows // 2]] = 0, 0, 14
    return np.cumsum(gaps)


def stairs(rng, rows, channels=1, levels=8):
    return np.repeat(rng.uniform(0.5, 3, (levels, channels)), -(-rows // levels), axis=0)[:rows]


def heater_log(seed=0, rows=300, noise=0.0, **values):
    """Each change of the input adds the step response in closed form. The heater was off."""
    rng, (K, a, b, delay) = np.random.default_rng(seed), (TRUE | values).values()
    time, u = uneven_times(rng, rows), stairs(rng, rows)[:, 0]
    changes = np.flatnonzero(steps := np.diff(u, prepend=0))
    since = np.maximum(time[:, None] - time[changes] - delay, 0)
    y = K * (1 - (a * np.exp(-since / a) - b * np.exp(-since / b)) / (a - b)) @ steps[changes]
    return {"time": time, "heater": u, "temperature": 21 + y + noise * rng.normal(size=rows)}


def integrated(rates, x0, time, held):
    x = [np.array(x0, float)]
    for start, end, now in zip(time, time[1:], held, strict=False):
        solution = solve_ivp(rates, (start, end), x[-1], args=(now,), rtol=1e-10, atol=1e-12)
        x.append(solution.y[:, -1])
    return np.array(x)


def as_text(log, delimiter=",", header=True):
    rows = [
        delimiter.join(f"{value:.7f}" for value in row) for row in zip(*log.values(), strict=True)
    ]
    return "\n".join([delimiter.join(log)] * header + rows) + "\n"
