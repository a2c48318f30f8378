"""The problems of `nonlinear_cases` under IPOPT and under do-mpc.

They share nothing with jaxtune but the parser of the expressions. The reference is the first row's.
"""

import operator
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

from experiments.common import Data
from jaxtune.files.expressions import parse

_OPERATORS = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
WARM: Data = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.warm_start_bound_push": 1e-8,
    "ipopt.warm_start_mult_bound_push": 1e-8,
    "ipopt.warm_start_slack_bound_push": 1e-8,
}


def _apply(operation: str, *operands: Any) -> Any:
    if operation == "-":
        return operands[0] - operands[1] if len(operands) == 2 else -operands[0]
    return (_OPERATORS.get(operation) or getattr(casadi, operation))(*operands)


class Equations:
    """CasADi functions of a case's model, with these values of its parameters or the nominal."""

    def __init__(self, case: Data, **values: float) -> None:
        self.states, self.inputs, self.dt = len(case["states"]), len(case["inputs"]), case["dt"]
        x, u = casadi.SX.sym("x", self.states), casadi.SX.sym("u", self.inputs)
        known = {name: each["value"] for name, each in case.get("parameters", {}).items()} | values
        known |= zip(
            case["states"] + case["inputs"], casadi.vertsplit(casadi.vertcat(x, u)), strict=True
        )

        def value(text: str) -> Any:
            return parse("", text, list(known))(known, _apply)

        for name, text in case.get("intermediates", {}).items():
            known[name] = value(text)
        outputs = case.get("outputs") or case["states"]
        self.rates = casadi.Function("rates", [x, u], [casadi.vertcat(*map(value, case["dxdt"]))])
        self.outputs = casadi.Function("outputs", [x], [casadi.vertcat(*map(value, outputs))])
        end, h = x, self.dt / case["substeps"]
        for _ in range(case["substeps"]):
            k1 = self.rates(end, u)
            k2 = self.rates(end + h / 2 * k1, u)
            k3 = self.rates(end + h / 2 * k2, u)
            end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rates(end + h * k3, u))
        self.following = casadi.Function("following", [x, u], [end])

    def exactly(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        def rates(_: float, x: np.ndarray) -> np.ndarray:
            return self.rates(x, u).full().ravel()

        return solve_ivp(rates, (0, self.dt), x, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


class Design:
    """A case's model with its integrators, as `z = (x, xi)`, and its stage cost."""

    def __init__(self, case: Data) -> None:
        self.case, self.model = case, (model := Equations(case))
        self.outputs, kind = model.outputs.size1_out(0), case.get("offset_model")
        count = {None: 0, "input": model.inputs, "output": self.outputs}[kind]
        x, xi = casadi.SX.sym("x", model.states), casadi.SX.sym("xi", count)
        z, u = casadi.vertcat(x, xi), casadi.SX.sym("u", model.inputs)
        following = casadi.vertcat(model.following(x, u + xi if kind == "input" else u), xi)
        y = model.outputs(x) + (xi if kind == "output" else 0)
        self.following = casadi.Function("F", [z, u], [following])
        self.y = casadi.Function("y", [z], [y])
        slopes = casadi.jacobian(following, z), casadi.jacobian(following, u), casadi.jacobian(y, z)
        self.slopes = casadi.Function("slopes", [z, u], list(slopes))
        self.size, self.u_scale = model.states + count, self.of_inputs("u_scale", 1)
        self.drift_scale = self.u_scale if kind == "input" else np.ones(count)

    def of_inputs(self, key: str, default: float) -> np.ndarray:
        return np.broadcast_to(self.case.get(key, default), self.model.inputs).astype(float)

    def of_outputs(self, key: str, default: float) -> np.ndarray:
        return np.broadcast_to(self.case.get(key, default), self.outputs).astype(float)

    def weight(self, name: str, default: float = 0) -> np.ndarray:
        return np.asarray(self.case["baseline"].get(name, default), float)

    def output_cost(self, y: Any) -> Any:
        errors = y[self.case.get("tracked_outputs", list(range(self.outputs)))]
        return casadi.sum1(self.weight("output") * (errors - self.case["reference"][0][1:]) ** 2)

    def input_cost(self, name: str, signal: Any) -> Any:
        return casadi.sum1(self.weight(name) * (signal / self.u_scale) ** 2)


class Ipopt:
    """Multiple shooting with the exact Hessian, from the shifted plan and the last multipliers."""

    def __init__(self, design: Design, tolerance: float) -> None:
        case, model, horizon = design.case, design.model, design.case["horizon"]
        self._moves: int = case.get("control_horizon") or horizon
        self._horizon, self._design = horizon, design
        X, U = (
            casadi.SX.sym("X", model.states, horizon),
            casadi.SX.sym("U", model.inputs, self._moves),
        )
        slack, z0, u0 = (
            casadi.SX.sym("e"),
            casadi.SX.sym("z", design.size),
            casadi.SX.sym("u", model.inputs),
        )
        cost, z, last = case.get("slack_weight", 1e5) * slack**2, z0, u0
        rows: list[tuple[Any, float, float]] = []
        slew = design.of_inputs("slew", np.inf)
        y_min, y_max = design.of_outputs("y_min", -np.inf), design.of_outputs("y_max", np.inf)
        for stage in range(horizon):
            u = U[:, min(stage, self._moves - 1)] * design.u_scale
            gap = design.following(z, u)[: model.states] - X[:, stage]
            z = casadi.vertcat(X[:, stage], z0[model.states :, 0])
            y, factor = design.y(z), case.get("terminal", 1) if stage == horizon - 1 else 1
            cost += factor * design.output_cost(y) + design.input_cost("input", u)
            cost += design.input_cost("move", u - last)
            rows += [(gap[i], 0, 0) for i in range(model.states)]
            rows += [(u[i] - last[i], -s, s) for i, s in enumerate(slew) if stage < self._moves]
            rows += [(y[i] + slack, bound, np.inf) for i, bound in enumerate(y_min)]
            rows += [(y[i] - slack, -np.inf, bound) for i, bound in enumerate(y_max)]
            last = u
        g, lbg, ubg = zip(*(row for row in rows if np.isfinite(row[1:]).any()), strict=True)
        variables = casadi.vertcat(casadi.vec(X), casadi.vec(U), slack)
        program = {"x": variables, "p": casadi.vertcat(z0, u0), "f": cost, "g": casadi.vertcat(*g)}
        options: Data = QUIET | {"ipopt.tol": tolerance}
        self._solvers = [
            casadi.nlpsol("mpc", "ipopt", program, options | more) for more in ({}, WARM)
        ]
        lbx, ubx = (
            np.r_[
                np.full(X.numel(), none),
                np.tile(design.of_inputs(key, none) / design.u_scale, self._moves),
                none,
            ]
            for key, none in (("u_min", -np.inf), ("u_max", np.inf))
        )
        self._bounds = {"lbg": lbg, "ubg": ubg, "lbx": lbx, "ubx": ubx}
        self._warm: Data = {}

    def __call__(self, z: np.ndarray, last_u: np.ndarray) -> np.ndarray:
        states, scale = self._design.model.states, self._design.u_scale
        first = np.r_[np.tile(z[:states], self._horizon), np.tile(last_u / scale, self._moves), 0]
        solver = self._solvers[bool(self._warm)]
        found = solver(p=np.r_[z, last_u], **self._bounds, **{"x0": first} | self._warm)
        if not solver.stats()["success"]:
            raise RuntimeError(f"IPOPT ended with {solver.stats()['return_status']}.")
        X, U, slack = np.split(found["x"].full().ravel(), [states * self._horizon, -1])
        shifted = np.r_[X[states:], X[-states:], U[len(scale) :], U[-len(scale) :], slack]
        self._warm = {"x0": shifted, "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return U[: len(scale)] * scale


class DoMpc:
    """With its defaults, which are orthogonal collocation and IPOPT. It has a slack for each stage.

    It has no control horizon and no filter, so it serves only cases that need neither.
    """

    def __init__(self, design: Design, options: Data = QUIET, **settings: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its optional parts, and of how it calls CasADi
            self._mpc, self._has_begun = self._built(design, options, settings), False

    def restart(self) -> None:
        self._mpc.reset_history()
        self._has_begun = self._mpc.flags["initial_run"] = False

    @staticmethod
    def _built(design: Design, options: Data, settings: Data) -> Any:
        import do_mpc

        case, equations, model = design.case, design.model, do_mpc.model.Model("continuous")
        x = model.set_variable("_x", "x", (equations.states, 1))
        u = model.set_variable("_u", "u", (equations.inputs, 1))
        model.set_rhs("x", equations.rates(x, u))
        model.setup()
        x, u = model.x["x"], model.u["u"]
        mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=case["horizon"], t_step=case["dt"], nlpsol_opts=options, **settings)
        of_outputs = design.output_cost(y := equations.outputs(x))
        stage_cost = of_outputs + design.input_cost("input", u)
        mpc.set_objective(mterm=case.get("terminal", 1) * of_outputs, lterm=stage_cost)
        mpc.set_rterm(u=design.weight("move") * np.ones(equations.inputs))
        mpc.scaling["_u", "u"] = design.u_scale
        mpc.bounds["lower", "_u", "u"] = design.of_inputs("u_min", -np.inf)
        mpc.bounds["upper", "_u", "u"] = design.of_inputs("u_max", np.inf)
        for index, bound in enumerate(design.of_outputs("y_max", np.inf)):
            if np.isfinite(bound):
                price = case["slack_weight"]
                mpc.set_nl_cons(
                    f"y{index}", y[index], bound, soft_constraint=True, penalty_term_cons=price
                )
        mpc.setup()
        return mpc

    def __call__(self, z: np.ndarray, last_u: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not self._has_begun:
                self._mpc.x0, self._mpc.u0, self._has_begun = z, last_u, True
                self._mpc.set_initial_guess()
            return self._mpc.make_step(z).ravel()


class LinearDoMpc(DoMpc):
    """On the exact discretisation of the model's slopes at rest at 0.

    do-mpc has no rate limits, so the last input is a state and the move is its input.
    """

    @staticmethod
    def _built(design: Design, options: Data, settings: Data) -> Any:
        import do_mpc

        case, equations, model = design.case, design.model, do_mpc.model.Model("discrete")
        n, m = equations.states, equations.inputs
        both = casadi.SX.sym("both", n + m)
        slopes = casadi.jacobian(equations.rates(both[:n], both[n:]), both)
        at_rest = casadi.evalf(casadi.substitute(slopes, both, 0 * both)).full()
        hold = expm(case["dt"] * np.pad(at_rest, ((0, m), (0, 0))))
        z, move = (
            model.set_variable("_x", "z", (n + m, 1)),
            model.set_variable("_u", "move", (m, 1)),
        )
        model.set_rhs("z", hold @ (z + casadi.vertcat(np.zeros(n), move)))
        model.setup()
        z, move = model.x["z"], model.u["move"]
        mpc = do_mpc.controller.MPC(model)
        constant = {f"ipopt.{each}_constant": "yes" for each in ("hessian", "jac_c", "jac_d")}
        mpc.set_param(
            n_horizon=case["horizon"], t_step=case["dt"], nlpsol_opts=options | constant, **settings
        )
        of_outputs = design.output_cost(equations.outputs(z[:n]))
        mpc.set_objective(mterm=of_outputs, lterm=of_outputs + design.input_cost("move", move))
        mpc.set_rterm(move=np.zeros(m))
        for side, key, sign in (("lower", "u_min", -1), ("upper", "u_max", 1)):
            bound = np.r_[np.full(n, sign * np.inf), design.of_inputs(key, sign * np.inf)]
            mpc.bounds[side, "_x", "z"] = mpc.terminal_bounds[side, "z"] = bound
            mpc.bounds[side, "_u", "move"] = sign * design.of_inputs("slew", np.inf)
        mpc.setup()
        return mpc

    def __call__(self, z: np.ndarray, last_u: np.ndarray) -> np.ndarray:
        return last_u + super().__call__(np.r_[z, last_u], 0 * last_u)


class Filter:
    """The extended Kalman filter of the manual, with a `y_scale` of 1."""

    def __init__(self, design: Design, u0: np.ndarray) -> None:
        self._design, states = design, design.model.states
        self.z = np.pad(
            np.broadcast_to(design.case.get("x_trim", 0.0), states), (0, design.size - states)
        )
        A, noise, C = self._slopes(u0)
        self._P = solve_discrete_are(A.T, C.T, noise, np.eye(len(C)))

    def _slopes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = self._design
        A, B, C = (each.full() for each in design.slopes(self.z, u))
        drift = np.pad(design.weight("drift", 1) * design.drift_scale**2, (design.model.states, 0))
        return A, B * design.weight("process", 1) * design.u_scale**2 @ B.T + np.diag(drift), C

    def correct(self, y: np.ndarray) -> np.ndarray:
        C = self._slopes(np.zeros(self._design.model.inputs))[2]
        gain = self._P @ C.T @ np.linalg.inv(C @ self._P @ C.T + np.eye(len(C)))
        self.z = self.z + gain @ (y - self._design.y(self.z).full().ravel())
        self._P = self._P - gain @ C @ self._P
        return self.z

    def predict(self, u: np.ndarray) -> None:
        A, noise, _ = self._slopes(u)
        self.z, self._P = (
            self._design.following(self.z, u).full().ravel(),
            A @ self._P @ A.T + noise,
        )


class Loop(NamedTuple):
    y: np.ndarray
    u: np.ndarray
    seconds: float  # in the controller's solver alone


def closed_loop(case: Data, solver: Callable[[Design], Any], **parameters: float) -> Loop:
    """On the plant with these `parameters`, which SciPy integrates."""
    design, plant = Design(case), Equations(case, **parameters)
    controller, x, u = solver(design), np.array(case["x0"], float), design.of_inputs("u0", 0)
    own_filter = None if case.get("estimator") == "state" else Filter(design, u)
    outputs, inputs, seconds = [], [], 0.0
    for _ in range(case["steps"]):
        outputs.append(plant.outputs(x).full().ravel())
        z = own_filter.correct(outputs[-1]) if own_filter else x
        started = time.perf_counter()
        inputs.append(u := controller(z, u))
        seconds += time.perf_counter() - started
        if own_filter:
            own_filter.predict(u)
        x = plant.exactly(x, u)
    return Loop(np.array(outputs), np.array(inputs), seconds)
