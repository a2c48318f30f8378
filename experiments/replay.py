"""DAQP on the QPs of one of jaxtune's own runs, for any MPC.

They are in the least-distance form, to which DAQP would otherwise have to bring them itself.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from experiments.peers import QP, Daqp
from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem, form_of
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.simulation.fast import sequential
from jaxtune.simulation.fast.mpc_loop import MPCLoop

_NO_BOUND = 1e30  # DAQP's


class Replay(NamedTuple):
    setup_seconds: float
    step_seconds: Float[np.ndarray, " steps"]  # by DAQP's own clock
    error: float  # the largest difference of an input

    @property
    def seconds(self) -> float:
        return self.setup_seconds + float(self.step_seconds.sum())


@eqx.filter_jit
def _qps(kernel: ClosedLoopKernel, plant: PyTree, weights: Any, scenario: Any) -> tuple:
    loop = kernel.loop(kernel.full_plant(plant), kernel.prepare(weights), scenario)
    assert isinstance(loop, MPCLoop)
    inputs, layout = sequential.run(loop).u, loop.constraints.layout

    def one_step(carry: tuple, now: tuple) -> tuple:
        (states, last_u), (step, u) = carry, now
        qp, estimate, _ = loop.build_qp(states, last_u, step)
        found = qp.mode, *qp.bounds()[:2], u - qp.unconstrained_input()
        return (loop.advance(states, estimate, u, step), u), found

    steps = jnp.arange(len(inputs), dtype=jnp.int32), inputs
    modes = jnp.arange(len(loop.constraints.u_trim), dtype=jnp.int32)
    G = lax.map(lambda mode: layout.hard_matrix(loop.parametric, mode), modes)
    each_step: Any = lax.scan(one_step, (loop.init(), loop.scenario.u0), steps)[1]
    return G[:, :, : layout.variables], loop.parametric.input_scaling, each_step


def replay(problem: ClosedLoopProblem, plant: PyTree, weights: Any) -> Replay:
    """Over all scenarios, with one warm-started model for each mode."""
    kernel, setup, times, error = form_of(problem).kernel, 0.0, [], 0.0
    for index, scenario in enumerate(kernel.scenarios):
        G, scaling, steps = jax.device_get(_qps(kernel, plant, weights, np.array(index, np.int32)))
        models: dict[int, Daqp] = {}
        for mode, lower, upper, change in zip(*(a[: scenario.steps] for a in steps), strict=True):
            kept, size = np.isfinite(lower) | np.isfinite(upper), G.shape[2]
            bounds = np.clip([lower[kept], upper[kept]], -_NO_BOUND, _NO_BOUND)
            qp = QP(np.eye(size), np.zeros(size), G[mode][kept], *bounds)
            if mode not in models:
                models[mode] = Daqp(qp, has_input_bounds=False)
                setup += models[mode].seconds
            plan = models[mode].solve(qp)
            times.append(models[mode].last_seconds)
            error = max(error, np.abs(plan[: len(change)] @ scaling[mode] - change).max())
    return Replay(setup, np.array(times), float(error))
