"""The rest of a sample in which the state sticks, by short fixed steps.

No adaptive step meets its tolerance where friction holds a body still, or where a tank is empty.
Across a discontinuity, fixed steps chatter, and their mean is the sliding motion (Filippov's
solution). At the edge of the equations' domain, a state that would cross it is held. Both errors
are in proportion to the step, so a second pass with steps half as long shows their size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg.small import when

State = Float[Array, " n"]

_STEPS = 1024  # of the first pass
_TOLERANCE = 1e-2  # as a share of how far the rates could have moved a state
_OVERFLOWING = 1e30


class _FixedSteps(NamedTuple):
    x: State
    slope: State
    fastest: State  # the greatest rate so far
    withheld: State  # the motion that would have left the domain


def slide(rates: Callable[[State], State], start: State, time: Array, size: State) -> State:
    """The state after `time`, or NaN if the passes disagree. An error of `size` always passes."""

    def next_pass(
        index: Int[Array, ""], passes: tuple[_FixedSteps, _FixedSteps]
    ) -> tuple[_FixedSteps, _FixedSteps]:
        steps = _STEPS * (index + 1)
        step = time / steps.astype(time.dtype)
        new = lax.fori_loop(jnp.int32(0), steps, lambda _, now: _heun_step(rates, now, step), first)
        return passes[1], new

    first = _FixedSteps(start, rates(start), jnp.zeros_like(start), jnp.zeros_like(start))
    coarse, fine = lax.fori_loop(jnp.int32(0), jnp.int32(2), next_pass, (first, first))
    return jnp.where(_agree(rates, coarse, fine, time, size), fine.x, jnp.nan)


def _heun_step(rates: Callable[[State], State], now: _FixedSteps, step: Array) -> _FixedSteps:
    """`x+ = x + step (f(x) + f(x + step f(x))) / 2`."""
    ahead = rates(now.x + step * now.slope)
    change = step * jnp.where(jnp.isfinite(ahead), (now.slope + ahead) / 2, now.slope)

    def within_domain(_: tuple[State, State]) -> tuple[State, State]:
        each_alone = jax.vmap(rates)(now.x + jnp.diag(change))
        kept = jnp.where(jnp.all(jnp.isfinite(each_alone), axis=1), change, 0)
        return kept, rates(now.x + kept)

    slope = rates(now.x + change)
    kept, slope = when(~jnp.all(jnp.isfinite(slope)), within_domain, (change, slope))
    fastest = jnp.maximum(now.fastest, jnp.abs(now.slope))
    return _FixedSteps(now.x + kept, slope, fastest, now.withheld + jnp.abs(change - kept))


def _agree(
    rates: Callable[[State], State],
    coarse: _FixedSteps,
    fine: _FixedSteps,
    time: Array,
    size: State,
) -> Bool[Array, ""]:
    def spread(_: Array, reach: State) -> State:
        driven = time * jnp.abs(rates(fine.x + reach))
        return jnp.maximum(reach, jnp.where(jnp.isfinite(driven), driven, 0))

    # A stuck position's error is judged by how far its chattering speed could have taken it.
    travel = time * fine.fastest
    reach = lax.fori_loop(0, 2, spread, travel)
    same_end = jnp.abs(fine.x - coarse.x) <= size + _TOLERANCE * reach
    # A jump in the rates is as large at any step. An oscillation that stiffness causes is not.
    same_rates = time * jnp.abs(fine.fastest - coarse.fastest) <= _STEPS * size + travel / 4
    stayed_inside = fine.withheld <= size + _TOLERANCE * travel
    return jnp.all(same_end & same_rates & stayed_inside & (fine.fastest < _OVERFLOWING))
