"""The fast driver that suits the call: `sequential` on a CPU, and else a lock step under `vmap`."""

import jax
from jaxtyping import PyTree

from jaxtune.linalg.lanes import Lanes, by_device
from jaxtune.simulation import reference
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast import lockstep, sequential
from jaxtune.simulation.fast.mpc_loop import MPCLoop
from jaxtune.simulation.fast.shared import driver as shared


@jax.custom_batching.custom_vmap
def run(loop: MPCLoop) -> Run:
    return sequential.run(loop)


@run.def_vmap
def _run_batch(size: int, batched: list[MPCLoop], loop: MPCLoop) -> tuple[Run, PyTree]:
    (differs,) = batched
    lanes, scenario = Lanes.of(loop, differs, size), differs.scenario
    has_own_qps = differs.controller, differs.prepared, scenario.schedule, scenario.length

    def lock_step() -> Run:
        if not loop.constraints.uses_active_sets:
            return lanes.map(reference.run)
        return lanes.map(lockstep.run) if any(jax.tree.leaves(has_own_qps)) else shared.run(lanes)

    return by_device(cpu=lambda: lanes.in_turn(sequential.run), lock_step=lock_step)
