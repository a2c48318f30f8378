"""The fast driver that suits the call: `sequential` alone, and a lock step under `vmap`."""

import jax
from jaxtyping import PyTree

from jaxtune.simulation import reference
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.fast import lockstep, sequential
from jaxtune.simulation.fast.mpc_loop import MPCLoop
from jaxtune.simulation.fast.shared import driver as shared
from jaxtune.simulation.fast.shared.lanes import Lanes


@jax.custom_batching.custom_vmap
def run(loop: MPCLoop) -> Run:
    return sequential.run(loop)


@run.def_vmap
def _run_batch(size: int, batched: list[MPCLoop], loop: MPCLoop) -> tuple[Run, PyTree]:
    (differs,) = batched
    lanes = Lanes(loop, tuple(jax.tree.leaves(differs)), size)
    scenario = differs.scenario.schedule, differs.scenario.length
    if not loop.constraints.uses_active_sets:
        found = lanes.map(reference.run)
    elif any(jax.tree.leaves((differs.controller, differs.prepared, scenario))):
        found = lanes.map(lockstep.run)
    else:
        found = shared.run(lanes)
    return found, jax.tree.map(lambda _: True, found)  # every result has the batch's axis
