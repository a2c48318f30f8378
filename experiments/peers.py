"""The other QP solvers, on the MPC's QPs in the usual condensed form."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import osqp
import qpax
from scipy import sparse
from scipy.linalg import block_diag, solve_discrete_are

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import definition_of, form_of
from jaxtune.qp.boxosqp import import_boxosqp

_TOLERANCE = 1e-6


class QP(NamedTuple):
    """The first rows of `A` are the identity: the input bounds."""

    H: np.ndarray
    f: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Daqp:
    """One warm-started model, with its own clock: set-up plus solves."""

    def __init__(self, qp: QP, has_input_bounds: bool = True) -> None:
        self.model = daqp.Model()
        general = qp.A[len(qp.f) :] if has_input_bounds else qp.A
        self.seconds = self.model.setup(qp.H, qp.f, general, qp.upper, qp.lower)[1]
        self.last_seconds = 0.0

    def solve(self, qp: QP) -> np.ndarray:
        self.model.update(f=qp.f, bupper=qp.upper, blower=qp.lower)
        x, _, flag, info = self.model.solve()
        if flag < 1:
            raise RuntimeError(f"DAQP failed with exit flag {flag}.")
        self.last_seconds = info["solve_time"]
        self.seconds += self.last_seconds
        return x


class Osqp:
    def __init__(self, qp: QP) -> None:
        self.model, self.seconds = osqp.OSQP(), 0.0
        matrices = (
            sparse.csc_matrix(np.triu(qp.H)),
            qp.f,
            sparse.csc_matrix(qp.A),
            qp.lower,
            qp.upper,
        )
        self.model.setup(
            *matrices, eps_abs=_TOLERANCE, eps_rel=_TOLERANCE, max_iter=10**5, verbose=False
        )

    def solve(self, qp: QP) -> np.ndarray:
        self.model.update(q=qp.f, l=qp.lower, u=qp.upper)
        result = self.model.solve(raise_error=True)
        self.seconds += result.info.run_time
        return result.x


def _condensed(problem: jt.mpc.MPCProblem, weights: jt.mpc.Weights, mode: int) -> Callable:
    """From the state's and the last input's deviations to the QP. Box and slew bounds only."""
    d, horizon = definition_of(problem), definition_of(problem).horizon
    A, B, Q, R = (a[mode % len(a)] for a in (*problem.model, *weights))
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    stages = range(horizon)
    forced = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in stages] for i in stages])
    free, moves = np.vstack(powers[1:]), np.eye(horizon * len(R))
    weighted = forced.T @ block_diag(*[Q] * (horizon - 1), solve_discrete_are(A, B, Q, R))
    H, slope = weighted @ forced + np.kron(np.eye(horizon), R), weighted @ free
    lower, upper = (
        np.concatenate([np.tile(a, horizon) for a in (u - d.u_trim[mode], x - d.x_trim[mode], s)])
        for u, x, s in (
            (d.u_min[mode], d.x_min[mode], -d.slew[mode]),
            (d.u_max[mode], d.x_max[mode], d.slew[mode]),
        )
    )
    rows = np.vstack([moves, forced, moves - np.eye(len(moves), k=-len(R))])
    shift = block_diag(np.vstack([np.zeros((len(moves), len(A))), free]), -moves[:, : len(R)])
    kept = np.isfinite(lower) | np.isfinite(upper)
    rows, shift, lower, upper = rows[kept], shift[kept], lower[kept], upper[kept]

    def qp_at(dx: np.ndarray, du: np.ndarray) -> QP:
        offset = shift @ np.concatenate([dx, du])
        return QP(H, slope @ dx, rows, lower - offset, upper - offset)

    return qp_at


class Loop(NamedTuple):
    cost: float
    native_seconds: float
    python_seconds: float
    solved: list[tuple[QP, np.ndarray]]


def closed_loop(
    solver: type[Daqp | Osqp],
    problem: jt.mpc.MPCProblem,
    plant: jt.mpc.Plant,
    weights: jt.mpc.Weights,
) -> Loop:
    """The simulation that a user would write, with one model for each mode."""
    if problem.form == "tracking":
        return _tracking_loop(solver, problem, plant, weights)
    d, started = definition_of(problem), time.perf_counter()
    x, u, cost, solved = d.x0, d.u0, 0.0, []
    builders: dict[int, Callable] = {}
    models: dict[int, Daqp | Osqp] = {}
    for mode in np.repeat(d.modes, d.steps).tolist():
        if mode not in builders:
            builders[mode] = _condensed(problem, weights, mode)
        dx, local = x - d.x_trim[mode], mode % len(plant.A)
        qp = builders[mode](dx, u - d.u_trim[mode])
        if mode not in models:
            models[mode] = solver(qp)
        solved.append((qp, models[mode].solve(qp)))
        du = solved[-1][1][: len(u)]
        cost += np.sum((d.C[0] @ dx) ** 2)
        x, u = d.x_trim[mode] + plant.A[local] @ dx + plant.B[local] @ du, d.u_trim[mode] + du
    return Loop(
        cost, sum(m.seconds for m in models.values()), time.perf_counter() - started, solved
    )


def _tracking_qp(problem: jt.mpc.MPCProblem, weights: Any) -> tuple[Callable, np.ndarray]:
    """From `z` to the QP in the free inputs, and the filter's gain. No output bounds or preview."""
    d, mpc = definition_of(problem), problem.controller(weights)
    (A, B, Bd, C, Dd), w, m = d.augmented_model, mpc.weights, len(d.u0)
    sizes = np.cumsum([d.control_horizon * m, len(A), Bd.shape[1], len(d.tracked_outputs)])
    free, x, known, r, u = np.split(np.eye(sizes[-1] + m), sizes)
    residuals, moves, v = [], [], sizes[0]
    for stage in range(d.horizon):
        if stage < d.control_horizon:
            moves.append(free[stage * m :][:m] - u)
            u = u + moves[-1]
            residuals.append((np.sqrt(w.move) / d.u_scale)[:, None] * moves[-1])
        x = A @ x + B @ u + Bd @ known
        error = (C @ x + Dd @ known)[d.tracked_outputs] - r
        residuals.append((np.sqrt(w.output) / d.y_scale[d.tracked_outputs])[:, None] * error)
        residuals.append((np.sqrt(w.input) / d.u_scale)[:, None] * u)
    E, rows = np.vstack(residuals), np.vstack([free, *moves])
    H, slope, G = E[:, :v].T @ E[:, :v], E[:, :v].T @ E[:, v:], rows[:, :v].copy()
    lower, upper = (
        np.concatenate([np.tile(a, d.control_horizon) for a in (bound - d.trim.u, slew)])
        for bound, slew in ((d.u_min, -d.slew), (d.u_max, d.slew))
    )
    return lambda z: QP(
        H, slope @ z, G, lower - rows[:, v:] @ z, upper - rows[:, v:] @ z
    ), mpc.filter_gain


