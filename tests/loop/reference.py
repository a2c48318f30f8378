"""The tracking MPC's loop by the textbook, with SciPy and DAQP. It shares no code with jaxtune."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from tests.mpc.reference import solve_qp


def tracking_run(p, horizon):
    """Each output has an integrator, and the first has a soft upper bound. Returns `y` and `u`."""
    (n, m), outputs = p["B"].shape, len(p["C"])
    A, B = block_diag(p["A"], np.eye(outputs)), np.vstack([p["B"], np.zeros((outputs, m))])
    C = np.hstack([p["C"], np.eye(outputs)])
    noise = B @ B.T * p["process"] + block_diag(np.zeros((n, n)), np.eye(outputs)) * p["drift"]
    P = solve_discrete_are(A.T, C.T, noise, np.eye(outputs))
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(outputs))

    stages, powers = range(horizon), [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    forced = np.block([[C @ powers[i - j] @ B * (i >= j) for j in stages] for i in stages])
    free = np.vstack([C @ power for power in powers[1:]])
    weight, size = np.diag(np.tile(p["output"], horizon)), horizon * m
    change = np.eye(size) - np.eye(size, k=-m)
    H = block_diag(forced.T @ weight @ forced + p["move"] * change.T @ change, p["slack_weight"])
    rows = np.block(
        [[np.eye(size), np.zeros((size, 1))], [forced[::outputs], -np.ones((horizon, 1))]]
    )

    x, estimate, u, found = p["x0"], np.zeros(len(A)), np.zeros(m), []
    for reference in p["reference"]:
        y = p["C"] @ x
        estimate = estimate + gain @ (y - C @ estimate)
        drift, last = free @ estimate, np.r_[u, np.zeros(size - m)]
        f = forced.T @ weight @ (drift - np.tile(reference, horizon)) - p["move"] * change.T @ last
        lower = np.r_[np.full(size, -p["u_max"]), np.full(horizon, -np.inf)]
        upper = np.r_[np.full(size, p["u_max"]), p["y_max"] - drift[::outputs]]
        u = solve_qp(H, np.r_[f, 0], rows, lower, upper)[0][:m]
        found.append((y, u))
        x, estimate = p["plant_A"] @ x + p["B"] @ u, A @ estimate + B @ u
    return map(np.array, zip(*found, strict=True))
