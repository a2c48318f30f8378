"""The closed loop over a schedule of modes, and its derivative."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.mpc.condensing import Law, dense_transpose
from jaxtune.mpc.control import SOFTENED, Design, Move, Optimum, WarmStart, control
from jaxtune.qp.kernels import matvec, pick

PlantStep = Callable[[PyTree, Array, Array, Array], Array]

_BLOCK = 16
_einsum = partial(jnp.einsum, precision="highest")


class Scenario(NamedTuple):
    """The mode of each step, and the start.

    The derivative multiplies each step's solution by its mode's matrices. Steps are grouped into
    blocks of one mode, so that this is a few matrix products.
    """

    modes: Int[Array, " steps"]
    x0: Float[Array, " n"]
    u0: Float[Array, " m"]
    blocks: Int[Array, "blocks block"]  # steps; a short block repeats its last
    places: Int[Array, " steps"]  # where each step stands in the flattened blocks


def group_by_mode(modes: Int[np.ndarray, " steps"]) -> tuple[np.ndarray, np.ndarray]:
    """The `blocks` and `places` of a `Scenario`."""
    by_mode = np.split(np.argsort(modes, kind="stable"), np.cumsum(np.bincount(modes))[:-1])
    flat = np.concatenate([np.pad(s, (0, -len(s) % _BLOCK), "edge") for s in by_mode if len(s)])
    places = np.unique(flat, return_index=True)[1]
    return flat.reshape(-1, _BLOCK).astype(np.int32), places.astype(np.int32)


class Loop(NamedTuple):
    design: Design
    law: Law
    scenario: Scenario
    plant: PyTree


def _advance(step: PlantStep | None, loop: Loop, x: Array, u: Array, mode: Array) -> Array:
    if step is not None:
        return jnp.asarray(step(loop.plant, x, u, mode), x.dtype)
    x_trim, u_trim = pick(loop.design.x_trim, mode), pick(loop.design.u_trim, mode)
    A, B = (a[0] if len(a) == 1 else pick(a, mode) for a in loop.plant)
    return x_trim + (matvec(A, x - x_trim) + matvec(B, u - u_trim))


def _run(step: PlantStep | None, loop: Loop, keep_optimum: bool) -> tuple[Array, Move]:
    def one_step(state: tuple, mode: Int[Array, ""]) -> tuple[tuple, tuple[Array, Move]]:
        warm, x, u = state
        warm, move = control(loop.design, loop.law, warm, x, u, mode, keep_optimum=keep_optimum)
        return (warm, _advance(step, loop, x, move.u, mode), move.u), (x, move)

    start = (WarmStart.cold(loop.design), loop.scenario.x0, loop.scenario.u0)
    return lax.scan(one_step, start, loop.scenario.modes)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(
    step: PlantStep | None, loop: Loop
) -> tuple[Float[Array, "steps n"], Float[Array, "steps m"], Int[Array, " steps"]]:
    """The states, the inputs, and how each input was found. `step=None` is the linear plant."""
    x, move = _run(step, loop, keep_optimum=False)
    return x, move.u, move.kind


@run.defjvp
def _run_jvp(step: PlantStep | None, primals: tuple[Loop], tangents: tuple[Loop]) -> tuple:
    """With each step's working set held, the tangents follow a linear time-varying system."""
    (loop,), (tangent,) = primals, tangents
    x, move = _run(step, loop, keep_optimum=True)
    modes = loop.scenario.modes
    last_u = jnp.concatenate([loop.scenario.u0[None], move.u[:-1]])

    def at_fixed_state(loop: Loop) -> tuple[Array, Array]:
        advance = jax.vmap(partial(_advance, step, loop))
        return _inputs(loop, x, last_u, move), advance(x, move.u, modes)

    pushes = jax.jvp(at_fixed_state, (loop,), (tangent,))[1]
    plant_slopes = jax.vmap(jax.jacfwd(partial(_advance, step, loop), (0, 1)))(x, move.u, modes)

    def one_step(state: tuple[Array, Array], data: tuple) -> tuple[tuple, tuple]:
        gain, (A, B), (input_push, state_push) = data
        du = matvec(gain, jnp.concatenate(state)) + input_push
        return (matvec(A, state[0]) + matvec(B, du) + state_push, du), (state[0], du)

    start = (tangent.scenario.x0, tangent.scenario.u0)
    dx, du = lax.scan(one_step, start, (_gains(loop, move.optimum), plant_slopes, pushes))[1]
    return (x, move.u, move.kind), (dx, du, jax.custom_derivatives.zero_from_primal(move.kind))


def _by_mode(scenario: Scenario, values: Array, tables: Array, axes: str) -> Array:
    """Each step's `values` times its mode's table, whose axes are `ij` or `ji`."""
    tables = tables[scenario.modes[scenario.blocks[:, 0]]]
    products = _einsum(f"bt...i,b{axes}->bt...j", values[scenario.blocks], tables)
    return products.reshape(scenario.blocks.size, *products.shape[2:])[scenario.places]


def _gains(loop: Loop, optimum: Optimum) -> Float[Array, "steps m n+m"]:
    """The slope of each input with respect to the state and the last input."""
    law, modes = loop.law, loop.scenario.modes
    first_move = -_by_mode(loop.scenario, optimum.to_levels, law.free, "ji")
    gains = jnp.sum(law.root[modes][..., None] * first_move[:, :, None], axis=1)
    return gains.at[:, :, : law.gain.shape[1]].add(-law.gain[modes].mT)


def _inputs(loop: Loop, x: Array, last_u: Array, move: Move) -> Float[Array, "steps m"]:
    """The inputs as a function of the loop's data, right to first order.

    It is the recorded first move, corrected by the residuals of its optimality conditions.
    """
    design, law, scenario, _ = loop
    modes, optimum = scenario.modes, move.optimum
    dx = x - design.x_trim[modes]
    z = jnp.concatenate([dx, last_u - design.u_trim[modes]], axis=1)
    transpose = jax.vmap(partial(dense_transpose, design.shape))(law.columns)
    limits = jnp.stack([design.limits.lower, design.limits.upper], axis=1)
    limits = jnp.where(jnp.isfinite(limits), limits, 0)

    values = jnp.concatenate([z, optimum.point], axis=1)
    rows = _by_mode(scenario, values, jnp.concatenate([law.free, transpose], axis=1), "ij")
    rows += jnp.where((move.kind == SOFTENED)[:, None], (law.give**2)[modes] * optimum.dual, 0)
    shortfall = jnp.where(optimum.side > 0, limits[modes, 0], limits[modes, 1]) - rows
    gradient = _by_mode(scenario, optimum.dual, transpose, "ji") - optimum.point
    first_move = optimum.point[:, : design.shape.inputs]
    first_move += jnp.sum(optimum.to_levels * shortfall[:, None], axis=2)
    first_move += jnp.sum(optimum.to_gradient * gradient[:, None], axis=2)
    return (
        design.u_trim[modes]
        - jnp.sum(dx[:, :, None] * law.gain[modes], axis=1)
        + jnp.sum(first_move[:, :, None] * law.root[modes], axis=1)
    )
