"""Random PID loops, simulated straight from the equations of the manual."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from jaxtune.pid import PIDGains, PIDProblem

STEPS, DT, N = 50, 0.5, 6.0
OUTPUTS, INPUTS = [2, 0], [0, 1]  # of each loop, out of three of each


@cache
def case(seed):
    rng = np.random.default_rng(seed)
    A = np.diag(rng.uniform(0.6, 0.9, 3))
    B = np.eye(3)[:, [2, 0, 1]] * [0.3, -0.3, 0.3] + 0.02 * rng.normal(size=(3, 3))
    x_trim, u_trim, x = rng.normal(size=(3, 3))
    gains = PIDGains(
        *rng.uniform(0.5, 1.5, (4, 2)) * [[1, -1], [2, 2 * (seed > 0)], [0.3, 0], [0.6, 1]]
    )
    reference = x_trim[[0, 2]] + np.where(np.arange(STEPS)[:, None] < 20, [0.5, -0.4], [-0.3, 0.3])
    u_max = u_trim + np.where(np.arange(STEPS)[:, None] < 30, 0.6, 0.3)
    x = x_trim + x / 4
    problem = PIDProblem(
        A,
        B,
        dt=DT,
        x_trim=x_trim,
        u_trim=u_trim,
        loops=list(zip(OUTPUTS, INPUTS, strict=True)),
        derivative_filter=N,
        u_min=u_trim - 0.5,
        u_max=[[0, *u_max[0]], [30 * DT, *u_max[30]]],
        slew=0.4,
        steps=STEPS,
        x0=x,
        reference=[[0, *reference[0]], [20 * DT, *reference[20]]],
        baseline=gains,
    )
    (kp, ti, td, b), u, outputs, inputs = gains, u_trim, [], []
    integral, derivative, last_y = np.zeros(2), np.zeros(2), (x - x_trim)[OUTPUTS]
    integral += (ti > 0) * kp * (1 - b) * last_y
    for step in range(STEPS):
        y, r = (x - x_trim)[OUTPUTS], reference[step, ::-1] - x_trim[OUTPUTS]
        derivative = (td * derivative - kp * td * N * (y - last_y)) / (td + N * DT)
        v = u_trim + np.append(kp * (b * r - y) + integral + derivative, 0)
        u = np.clip(np.clip(v, u - 0.4, u + 0.4), u_trim - 0.5, u_max[step])
        integral = integral + DT / np.where(ti > 0, ti, np.inf) * (kp * (r - y) + (u - v)[:2])
        outputs.append(x)
        inputs.append(u)
        x, last_y = x_trim + A @ (x - x_trim) + B @ (u - u_trim), y
    signals = {"y": np.array(outputs), "u": np.array(inputs), "reference": reference}
    return SimpleNamespace(problem=problem, gains=gains, u_max=u_max, **signals)
