"""The fast driver that suits the call: `sequential` alone, and `lockstep` under `vmap`."""

import jax
from jaxtyping import PyTree

from jaxtune.simulation import lockstep, reference, sequential
from jaxtune.simulation.closed_loop import Run
from jaxtune.simulation.mpc_loop import MPCLoop


@jax.custom_batching.custom_vmap
def run(loop: MPCLoop) -> Run:
    return sequential.run(loop)


@run.def_vmap
def _run_batch(size: int, batched: list[MPCLoop], loop: MPCLoop) -> tuple[Run, PyTree]:
    leaves, form = jax.tree.flatten(loop)
    axes = [0 if each else None for each in jax.tree.leaves(batched)]
    lane = lockstep.run if loop.constraints.uses_active_sets else reference.run
    lanes = jax.vmap(lambda *own: lane(jax.tree.unflatten(form, own)), tuple(axes), axis_size=size)
    found = lanes(*leaves)
    return found, jax.tree.map(lambda _: True, found)  # every result has the batch's axis
