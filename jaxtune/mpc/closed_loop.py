"""The closed loop over a schedule of modes, and its derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxtune.leaves import unpacked
from jaxtune.linalg import Data
from jaxtune.linalg.small import matvec, pick, put, when
from jaxtune.mpc.condensing import Law, dense_transpose
from jaxtune.mpc.control import (
    FREE,
    SOFTENED,
    Design,
    Optimum,
    WarmStart,
    control,
    no_optimum,
    slope,
)

PlantStep = Callable[[PyTree, Array, Array, Array], Array]

_BLOCK = 32
_einsum = partial(jnp.einsum, precision="highest")


class Scenario(NamedTuple):
    """The mode of each step, and the start.

    The derivative multiplies each step's solution by its mode's matrices. Steps are grouped into
    blocks of one mode, so that this is a few matrix products.
    """

    modes: Int[Data, " steps"]
    x0: Float[Data, " n"]
    u0: Float[Data, " m"]
    blocks: Int[Data, "blocks block"]  # steps; a short block repeats its last
    places: Int[Data, " steps"]  # where each step stands in the flattened blocks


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


def _advance(step: PlantStep | None, loop: Loop, x: Array, u: Array, mode: Any) -> Array:
    if step is not None:
        return jnp.asarray(step(unpacked(loop.plant), x, u, mode), x.dtype)
    x_trim, u_trim = pick(loop.design.x_trim, mode), pick(loop.design.u_trim, mode)
    A, B = (a[0] if len(a) == 1 else pick(a, mode) for a in loop.plant)
    return x_trim + (matvec(A, x - x_trim) + matvec(B, u - u_trim))


def _run(step: PlantStep | None, loop: Loop, keep_optima: bool) -> tuple[tuple, Optimum | None]:
    """The optima, if kept, are laid out in the scenario's blocks, and are zero on free steps."""
    design, law, scenario, plant = loop
    is_model = None
    if step is None:
        is_model = jnp.all(plant.A == design.model.A) & jnp.all(plant.B == design.model.B)

    def one_step(state: tuple, now: tuple) -> tuple[tuple, tuple]:
        (warm, x, u, optima), (mode, place) = state, now
        warm, move = control(
            design, law, warm, x, u, mode, as_predicted=is_model, keep_optimum=keep_optima
        )
        if keep_optima:
            optima = when(
                move.kind != FREE,
                lambda kept: jax.tree.map(lambda a, new: put(a, place, new), kept, move.optimum),
                optima,
            )
        return (warm, _advance(step, loop, x, move.u, mode), move.u, optima), (x, move.u, move.kind)

    blank = (
        no_optimum(design.shape, scenario.x0.dtype, scenario.blocks.size) if keep_optima else None
    )
    start = (WarmStart.cold(design), scenario.x0, scenario.u0, blank)
    (*_, optima), trajectory = lax.scan(one_step, start, (scenario.modes, scenario.places))
    return trajectory, jax.tree.map(
        lambda a: a.reshape(*scenario.blocks.shape, *a.shape[1:]), optima
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(
    step: PlantStep | None, loop: Loop
) -> tuple[Float[Array, "steps n"], Float[Array, "steps m"], Int[Array, " steps"]]:
    """The states, the inputs, and how each input was found. `step=None` is the linear plant."""
    return _run(step, loop, keep_optima=False)[0]


@run.defjvp
def _run_jvp(step: PlantStep | None, primals: tuple[Loop], tangents: tuple[Loop]) -> tuple:
    """With each step's working set held, the tangents follow a linear time-varying system."""
    (loop,), (tangent,) = primals, tangents
    (x, u, kind), optima = _run(step, loop, keep_optima=True)
    assert optima is not None
    modes, last_u = loop.scenario.modes, jnp.concatenate([loop.scenario.u0[None], u[:-1]])

    def at_fixed_state(loop: Loop) -> tuple[Array, Array]:
        advance = jax.vmap(partial(_advance, step, loop))
        return _inputs(loop, x, last_u, kind, optima), advance(x, u, modes)

    def one_step(state: tuple, now: tuple) -> tuple[tuple, tuple]:
        x, u, mode, gain, (input_push, state_push) = now
        du = matvec(gain, jnp.concatenate(state)) + input_push
        dx = jax.jvp(lambda x, u: _advance(step, loop, x, u, mode), (x, u), (state[0], du))[1]
        return (dx + state_push, du), (state[0], du)

    pushes = jax.jvp(at_fixed_state, (loop,), (tangent,))[1]
    start = (tangent.scenario.x0, tangent.scenario.u0)
    dx, du = lax.scan(one_step, start, (x, u, modes, _gains(loop, optima), pushes))[1]
    return (x, u, kind), (dx, du, jax.custom_derivatives.zero_from_primal(kind))


def _of_blocks(scenario: Scenario, tables: PyTree) -> PyTree:
    return jax.tree.map(lambda table: table[scenario.modes[scenario.blocks[:, 0]]], tables)


def _in_order(
    scenario: Scenario, blocks: Float[Array, "blocks block ..."]
) -> Float[Array, "steps ..."]:
    return blocks.reshape(scenario.blocks.size, *blocks.shape[2:])[scenario.places]


def _gains(loop: Loop, optima: Optimum) -> Float[Array, "steps m n+m"]:
    """The slope of each input with respect to the state and the last input."""
    law = _of_blocks(loop.scenario, loop.law)
    return _in_order(loop.scenario, jax.vmap(slope)(law, optima.to_levels))


def _inputs(
    loop: Loop, x: Array, last_u: Array, kind: Array, optima: Optimum
) -> Float[Array, "steps m"]:
    """The inputs as a function of the loop's data, right to first order.

    It is the recorded first move, corrected by the residuals of its optimality conditions.
    """
    design, scenario = loop.design, loop.scenario
    tables = (loop.law, design.x_trim, design.u_trim, design.limits)
    law, x_trim, u_trim, limits = _of_blocks(scenario, tables)
    dx = x[scenario.blocks] - x_trim[:, None]
    z = jnp.concatenate([dx, last_u[scenario.blocks] - u_trim[:, None]], axis=2)
    transpose = jax.vmap(partial(dense_transpose, design.shape))(law.columns)
    lower, upper = (jnp.where(jnp.isfinite(a), a, 0)[:, None] for a in (limits.lower, limits.upper))

    rows = _einsum("btz,bzr->btr", z, law.free) + _einsum("btv,bvr->btr", optima.point, transpose)
    rows += (kind[scenario.blocks] == SOFTENED)[..., None] * optima.dual * law.give[:, None] ** 2
    shortfall = jnp.where(optima.dual > 0, lower, upper) - rows
    gradient = _einsum("btr,bvr->btv", optima.dual, transpose) - optima.point
    first_move = optima.point[..., : design.shape.inputs]
    first_move += jnp.sum(optima.to_levels * shortfall[:, :, None], axis=3)
    first_move += jnp.sum(optima.to_gradient * gradient[:, :, None], axis=3)
    u = _einsum("btm,bmu->btu", first_move, law.root) - _einsum("btn,bnu->btu", dx, law.gain)
    return _in_order(scenario, u + u_trim[:, None])
