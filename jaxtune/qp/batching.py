"""Many QPs under `vmap`. A CPU solves them in turn, and factors a shared `H` and `A` once."""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import PyTree

from jaxtune.linalg.lanes import Lanes, by_device, for_each_lane
from jaxtune.linalg.small import put_each
from jaxtune.qp.definite import QP, factored, solve_definite
from jaxtune.qp.proximal import solve_convex
from jaxtune.qp.status import Solution


def solver(max_iterations: int, *, with_factors: bool) -> Callable[[QP], PyTree]:
    """`solve_convex` with a batching rule. Only a derivative needs the factors that it returns."""

    def solve_one(qp: QP) -> PyTree:
        found = solve_convex(qp.symmetric(), max_iterations)
        return found if with_factors else found[0]

    def with_shared_matrices(lanes: Lanes) -> Solution:
        """The first pass is nearly always the last. Where it is not, the lane starts again."""
        lanes = lanes._replace(data=lanes.data.symmetric())
        factors = factored(lanes.data.H, lanes.data.A)
        found = lanes.in_turn(lambda qp: solve_definite(qp, max_iterations, factors)[0])
        return for_each_lane(
            ~found.ok, lambda lane, rest: put_each(rest, lane, solve_one(lanes.at(lane))), found
        )

    def solve_many(size: int, differs: list[QP], qp: QP) -> tuple:
        lanes = Lanes.of(qp, differs, size)
        on_cpu = partial(with_shared_matrices, lanes)
        if with_factors or differs[0].H or differs[0].A:
            on_cpu = partial(lanes.in_turn, solve_one)
        return by_device(cpu=on_cpu, lock_step=partial(lanes.map, solve_one))

    solve = jax.custom_batching.custom_vmap(solve_one)
    solve.def_vmap(solve_many)
    return solve
