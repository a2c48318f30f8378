"""The tracking loop by SciPy and DAQP, from its definition. It shares no code with jaxtune."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import cont2discrete, tf2ss

from tests.mpc.reference import solve_qp

FINE = 10


def held(A, B, dt):
    A, B = np.array(A, float), np.array(B, float)
    return cont2discrete((A, B, A, B), dt)[:2]


def delayed(rows, dt):
    """(A, B, C) of entries (numerator, denominator, delay), summed on a grid of dt / FINE."""
    entries = [(i, j, *e) for i, row in enumerate(rows) for j, e in enumerate(row)]
    channels, lags = len(rows[0]), 1 + int(max(e[-1] for e in entries) / dt)
    parts = [tf2ss(*e[2:4]) for e in entries]
    own = sum(len(part[0]) for part in parts)
    # Columns: the entries' states, then the inputs now, one step ago, and so on.
    step = np.zeros((own + channels * lags, own + channels * (lags + 1)))
    step[own:, own:-channels] = np.eye(channels * lags)
    C, first = np.zeros((len(rows), len(step))), 0
    for (i, j, _, _, delay), (a, b, c, _) in zip(entries, parts, strict=True):
        mine = slice(first, first := first + len(a))
        (a, b), block = held(a, b, dt / FINE), np.eye(step.shape[1])[mine]
        for tick in range(FINE):
            block = a @ block
            block[:, own + channels * -((tick - round(delay / dt * FINE)) // FINE) + j] += b[:, 0]
        step[mine], C[i, mine] = block, c[0]
    now = np.s_[own : own + channels]
    return np.delete(step, now, axis=1), step[:, now], C


def linear_plant(A, B, C):
    return SimpleNamespace(
        x=np.zeros(len(A)), step=lambda x, v: A @ x + B @ v, read=lambda x: C @ x
    )


def simulate(model, plant, weights, references, disturbances=None, noise=None, **o):
    """All in deviations. `model` is (A, B, C), with the measured disturbances last in B."""
    A, B, C = model
    m, N = o.get("inputs", B.shape[1]), o["horizon"]
    n, p, Nc, steps = len(A), len(C), o.get("control_horizon", N), o["steps"]
    seen, tracked = o.get("measured_outputs", range(p)), o.get("tracked_outputs", range(p))
    seen, tracked, known = list(seen), list(tracked), B.shape[1] - m
    ys, us = np.ones(p) * o.get("y_scale", 1), np.ones(m) * o.get("u_scale", 1)
    q, s, r, process, drift = weights
    disturbances = np.zeros((steps, 0)) if disturbances is None else disturbances

    kind = o.get("offset_model", "output")
    scale = {"output": ys[seen], "input": us, "none": np.zeros(0)}[kind]
    k = len(scale)
    A = np.block(
        [[A, B[:, :m] if kind == "input" else np.zeros((n, k))], [np.zeros((k, n)), np.eye(k)]]
    )
    C = np.hstack([C, np.eye(p)[:, seen] if kind == "output" else np.zeros((p, k))])
    B = np.vstack([B, np.zeros((k, m + known))])
    Q = B[:, :m] * process * us**2 @ B[:, :m].T + np.diag(np.r_[np.zeros(n), drift * scale**2])
    R = np.diag(ys[seen] ** 2)
    P = solve_discrete_are(A.T, C[seen].T, (Q + Q.T) / 2, R)
    L = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + R)

    # Each signal is a matrix on (the free inputs, the slack, the estimate, d, the last input).
    # Any feedback gives the same plan, and one that stabilises keeps a long horizon accurate.
    K = np.zeros((m, n + k))
    if np.abs(np.linalg.eigvals(A)).max() > 1.001:
        X = solve_discrete_are(A[:n, :n], B[:n, :m], np.eye(n), np.eye(m))
        K[:, :n] = np.linalg.solve(
            np.eye(m) + B[:n, :m].T @ X @ B[:n, :m], B[:n, :m].T @ X @ A[:n, :n]
        )
    v = Nc * m + 1
    free, e, x, d, u = np.split(np.eye(v + n + k + known + m), np.cumsum([v - 1, 1, n + k, known]))
    Y, U, dU = [], [], []
    for stage in range(N):
        new = free[stage * m :][:m] - K @ x if stage < Nc else u
        dU.append(new - u)
        u, x = new, A @ x + B @ np.vstack([new, d])
        Y.append(C @ x)
        U.append(u)
    E = np.vstack([y[tracked] for y in Y] + dU[:Nc] + U + [e])
    W = block_diag(
        *[np.diag(q / ys[tracked] ** 2)] * N,
        *[np.diag(s / us**2)] * Nc,
        *[np.diag(r / us**2)] * N,
        o.get("slack_weight", 1e5),
    )

    def bound(key, size, default):
        return np.ones(size) * o.get(key, default)

    rows = [(a, bound("u_min", m, -np.inf), bound("u_max", m, np.inf)) for a in U[:Nc]]
    rows += [(a, -bound("slew", m, np.inf), bound("slew", m, np.inf)) for a in dU[:Nc]]
    for y in Y:
        live = np.abs(y[:, : v - 1]).max(axis=1) > 1e-13
        far = np.full(live.sum(), np.inf)
        rows.append(((y + ys[:, None] * e)[live], bound("y_min", p, -np.inf)[live], far))
        rows.append(((y - ys[:, None] * e)[live], -far, bound("y_max", p, np.inf)[live]))
    G, lower, upper = (np.concatenate(part) for part in zip(*rows, strict=True))

    estimate, u, state, outputs, inputs = np.zeros(n + k), np.zeros(m), plant.x, [], []
    for step in range(steps):
        y, d = plant.read(state), disturbances[step]
        estimate = estimate + L @ ((y - C @ estimate)[seen] + (0 if noise is None else noise[step]))
        z = np.concatenate([estimate, d[:known], u])
        ahead = np.arange(step + 1, step + N + 1) if o.get("preview") else np.full(N, step)
        error = E[:, v:] @ z
        error[: N * len(tracked)] -= references[np.minimum(ahead, len(references) - 1)].ravel()
        weighted, shift = E[:, :v].T @ W, G[:, v:] @ z
        plan = solve_qp(
            weighted @ E[:, :v], weighted @ error, G[:, :v], lower - shift, upper - shift
        )
        u = U[0] @ np.concatenate([plan[0], z])
        estimate = A @ estimate + B @ np.concatenate([u, d[:known]])
        state = plant.step(state, np.concatenate([u, d]))
        outputs.append(y)
        inputs.append(u)
    return SimpleNamespace(y=np.array(outputs), u=np.array(inputs))