def _tracking_loop(
    solver: type[Daqp | Osqp], problem: jt.mpc.MPCProblem, plant: Any, weights: Any
) -> Loop:
    """For zero trims and all outputs measured. The plant is the model that its parameters give."""
    d, started = definition_of(problem), time.perf_counter()
    known = list(range(len(d.trim.d)))
    values = {name: float(value) for name, value in plant.parameters.items()}
    true = definition_of(problem.replace(parameters=values, measured_disturbances=known)).linear
    kernel, (qp_at, L) = form_of(problem).kernel, _tracking_qp(problem, weights)
    scenario = kernel.scenarios[0].for_plant(values)
    # In NumPy, as a call of JAX between two solves cools the caches and slows DAQP's own clock.
    disturbances = np.array(scenario.disturbances)
    references = np.array(scenario.references).reshape(len(disturbances), -1)
    x, estimate, u = np.zeros(len(true.A)), np.zeros(len(L)), np.zeros(len(d.u0))
    cost, solved, model = 0.0, [], None
    noises = np.zeros(len(references)) if plant.noise is None else np.asarray(plant.noise)
    for r, upset, noise in zip(references, disturbances, noises, strict=True):
        y, seen = true.C @ x, upset[d.measured_disturbances]
        estimate = estimate + L @ (y + noise - d.augmented_model.C @ estimate)
        qp = qp_at(np.concatenate([estimate, seen, r, u]))
        model = model or solver(qp)
        solved.append((qp, model.solve(qp)))
        u, cost = solved[-1][1][: len(u)], cost + np.sum(((y - r) / d.y_scale) ** 2)
        x = true.A @ x + true.B @ u + true.Bd @ upset
        estimate = (
            d.augmented_model.A @ estimate + d.augmented_model.B @ u + d.augmented_model.Bd @ seen
        )
    assert model is not None
    return Loop(cost, model.seconds, time.perf_counter() - started, solved)


def _boxosqp(qp: QP) -> jax.Array:
    solver = import_boxosqp()(tol=_TOLERANCE)
    return solver.run(None, (qp.H, qp.f), qp.A, (qp.lower, qp.upper)).params.primal[0]


def _qpax(qp: QP) -> jax.Array:
    rows, levels = jnp.vstack([qp.A, -qp.A]), jnp.concatenate([qp.upper, -qp.lower])
    no_equalities = jnp.zeros((0, len(qp.f))), jnp.zeros(0)
    return qpax.solve_qp(qp.H, qp.f, *no_equalities, rows, levels, solver_tol=_TOLERANCE)[0]


JAX_SOLVERS: dict[str, Callable[[QP], jax.Array]] = {
    "jaxtune.qp.solve": lambda qp: jt.qp.solve(*qp).x,
    "qpax": _qpax,
    "jaxopt BoxOSQP": _boxosqp,
}
