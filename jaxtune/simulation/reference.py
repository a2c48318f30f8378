"""The reference driver: any controller on any plant, one step after another.

                reference                    disturbance
                    |                             |
                    v        u                    v
        +-----> controller -----> actuators --> plant ----+----> x, y
        |                                                 |
        +--------------------- sensors <------------------+
                                  ^
                                  | noise

The other drivers give the same run, faster, for a controller that has a QP.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxtune.simulation.closed_loop import ClosedLoop, Run


def run(loop: ClosedLoop) -> Run:
    controller, scenario = loop.controller, loop.scenario

    def one_step(carry: tuple, step: Int[Array, ""]) -> tuple[tuple, Run]:
        rig, state, last_u = carry
        signals, observation = loop.observe(rig, last_u, step)
        state, move = controller.step(loop.prepared, state, observation)
        return (loop.apply(rig, move.u, step), state, move.u), loop.record(signals, state, move)

    rig, first = loop.begin()
    start = rig, controller.init(loop.prepared, first), scenario.u0
    return lax.scan(one_step, start, jnp.arange(scenario.steps, dtype=jnp.int32))[1]
