"""Every option of the tracking form by SciPy and DAQP, from its definition in the manual.

It takes the keywords of `MPCProblem`, for discrete matrices, and shares no code with jaxtune. Each
step's cost is written out as a function of the moves, and the QP is read off from it.
"""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from tests.mpc.reference import solve_qp


def table(rows, default, steps):
    found = np.tile(np.array(default, float), (steps, 1))
    for time, *values in rows if rows is not None else ():
        found[round(time) :] = values
    return found


class LocalMPC:
    """One operating point's filter and QP."""

    def __init__(self, o, weights):
        self.o, self.w = o, weights
        A, B, Bd, C = (np.array(o[key], float) for key in ("A", "B", "Bd", "C"))
        (n, m), p = B.shape, len(C)
        self.n, self.m, self.N = n, m, o["horizon"]
        self.x0, self.u0, self.d0 = (np.array(o[f"{x}_trim"]) for x in "xud")
        self.y0, self.known = C @ self.x0, o["measured_disturbances"]
        self.tracked = o.get("tracked_outputs", list(range(p)))
        sizes = {"x": n, "u": m, "y": p, "d": Bd.shape[1]}
        self.scale = {x: np.ones(size) * o.get(f"{x}_scale", 1) for x, size in sizes.items()}
        self.has_state = o.get("estimator") == "state"
        names = o.get("offset_model", [] if self.has_state else [f"y{i}" for i in range(p)])
        on = [(name[0], int(name[1:])) for name in names]
        into = {"x": np.eye(n), "u": B, "d": Bd, "y": np.zeros((n, p))}
        self.Bi = np.array([into[x][:, i] for x, i in on]).reshape(-1, n).T
        self.Ci = np.array([np.eye(p)[i] * (x == "y") for x, i in on]).reshape(-1, p).T
        self.A, self.B, self.Bd, self.C = A, B, Bd[:, self.known], C
        drift = np.diag(weights.drift * np.array([self.scale[x][i] for x, i in on]) ** 2)
        if self.has_state:
            self.Cm = np.eye(n, n + len(on))
            P = drift
            if on:
                P = solve_discrete_are(
                    np.eye(len(on)), self.Bi.T, drift, np.diag(self.scale["x"] ** 2)
                )
            L = (
                P
                @ self.Bi.T
                @ np.linalg.inv(self.Bi @ P @ self.Bi.T + np.diag(self.scale["x"] ** 2))
            )
            self.L = np.vstack([np.eye(n), L])
        else:
            G = (
                np.diag(self.scale["x"])
                if o.get("process_noise") == "state"
                else B * self.scale["u"]
            )
            whole = np.block([[A, self.Bi], [np.zeros((len(on), n)), np.eye(len(on))]])
            self.Cm, R = np.hstack([C, self.Ci]), np.diag(self.scale["y"] ** 2)
            Q = block_diag(G * weights.process @ G.T, drift)
            P = solve_discrete_are(whole.T, self.Cm.T, (Q + Q.T) / 2, R)
            self.L = P @ self.Cm.T @ np.linalg.inv(self.Cm @ P @ self.Cm.T + R)
        self.estimate = np.zeros(n + len(on))
        first = "x0" if self.has_state else o.get("x0_estimate")
        if first is not None:
            self.estimate[:n] = (o["x0"] if isinstance(first, str) else first) - self.x0

    def correct(self, y):
        y = y - (self.x0 if self.has_state else self.y0)
        self.estimate = self.estimate + self.L @ (y - self.Cm @ self.estimate)

    def next_state(self, x, u, d):
        added = self.Bd @ (d - self.d0)[self.known] + self.Bi @ self.estimate[self.n :]
        return self.A @ x + self.B @ (u - self.u0) + added

    def output(self, x):
        return self.y0 + self.C @ x + self.Ci @ self.estimate[self.n :]

    def steady(self, r, d, wanted):
        """The model is stable, so its static gain gives the target."""
        to_rest = np.linalg.inv(np.eye(self.n) - self.A)
        x = to_rest @ self.next_state(np.zeros(self.n), wanted, d)
        ys, us = self.scale["y"][self.tracked], self.scale["u"]
        gain = (self.C @ to_rest @ self.B)[self.tracked] * us / ys[:, None]
        change = us * (np.linalg.pinv(gain) @ ((r - self.output(x)[self.tracked]) / ys))
        return x + to_rest @ self.B @ change, wanted + change

    def terminal_root(self):
        """Of the cost from stage N on, in the state and the last input."""
        n, m, w = self.n, self.m, self.w
        A = np.block([[self.A, self.B], [np.zeros((m, n)), np.eye(m)]])
        B, C = np.vstack([self.B, np.eye(m)]), (self.C / self.scale["y"][:, None])[self.tracked]
        Q = block_diag(C.T * w.output @ C, np.diag(w.input / self.scale["u"] ** 2))
        R = np.diag(w.move / self.scale["u"] ** 2)
        values, axes = np.linalg.eigh(solve_discrete_are(A, B, (Q + Q.T) / 2, R) - Q)
        return (axes * np.sqrt(values.clip(0))).T

    def plan(self, v, last_u, ahead):
        """The cost's residuals, its linear part, and the amounts by which bounds are broken."""
        o, w, (ys, us) = self.o, self.w, (self.scale[x] for x in "yu")
        moves, e = dict(zip(self.move_stages, v[:-1].reshape(-1, self.m), strict=True)), v[-1]
        x, u, price = self.estimate[: self.n], last_u, 0.0
        residuals, excess = [[np.sqrt(o.get("slack_weight", 1e5)) * e]], []
        terminal, room = o.get("terminal", 1), e * o.get("softness", 1) * ys
        for k in range(self.N):
            change = moves.get(k, 0 * u)
            u = u + change
            x = self.next_state(x, u, ahead["disturbance"][k])
            y, r, target = self.output(x), ahead["reference"][k + 1], ahead["u_target"][k]
            target = self.u0 if np.isnan(target[0]) else target
            if isinstance(o.get("u_target"), str):
                target = self.steady(r, ahead["disturbance"][k], self.u0)[1]
            last = terminal if k == self.N - 1 and terminal != "lqr" else 1
            residuals += [np.sqrt(last * w.output) * (y[self.tracked] - r) / ys[self.tracked]]
            residuals += [np.sqrt(w.move) * change / us, np.sqrt(w.input) * (u - target) / us]
            price += ahead["price"][k] @ u
            excess += [ahead["y_min"][k + 1] - room - y, y - room - ahead["y_max"][k + 1]]
            excess += [ahead["u_min"][k] - u, u - ahead["u_max"][k]]
            excess += [o.get("slew_min", -np.inf) - change, change - o.get("slew_max", np.inf)]
            excess += [np.array(o["E"]) @ u - o["h"]] if "E" in o else []
        if terminal == "lqr":
            wanted = self.u0 if isinstance(o.get("u_target"), str) else target
            rest = self.steady(r, ahead["disturbance"][self.N], wanted)
            residuals += [self.root @ (np.concatenate([x, u]) - np.concatenate(rest))]
        return np.concatenate(residuals), np.array([price]), np.concatenate(excess)

    def move(self, last_u, ahead):
        blocks = self.o.get("control_horizon", self.N)
        self.move_stages = np.cumsum([0, *blocks[:-1]]) if np.ndim(blocks) else range(blocks)
        self.root = self.terminal_root() if self.o.get("terminal") == "lqr" else None
        size = len(self.move_stages) * self.m + 1
        at_zero = self.plan(np.zeros(size), last_u, ahead)
        at_units = zip(*(self.plan(v, last_u, ahead) for v in np.eye(size)), strict=True)
        kept = [np.isfinite(each) for each in at_zero]
        (r, _, excess) = levels = [each[rows] for each, rows in zip(at_zero, kept, strict=True)]
        J, c, G = (
            (np.array(a)[:, k] - z).T for a, k, z in zip(at_units, kept, levels, strict=True)
        )
        live = np.abs(G).max(axis=1) > 1e-12
        v, duals = solve_qp(
            2 * J.T @ J, 2 * J.T @ r + c[0], G[live], np.full(live.sum(), -np.inf), -excess[live]
        )
        return last_u + v[: self.m], duals.any()


