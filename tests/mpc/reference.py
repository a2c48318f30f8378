"""The closed loop by textbook condensing, SciPy and DAQP. It shares no code with jaxtune."""

from types import SimpleNamespace

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import cont2discrete

FAR = 1e30


def solve_qp(H, f, A, lower, upper):
    """The optimum and its duals, or (None, None)."""
    arrays = [np.array(a, float, order="C") for a in (H, f, A, upper, lower)]
    arrays[3:] = [a.clip(-FAR, FAR) for a in arrays[3:]]
    x, _, flag, info = daqp.solve(*arrays, primal_tol=1e-10)
    return (x, info["lam"]) if flag > 0 else (None, None)


def complete(spec):
    """The arguments of MPCProblem, with an entry for each mode."""
    A, B = (np.array(spec[key], float, ndmin=3) for key in "AB")
    if spec.get("continuous"):
        A, B = (
            np.array(part)
            for part in zip(
                *(cont2discrete((a, b, a, b), spec["dt"])[:2] for a, b in zip(A, B, strict=True)),
                strict=True,
            )
        )
    n, m = B.shape[1:]
    count = max(len(A), len(np.array(spec.get("x_trim", 0), ndmin=2)))

    def each(key, default, *shape):
        return np.broadcast_to(np.array(spec.get(key, default), float), (count, *shape))

    rows = {key: np.shape(spec.get(key, np.zeros((0, 1))))[-2] for key in "ME"}
    return SimpleNamespace(
        A=np.broadcast_to(A, (count, n, n)),
        B=np.broadcast_to(B, (count, n, m)),
        C=np.array(spec.get("C", np.eye(n)), float),
        N=spec.get("horizon", 10),
        x_trim=each("x_trim", 0, n),
        u_trim=each("u_trim", 0, m),
        x_min=each("x_min", -np.inf, n),
        x_max=each("x_max", np.inf, n),
        u_min=each("u_min", -np.inf, m),
        u_max=each("u_max", np.inf, m),
        slew=each("slew", np.inf, m),
        slew_min=each("slew_min", -np.inf, m),
        terminal=spec.get("terminal"),
        M=each("M", 0, rows["M"], n),
        f=each("f", 0, rows["M"]),
        E=each("E", 0, rows["E"], m),
        h=each("h", 0, rows["E"]),
        modes=np.repeat(spec.get("modes", 0), spec["steps"]),
    )


def mpc_input(d, Q, R, mode, x, last_u, cache):
    """The first input, or None where the hard QP has no solution."""
    A, B, N = d.A[mode], d.B[mode], d.N
    m = B.shape[1]
    if mode not in cache:
        powers = [np.linalg.matrix_power(A, k) for k in range(N + 1)]
        forced = np.block(
            [[powers[i - j] @ B if j <= i else 0 * B for j in range(N)] for i in range(N)]
        )
        P = solve_discrete_are(A, B, Q, R) if d.terminal is None else d.terminal * Q
        weight = block_diag(*[Q] * (N - 1), P)
        cache[mode] = np.vstack(powers[1:]), forced, weight
    free, forced, weight = cache[mode]
    drift, stages = free @ (x - d.x_trim[mode]), np.eye(N)
    x_base, u_base = drift + np.tile(d.x_trim[mode], N), np.tile(d.u_trim[mode], N)
    M, E = np.kron(stages, d.M[mode]), np.kron(stages, d.E[mode])
    jump = np.concatenate([d.u_trim[mode] - last_u, np.zeros((N - 1) * m)])
    fall = np.maximum(-d.slew[mode], d.slew_min[mode])
    groups = [
        (forced, x_base, d.x_min[mode], d.x_max[mode]),
        (np.eye(N * m), u_base, d.u_min[mode], d.u_max[mode]),
        (np.eye(N * m) - np.eye(N * m, k=-m), jump, fall, d.slew[mode]),
        (M @ forced, M @ x_base, d.f[mode] - np.inf, d.f[mode]),
        (E, E @ u_base, d.h[mode] - np.inf, d.h[mode]),
    ]
    moves, _ = solve_qp(
        forced.T @ weight @ forced + np.kron(stages, R),
        forced.T @ weight @ drift,
        np.vstack([rows for rows, *_ in groups]),
        np.concatenate([np.tile(low, N) - base for _, base, low, _ in groups]),
        np.concatenate([np.tile(high, N) - base for _, base, _, high in groups]),
    )
    return None if moves is None else d.u_trim[mode] + moves[:m]


def simulate(spec, plant, weights, fallback=None):
    """`fallback` holds the inputs to apply on steps whose hard QP has no solution."""
    d = complete(spec)
    A, B, Q, R = (
        np.broadcast_to(np.asarray(a, float), (len(d.A), *np.shape(a)[-2:]))
        for a in (*plant, *weights)
    )
    x = np.array(spec.get("x0", d.x_trim[d.modes[0]]), float)
    u = np.array(spec.get("u0", d.u_trim[d.modes[0]]), float)
    cache, cost, states, inputs, infeasible = {}, 0.0, [], [], []
    for step, mode in enumerate(d.modes):
        u = mpc_input(d, Q[mode], R[mode], mode, x, u, cache)
        infeasible.append(u is None)
        u = np.asarray(fallback[step]) if u is None else u
        states.append(x)
        inputs.append(u)
        dx = x - d.x_trim[mode]
        cost += np.sum((d.C @ dx) ** 2)
        x = d.x_trim[mode] + A[mode] @ dx + B[mode] @ (u - d.u_trim[mode])
    return SimpleNamespace(
        cost=cost, x=np.array(states), u=np.array(inputs), infeasible=np.array(infeasible)
    )
