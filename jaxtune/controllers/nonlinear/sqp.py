"""Sequential quadratic programming, with the Gauss-Newton Hessian and a line search."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.controllers.nonlinear.problem import ControlProblem, Plan, Predicted
from jaxtune.controllers.nonlinear.subproblem import Direction, direction
from jaxtune.controllers.nonlinear.sweeps import Factors, costates, factored
from jaxtune.linalg.lanes import Lanes, by_device
from jaxtune.linalg.small import shared_maximum

_BLOCK = 16
MOST_ITERATIONS = _BLOCK**2
# By the bits of the type: the step, as a share of each signal's size, at which iterations end.
_TOLERANCE = {64: 1e-6, 32: 1e-4}
# A sample whose last step was a larger share than this has not converged.
_CONVERGED = 1e-3
_LEAST_SIZE = 1e-2  # of a signal, as a share of its scale
_SHORTEST = 2.0**-12
_SUFFICIENT = 1e-2  # the share of the predicted fall in the merit that a step must achieve


class Progress(NamedTuple):
    plan: Plan
    left: Int[Array, ""]  # iterations
    last_step: Float[Array, ""]  # its size; infinite until a QP has been solved
    gap_weight: Float[Array, "horizon n"]  # those of the merit function
    row_weight: Float[Array, "horizon rows"]
    is_constrained: Bool[Array, ""]
    is_shortened: Bool[Array, ""]

    @property
    def is_solved(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.last_step)

    @property
    def has_converged(self) -> Bool[Array, ""]:
        return self.last_step <= _CONVERGED


def _iteration(problem: ControlProblem, now: Progress) -> Progress:
    predicted, slopes = problem.linearised(now.plan)
    factors = factored(problem, now.plan, predicted, slopes)
    found = direction(problem, now.plan, predicted, factors)
    length, judged = _searched(*lax.stop_gradient((problem, now, predicted, factors, found)))
    moved = now.plan.moved(found.step, length)
    return judged._replace(plan=jax.tree.map(partial(jnp.where, length > 0), moved, now.plan))


def _searched(
    problem: ControlProblem, now: Progress, predicted: Predicted, factors: Factors, found: Direction
) -> tuple[Array, Progress]:
    """The first of the lengths 1, 1/2, 1/4, ... by which this merit falls enough, or else 0:

    cost + sum(gap_weight |gap|) + sum(row_weight violation)
    """
    plan, size = now.plan, _size_of_step(problem, now.plan, found.step)
    gap_weight, row_weight = _weights(problem, now, factors, found)

    def merit(plan: Plan, predicted: Predicted) -> Array:
        penalty = jnp.sum(gap_weight * jnp.abs(predicted.gap))
        penalty += jnp.sum(row_weight * problem.violation(plan, predicted.y))
        return problem.cost_of(plan, predicted.y) + penalty

    first, info = merit(plan, predicted), jnp.finfo(size.dtype)
    fall = first - problem.cost_of(plan.moved(found.step, 1), found.y)
    is_solved, is_small = found.is_solved & jnp.isfinite(size), size <= _TOLERANCE[info.bits]

    def trial(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        length = carry[0] / 2
        moved = plan.moved(found.step, length)
        allowed = first - _SUFFICIENT * length * fall + 100 * info.eps * jnp.abs(first)
        return length, merit(moved, problem.predicted(moved)) <= allowed

    start = jnp.where(is_small, 1.0, 2.0).astype(size.dtype), is_small
    length, is_good = lax.while_loop(lambda c: is_solved & ~c[1] & (c[0] > _SHORTEST), trial, start)
    is_good &= is_solved
    return jnp.where(is_good, length, 0), Progress(
        plan=plan,
        left=jnp.where(is_good & ~is_small, now.left - 1, 0),
        last_step=jnp.where(is_solved, size, now.last_step),
        gap_weight=gap_weight,
        row_weight=row_weight,
        is_constrained=jnp.where(is_solved, jnp.any(found.dual != 0), now.is_constrained),
        is_shortened=jnp.where(is_solved, found.is_shortened, now.is_shortened),
    )


def _size_of_step(problem: ControlProblem, plan: Plan, step: Plan) -> Float[Array, ""]:
    """The largest change of a state or an input, as a share of that signal's size in the plan."""
    signals, changes = (jnp.hstack([each.x, each.u]) for each in (plan, step))
    sizes = jnp.max(jnp.abs(signals), axis=0) + _LEAST_SIZE * problem.scale
    return jnp.max(jnp.abs(changes) / sizes) + 0 * jnp.sum(changes)  # as `max` may pass over NaN


def _weights(
    problem: ControlProblem, now: Progress, factors: Factors, found: Direction
) -> tuple[Array, Array]:
    """Powell's: at least the size of each multiplier, and slow to fall."""
    unit, rows = np.eye(found.y.shape[1], dtype=found.y.dtype), problem.rows
    pulls = problem.cost.output_weight * problem.errors(found.y)
    by_outputs = jnp.zeros_like(found.y)
    for place, output in enumerate(problem.tracked):
        by_outputs += pulls[:, place, None] * unit[output]
    for place, output in enumerate(rows.outputs, rows.on_inputs):
        by_outputs -= found.dual[:, place, None] * unit[output]
    sizes = 2 * jnp.abs(costates(factors, by_outputs)), 2 * jnp.abs(found.dual)
    gap_weight, row_weight = (
        jnp.maximum(size, (size + last) / 2)
        for size, last in zip(sizes, (now.gap_weight, now.row_weight), strict=True)
    )
    return gap_weight, row_weight


@jax.custom_batching.custom_vmap
def _iterated(problem: ControlProblem, start: Progress) -> Progress:
    return lax.while_loop(lambda now: now.left > 0, partial(_iteration, problem), start)


@_iterated.def_vmap
def _iterated_in_lanes(size: int, differs: list, *data: ControlProblem | Progress) -> tuple:
    lanes, of_lane = Lanes.of(data, differs, size), lambda own: _iterated.fun(*own)
    return by_device(cpu=partial(lanes.in_turn, of_lane), lock_step=partial(lanes.map, of_lane))


@jax.custom_jvp
def _solved(problem: ControlProblem, start: Progress) -> Progress:
    return _iterated(problem, start)


@_solved.defjvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[Progress, Progress]:
    """That of the iterations that run, each through the optimality conditions of its QP.

    A loop of unknown length cannot run backwards. So these are loops of a fixed length, which skip
    what is not needed, and which keep only their start for the way back.
    """

    def repeated(update: Callable[[ControlProblem, Progress], Progress]) -> Callable:
        @jax.checkpoint
        def run(problem: ControlProblem, start: Progress) -> Progress:
            def if_unfinished(now: Progress, _: None) -> tuple[Progress, None]:
                new = lax.cond(
                    shared_maximum(now.left) > 0, update, lambda _, now: now, problem, now
                )
                return jax.tree.map(partial(jnp.where, now.left > 0), new, now), None

            return lax.scan(if_unfinished, start, length=_BLOCK)[0]

        return run

    return jax.jvp(repeated(repeated(jax.checkpoint(_iteration))), primals, tangents)


def solve(problem: ControlProblem, guess: Plan, iterations: Int[Array, ""]) -> Progress:
    """The plan is the `guess` itself if no QP could be solved."""
    no, unsolved = jnp.zeros((), bool), jnp.full((), jnp.inf, guess.x.dtype)
    weights = jnp.zeros_like(guess.x), jnp.zeros_like(problem.bounds.lower)
    return _solved(problem, Progress(guess, iterations, unsolved, *weights, no, no))
