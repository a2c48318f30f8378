"""The benchmark's part on a user's own JAX code: `vmap` over `qp.solve`, and over an MPC's step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

import jaxtune as jt
from experiments import cases, peers
from experiments.common import Data
from experiments.meters import on_cores, seconds
from jaxtune.assembly.closed_loop_problem import definition_of
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner

_TOLERANCE = 1e-9
_SHARED = peers.QP(None, 0, None, 0, 0)  # type: ignore[arg-type]


def box_qps(variables: int, count: int) -> list[peers.QP]:
    """Those of an MPC with two inputs, on a chain of masses that starts at random states."""
    A, B = (each[0] for each in cases.chain(8).model)
    B, horizon = B[:, [0, 2]], variables // 2
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    stages = range(horizon)
    forced = np.block([[powers[i - j] @ B * (i >= j) for j in stages] for i in stages])
    H, slope = forced.T @ forced + 0.1 * np.eye(variables), forced.T @ np.vstack(powers[1:])
    starts = 0.25 * np.random.default_rng(0).normal(size=(count, len(A)))
    bound = np.full(variables, 0.2)
    return [peers.QP(H, slope @ x, np.eye(variables), -bound, bound) for x in starts]


def _by_turns(functions: dict[str, Callable[[], float]], turns: int) -> Data:
    """The median of each one's seconds. They take turns, so a changing pace slows all alike."""
    with on_cores(1):
        times = [[function() for function in functions.values()] for _ in range(turns)]
    return dict(zip(functions, np.median(times, axis=0).tolist(), strict=True))


def batched_qps(variables: int, count: int, turns: int, with_qpax: bool) -> Data:
    """Microseconds for each QP, cold. DAQP gets the bounds as simple ones, which suits it best."""
    qps = box_qps(variables, count)
    apart = jax.tree.map(lambda *leaves: np.stack(leaves), *qps)
    shared = apart._replace(H=qps[0].H, A=qps[0].A)
    optima = np.array([peers.Daqp(qp).solve(qp) for qp in qps])

    def daqp() -> float:
        total = 0.0
        for qp in qps:
            (model := peers.Daqp(qp)).solve(qp)
            total += model.seconds
        return total

    ours, qpax = peers.JAX_SOLVERS["jaxtune.qp.solve"], peers.JAX_SOLVERS["qpax"]
    ways: dict[str, Any] = {
        "shared": (jax.vmap(ours, [_SHARED]), shared),
        "apart": (jax.vmap(ours), apart),
        "map": (partial(lax.map, ours), apart),
    }
    if with_qpax:
        ways["qpax"] = jax.vmap(qpax, [_SHARED]), shared
    timed, errors = {"daqp": daqp}, {}
    for name, (function, batch) in ways.items():
        call = partial(jax.jit(function), jax.device_put(batch))
        timed[name], errors[name] = partial(seconds, call, 5), float(np.abs(call() - optima).max())
        if name != "qpax" and not errors[name] <= _TOLERANCE:
            raise RuntimeError(f"The solutions differ from DAQP's by {errors[name]:.1e}.")
    found = {f"{name}_us": 1e6 * each / count for name, each in _by_turns(timed, turns).items()}
    active = np.mean(np.sum(np.abs(optima) > qps[0].upper - 1e-12, axis=1))
    return found | {"active": active, "errors": errors}


def own_scan(problem: jt.mpc.MPCProblem, plants: int, turns: int) -> Data:
    """Microseconds a step of a user's `vmap` over a `scan` of `step`, and of `certify`.

    Both get the baseline, and the certificate's plants.
    """
    d, mpc, weights = definition_of(problem), problem.policy, problem.baseline
    modes, C = np.repeat(d.modes, d.steps), np.broadcast_to(d.C, (len(d.x_trim), *d.C.shape[1:]))

    def cost(prepared: Any, plant: Any) -> jax.Array:
        def step(carry: tuple, now: tuple) -> tuple[tuple, jax.Array]:
            (x, state, u), (mode, x_trim, u_trim, C) = carry, now
            state, move = mpc.step(prepared, state, jt.loop.Observation(x, u, mode=mode))
            A, B = (each[mode % len(each)] for each in plant[:2])
            following = x_trim + A @ (x - x_trim) + B @ (move.u - u_trim)
            return (following, state, move.u), ((C @ (x - x_trim)) ** 2).sum()

        first = d.x0, mpc.init(prepared, jt.loop.Start(d.x0, d.u0)), d.u0
        return lax.scan(step, first, (modes, d.x_trim[modes], d.u_trim[modes], C[modes]))[1].sum()

    @jax.jit
    def costs(weights: Any, fleet: Any) -> jax.Array:
        return jax.vmap(partial(cost, mpc.prepare(weights)))(fleet)

    fleet = jax.device_put(Runner(problem).plants(0, Stream.CERTIFICATE, 0, plants))
    options: Data = {"margins": False, "progress": False, "batching": "sequential"}
    certify = partial(jt.certify, problem, weights, 1, plants, **options)
    error = float(np.abs(costs(weights, fleet) / certify().costs - 1).max())
    if not error <= 1e-6:
        raise RuntimeError(f"The costs differ from the certificate's by {error:.1e}.")
    ways = {"scan": partial(costs, weights, fleet), "certify": certify}
    found = _by_turns({name: partial(seconds, each) for name, each in ways.items()}, turns)
    return {f"{name}_us": 1e6 * each / (plants * len(modes)) for name, each in found.items()}


def measured(quick: bool) -> Data:
    if quick:
        return {"qps": {10: batched_qps(10, 4, 1, with_qpax=False)}, "scans": {}}
    problems = {name: getattr(jt.examples, name)() for name in ("airpath", "afti16", "diesel")}
    problems["12 states"] = cases.chain(12)
    return {
        "qps": {size: batched_qps(size, 256, 15, with_qpax=True) for size in (10, 20, 40, 80)},
        "scans": {name: own_scan(each, 1024, 7) for name, each in problems.items()},
    }
