"""`solve_step` for JAX's transformations: its rule under `vmap`, and its derivative."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxtune.controllers.mpc.sensitivity import input_to_first_order
from jaxtune.controllers.mpc.solving import (
    SOFTENED,
    StepSolution,
    WarmStart,
    solve_step,
    unconstrained_solution,
)
from jaxtune.controllers.mpc.step_qp import StepQP, excludes_zero
from jaxtune.linalg.lanes import Lanes, by_device, for_each_lane
from jaxtune.linalg.small import pick, pick_each, put_each, whole_operations

Solved = tuple[WarmStart, StepSolution]


def _with_batching_rule(with_sensitivity: bool) -> Callable[[StepQP, WarmStart], Solved]:
    def solve_one(qp: StepQP, warm: WarmStart) -> Solved:
        return solve_step(qp, warm, with_sensitivity=with_sensitivity)

    def on_cpu(lanes: Lanes, share_rows: bool) -> Solved:
        """All lanes are tested at once, and only those that meet a bound go to the solver."""

        def without_solver(data: tuple[StepQP, WarmStart]) -> tuple:
            qp, warm = data
            qp = qp._replace(known_rows=qp.unconstrained_rows())
            free = warm._replace(mode=jnp.int32(-1)), unconstrained_solution(qp, with_sensitivity)
            return excludes_zero(qp.bounds()), qp.known_rows, free

        with whole_operations():
            wanted, rows, (cold, solutions) = lanes.map(without_solver)

        def qp_of(lane: Array) -> StepQP:
            return lanes.at(lane)[0]._replace(known_rows=pick(rows, lane))

        def from_neighbour(lane: Array, carry: Solved) -> Solved:
            warm, solution = solve_one(qp_of(lane), carry[0])
            return warm, put_each(carry[1], lane, solution)

        def from_last_step(lane: Array, carry: Solved) -> Solved:
            warm = pick_each(carry[0], lane)._replace(mode=lanes.at(lane)[1].mode)
            return put_each(carry, lane, solve_one(qp_of(lane), warm))

        if not share_rows:
            return for_each_lane(wanted, from_last_step, (cold, solutions))
        # Under one controller, the lane before has nearly the same active set.
        first = WarmStart.cold(lanes.data[0].constraints)
        return cold, for_each_lane(wanted, from_neighbour, (first, solutions))[1]

    def solve_many(size: int, differs: list, qp: StepQP, warm: WarmStart) -> tuple:
        lanes = Lanes.of((qp, warm), differs, size)
        in_lock_step = partial(lanes.map, lambda data: solve_one(*data))
        share_rows = not any(jax.tree.leaves(differs[0].parametric))
        return by_device(cpu=partial(on_cpu, lanes, share_rows), lock_step=in_lock_step)

    solve = jax.custom_batching.custom_vmap(solve_one)
    solve.def_vmap(solve_many)
    return solve


solve_with_sensitivity = _with_batching_rule(with_sensitivity=True)
_solve_alone = _with_batching_rule(with_sensitivity=False)


@jax.custom_jvp
def _solve(qp: StepQP, warm: WarmStart) -> Solved:
    return _solve_alone(qp, warm)


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    warm, (u, kind, sensitivity) = solve_with_sensitivity(*primals)

    def near_solution(qp: StepQP) -> Array:
        constraints = qp.constraints
        local = pick_each((qp.parametric, constraints.u_trim, constraints.limits), qp.mode)
        assert sensitivity is not None
        return input_to_first_order(constraints.layout, local, qp.z, kind == SOFTENED, sensitivity)

    constant = jax.tree.map(jax.custom_derivatives.zero_from_primal, (warm, kind))
    du = jax.jvp(near_solution, primals[:1], tangents[:1])[1]
    return (warm, StepSolution(u, kind, None)), (constant[0], StepSolution(du, constant[1], None))


def solve(qp: StepQP, warm: WarmStart) -> Solved:
    """The derivative is exact while the active set stays the same. A warm start has none."""
    warm, solution = _solve(qp, warm)
    return lax.stop_gradient(warm), solution