def signals_over_time(o):
    """Each table at each step, to a horizon past the end. NaN is a target that is the trim."""
    own, m, p = o["scenario"], len(o["u_trim"]), len(o["C"])
    y_trim = np.array(o["C"]) @ o["x_trim"]
    target = o.get("u_target", "none")
    defaults = {
        "reference": y_trim[o.get("tracked_outputs", list(range(p)))],
        "disturbance": o["d_trim"],
        "price": np.zeros(m),
        "u_target": np.full(m, np.nan) if isinstance(target, str) else target,
    }
    if "u_target" in own and isinstance(target, str):
        defaults["u_target"] = o["u_trim"]
    for key, size in (("y_min", p), ("y_max", p), ("u_min", m), ("u_max", m)):
        defaults[key] = np.ones(size) * o.get(key, -np.inf if "min" in key else np.inf)
    steps = np.sum(own["steps"]) + o["horizon"] + 1
    return {key: table(own.get(key), default, steps) for key, default in defaults.items()}


class Controller:
    """Called as `controller(step, y)`."""

    def __init__(self, o, weights):
        self.o, self.tables = o, signals_over_time(o)
        points = o.get("operating_point", [{}])
        rows = [
            type(weights)(*(a[i] if a.ndim > 1 else a for a in weights)) for i in range(len(points))
        ]
        shared = o | o["scenario"] | {"u_target": o.get("u_target")}
        self.points = [LocalMPC(shared | own, row) for own, row in zip(points, rows, strict=True)]
        self.u, self.modes, self.constrained = np.array(o["u_trim"]), [], 0

    def mode(self, step, y, d):
        o, own = self.o, self.o["scenario"]
        if "schedule_on" not in o:
            return np.repeat(own.get("modes", 0), own["steps"])[step]
        on = [(name[0], int(name[1:])) for name in o["schedule_on"]]
        signals = np.array([(d if x == "d" else y)[i] for x, i in on])
        scales = np.array([self.points[0].scale[x][i] for x, i in on])
        far = [np.linalg.norm((signals - p["at"]) / scales) for p in o["operating_point"]]
        stays = self.modes and far[self.modes[-1]] <= min(far) + o.get("hysteresis", 0)
        return self.modes[-1] if stays else int(np.argmin(far))

    def __call__(self, step, y):
        ahead, d = {}, self.tables["disturbance"][step]
        for key, values in self.tables.items():
            is_seen = ("bounds" if "_m" in key else key) in self.o.get("preview", ())
            ahead[key] = values[step + is_seen * np.arange(self.o["horizon"] + 1)]
        for point in self.points:
            point.correct(y)
        self.modes.append(self.mode(step, y, d))
        self.u, is_constrained = self.points[self.modes[-1]].move(self.u, ahead)
        self.constrained += is_constrained
        for point in self.points:
            point.estimate[: point.n] = point.next_state(point.estimate[: point.n], self.u, d)
        return self.u


def closed_loop(o, controller, gain, noise):
    """On the model with `gain` times its `B`. `controller(step, y)` gives the input."""
    A, B, Bd, C = (np.array(o[key], float) for key in ("A", "B", "Bd", "C"))
    x, d = np.array(o["scenario"]["x0"]), signals_over_time(o)["disturbance"]
    measured, inputs = [], []
    for step in range(np.sum(o["scenario"]["steps"])):
        measured.append((x if o.get("estimator") == "state" else C @ x) + noise[step])
        inputs.append(np.array(controller(step, measured[-1])))
        pushed = gain * B @ (inputs[-1] - o["u_trim"]) + Bd @ (d[step] - o["d_trim"])
        x = o["x_trim"] + A @ (x - o["x_trim"]) + pushed
    return SimpleNamespace(y=np.array(measured), u=np.array(inputs))
