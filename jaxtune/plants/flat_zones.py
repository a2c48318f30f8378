"""The slopes of a plant whose operating point lies in a dead band, or on a quantiser's step.

There the tangent is flat, so the linear loop would be open and have perfect margins. Such a slope
is taken from beyond the flat zone instead: the tangent just outside a dead band, and the secant
over many steps of a quantiser.

That is done only where an input would otherwise not reach a state or an output. So an overflow or
an end stop that is not in play stays out of the loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtune.linalg.small import when

# Each signal is moved both ways by these multiples of its size. Each is twice the one before.
_SPANS = 2.0 ** np.arange(-30, 21)
_SPANS_TO_NOTICE = 2.0 ** np.array([-6, 0, 12])
_PLATEAU = (
    0.3  # of the secant four times as far. That of a parabola is a quarter, and never levels.
)
_WIDEST_SECANT = 6  # doublings past the zone's edge, which is at least 32 steps of a quantiser

# From the states and the inputs, to the states' rates or changes and then the outputs.
Equations = Callable[[Float[Array, " n+m"]], Float[Array, " n+p"]]
Slopes = Float[Array, "n+p n+m"]


class _Beyond(NamedTuple):
    slopes: Slopes  # 0 where the entry is not in a flat zone
    on_both_sides: Bool[Array, "n+p n+m"]


def through_flat_zones(
    equations: Equations, point: Float[Array, " n+m"], tangent: Slopes, states: int
) -> Slopes:
    """`equations` must hold nothing that is differentiated. The new slopes have no derivative."""
    point, fixed = lax.stop_gradient((point, tangent))
    is_zero = jnp.abs(fixed) < _least_slope(point)

    def replacements(_: Slopes) -> Slopes:
        beyond = _beyond(equations, point, fixed)
        return jnp.where(_lost(~is_zero, fixed != 0, beyond, states), beyond.slopes, 0)

    secants = _secants(equations, point, _SPANS_TO_NOTICE)[0]
    is_needed = jnp.any(is_zero & (secants != 0))
    found = when(is_needed, replacements, jnp.zeros_like(fixed))
    return jnp.where(found != 0, found, tangent)


def _least_slope(point: Array) -> float:
    """Below it, a slope may be the rounding of terms that cancel."""
    return float(jnp.finfo(point.dtype).eps) ** 0.6


def _secants(
    equations: Equations, point: Array, shares: np.ndarray
) -> tuple[Float[Array, "2 spans n+p n+m"], Float[Array, "2 spans n+p n+m"]]:
    """Down and up: the secants, and the tangents at their far ends. 0 for none, or for rounding."""
    at_point, sizes = equations(point), 1 + jnp.abs(point)

    def at(share: Array) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(equations, (point + share * sizes * direction,), (direction,))

        values, tangents = jax.vmap(along, out_axes=1)(jnp.eye(len(point), dtype=point.dtype))
        changes, spans = values - at_point[:, None], share * sizes
        rounding = 1e3 * jnp.finfo(point.dtype).eps * jnp.abs(at_point)[:, None]
        is_real = jnp.abs(changes) > rounding + _least_slope(point) * jnp.abs(spans)
        is_real &= jnp.isfinite(changes)
        is_steep = jnp.isfinite(tangents) & (jnp.abs(tangents) > _least_slope(point))
        return jnp.where(is_real, changes / spans, 0), jnp.where(is_steep, tangents, 0)

    found = lax.map(at, jnp.asarray(np.concatenate([-shares, shares]), point.dtype))
    return jax.tree.map(lambda a: a.reshape(2, len(shares), *a.shape[1:]), found)


def _beyond(equations: Equations, point: Array, tangent: Slopes) -> _Beyond:
    secants, tangents = _secants(equations, point, _SPANS)
    sizes = jnp.abs(secants)
    has_levelled = (sizes[:, :-2] > 0) & (sizes[:, :-2] >= _PLATEAU * sizes[:, 2:])
    has_edge = jnp.any(has_levelled, axis=1)
    edge = jnp.max(jnp.argmax(has_levelled, axis=1), axis=0)  # the further of the two
    past_edge = jnp.arange(len(_SPANS))[:, None, None] - edge

    def chosen(values: Array, score: Array) -> Float[Array, "2 n+p n+m"]:
        return jnp.take_along_axis(values, jnp.argmax(score, axis=1)[:, None], axis=1)[:, 0]

    near = jnp.where((past_edge >= 0) & (past_edge <= 2), tangents, 0)
    outside = chosen(near, jnp.abs(near))
    # The widest secant that has not run into a saturation.
    wide = jnp.where((past_edge >= 2) & (past_edge <= _WIDEST_SECANT), secants, 0)
    is_steep = jnp.abs(wide) >= 0.7 * jnp.max(jnp.abs(wide), axis=1, keepdims=True)
    across = chosen(wide, is_steep * past_edge)
    sides = jnp.where(has_edge, jnp.where(outside != 0, outside, across), 0)
    slopes = jnp.sum(sides, axis=0) / jnp.maximum(jnp.sum(sides != 0, axis=0), 1)
    # Slopes of two signs are a summit, as of a cosine. Its flat tangent is the true one.
    is_flat = (sides[0] * sides[1] >= 0) & (jnp.abs(tangent) < _least_slope(point))
    is_flat &= jnp.abs(tangent) < 1e-3 * jnp.abs(slopes)
    return _Beyond(jnp.where(is_flat, slopes, 0), sides[0] * sides[1] > 0)


def _lost(
    is_steep: Array, is_nonzero: Array, beyond: _Beyond, states: int
) -> Bool[Array, "n+p n+m"]:
    """The flat entries through which an input would reach something that it otherwise does not."""
    is_flat = beyond.slopes != 0
    links = is_steep | (is_nonzero & ~is_flat)
    is_reached = jnp.isfinite(_distances(links, states)[0])
    to_rows, to_columns = _distances(links | is_flat, states)
    leads_on = is_flat & (to_columns[:, None, :] < to_rows[:, :, None])
    # A saturation is flat on one side for good. It counts only where it opens the whole loop.
    is_cut_off = ~jnp.any(is_reached, axis=0) | ~jnp.any(is_reached[:, states:], axis=1)[:, None]
    counts = beyond.on_both_sides | is_cut_off[:, :, None]
    lost = jnp.any(leads_on & counts & ~is_reached[:, :, None], axis=0)
    # Backlash is flat both in what drives it and in its own position.
    is_still = ~jnp.any(links, axis=1) & jnp.any(lost, axis=1)
    return lost | (is_flat & beyond.on_both_sides & is_still[:, None])


def _distances(
    links: Bool[Array, "n+p n+m"], states: int
) -> tuple[Float[Array, "m n+p"], Float[Array, "m n+m"]]:
    """The fewest links from each input to each row and to each column; infinite if none leads."""
    inputs = links.shape[1] - states
    to_inputs = jnp.where(jnp.eye(inputs, dtype=bool), 0.0, jnp.inf)

    def to_columns(to_rows: Array) -> Array:
        return jnp.concatenate([to_rows[:, :states], to_inputs], axis=1)

    def one_further(_: Array, to_rows: Array) -> Array:
        return jnp.min(jnp.where(links, to_columns(to_rows)[:, None] + 1, jnp.inf), axis=2)

    to_rows = lax.fori_loop(
        0, states + 1, one_further, jnp.full((inputs, len(links)), jnp.inf, float)
    )
    return to_rows, to_columns(to_rows)
