"""The reference driver: any controller on any plant, one step after another.

                        reference          disturbance
                            |                   |
                            v          u        v
                +-----> controller --------> plant ----+----> x, y
                |                                      |
                +--------------- sensors <-------------+
                                    ^
                                    | noise

The other drivers give the same run, faster, for a controller that has a QP.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxtune.simulation.closed_loop import ClosedLoop, Run


def run(loop: ClosedLoop) -> Run:
    plant, controller, scenario = loop.plant, loop.controller, loop.scenario

    def one_step(carry: tuple, step: Int[Array, ""]) -> tuple[tuple, Run]:
        plant_state, controller_state, last_u = carry
        now = scenario.at(step)
        signals = plant.output(plant_state, now.disturbance, step)
        observation = loop.observe(signals, now, last_u)
        controller_state, move = controller.step(loop.prepared, controller_state, observation)
        plant_state = plant.step(plant_state, move.u, now.disturbance, step, now.mode)
        return (plant_state, controller_state, move.u), Run(signals, move.u, jnp.int32(move.kind))

    first_state = plant.init(scenario.x0, scenario.disturbances)
    start = first_state, controller.init(loop.prepared, loop.start(first_state)), scenario.u0
    return lax.scan(one_step, start, jnp.arange(scenario.steps, dtype=jnp.int32))[1]
