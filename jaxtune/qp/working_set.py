"""The constraints held at equality, with the pseudo-inverse of their normals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from jaxtune.linalg.small import LANES, extent, matvec, padded_size, pick, put, put_block, vecmat


class WorkingSet(NamedTuple):
    """Linearly independent constraints `normals @ w >= levels`, in slots of no particular order.

    There is a slot for as many constraints as can be independent and one more, so the set cannot
    overflow. A slot is free where `scale` is zero. Its other fields are then stale and masked,
    which makes emptying the set cheap. Work on the matrices stops at the last slot in use.
    """

    row: Int[Array, " slots"]
    scale: Float[Array, " slots"]  # normal = scale * row; positive at a lower bound
    multiplier: Float[Array, " slots"]
    normals: Float[Array, "slots n"]
    inverse: Float[Array, "slots n"]  # inverse @ normals.T is the identity on the used slots

    @staticmethod
    def empty(variables: int, rows: int, dtype: DTypeLike) -> "WorkingSet":
        """For points of `padded_size(variables)` entries."""
        slots = padded_size(min(variables, rows) + 1)
        vector, matrix = jnp.zeros(slots, dtype), jnp.zeros((slots, padded_size(variables)), dtype)
        return WorkingSet(jnp.zeros(slots, jnp.int32), vector, vector, matrix, matrix)

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.scale != 0

    @property
    def has_room(self) -> Bool[Array, ""]:
        return jnp.sum(self.used, dtype=jnp.int32) < len(self.row) - 1

    def kept_if(self, keep: Bool[Array, ""]) -> "WorkingSet":
        return self._replace(
            scale=jnp.where(keep, self.scale, 0), multiplier=jnp.where(keep, self.multiplier, 0)
        )

    def coordinates(self, vector: Float[Array, " n"]) -> Float[Array, " slots"]:
        """The combination of the normals that is nearest to `vector`."""
        return self.products(self.inverse, vector)

    def products(
        self, matrix: Float[Array, "slots n"], vector: Float[Array, " n"]
    ) -> Float[Array, " slots"]:
        """`matrix @ vector`, and zero in the free slots."""

        def fill(start: Array, out: Array) -> Array:
            return put_block(out, start, matvec(_block(matrix, start), vector))

        return jnp.where(self.used, self._over_blocks(fill, jnp.zeros_like(self.scale)), 0)

    def combine(
        self, weights: Float[Array, " slots"], matrix: Float[Array, "slots n"]
    ) -> Float[Array, " n"]:
        """`weights @ matrix`, for weights that are zero in the free slots."""

        def accumulate(start: Array, total: Array) -> Array:
            return total + vecmat(_block(weights, start), _block(matrix, start))

        return self._over_blocks(accumulate, jnp.zeros_like(matrix[0]))

    def inverse_plus(
        self, column: Float[Array, " slots"], row: Float[Array, " n"], needed: Any = True
    ) -> Float[Array, "slots n"]:
        def update(start: Array, inverse: Array) -> Array:
            block = _block(inverse, start) + _block(column, start)[:, None] * row
            return put_block(inverse, start, block)

        return self._over_blocks(update, self.inverse, needed)

    def gather(self, values: Float[Array, " rows"]) -> Float[Array, " slots"]:
        return values.at[self.row].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def spread(self, values: Float[Array, "slots ..."], rows: int) -> Float[Array, "rows ..."]:
        """The transpose of `scale * gather(.)`: from values for the normals to ones for rows."""

        def place(slot: Int[Array, ""], out: Array) -> Array:
            row, scale = pick(self.row, slot), pick(self.scale, slot)
            value = jnp.where(scale != 0, scale * pick(values, slot), 0)
            return put(out, row, pick(out, row) + value)

        blank = jnp.zeros((rows, *values.shape[1:]), values.dtype)
        return lax.fori_loop(jnp.int32(0), extent(self.scale), place, blank)

    def _over_blocks(
        self, body: Callable[[Array, Array], Array], start: Array, needed: Any = True
    ) -> Array:
        blocks = extent(self.scale * needed, LANES)
        return lax.fori_loop(jnp.int32(0), blocks, lambda i, carry: body(i * LANES, carry), start)


def _block(array: Array, start: Int[Array, ""]) -> Array:
    return lax.dynamic_slice_in_dim(array, start, LANES, allow_negative_indices=False)


class Direction(NamedTuple):
    """A change of the point, and the change of the multipliers that goes with it."""

    point: Float[Array, " n"]
    multiplier: Float[Array, " slots"]


def add(
    working: WorkingSet,
    row: Int[Array, ""],
    scale: Float[Array, ""],
    multiplier: Float[Array, ""],
    normal: Float[Array, " n"],
    direction: Direction,
) -> WorkingSet:
    """Greville's update, from the `split` of `normal`. A zero `scale` adds nothing."""
    slots = jnp.arange(len(working.row), dtype=jnp.int32)
    slot = jnp.min(jnp.where(working.used, len(slots) - 1, slots))
    new_inverse = direction.point * jnp.where(scale != 0, 1 / jnp.sum(direction.point**2), 0)
    here = slots == slot
    inverse = working.inverse_plus(direction.multiplier, new_inverse, scale != 0)
    return WorkingSet(
        row=jnp.where(here, row, working.row),
        scale=jnp.where(here, scale, working.scale),
        multiplier=jnp.where(here & (scale != 0), multiplier, working.multiplier),
        normals=put(working.normals, slot, normal),
        inverse=put(inverse, slot, new_inverse),
    )


def drop(
    working: WorkingSet, slot: Int[Array, ""], direction: Direction
) -> tuple[WorkingSet, Direction]:
    """Free a slot, and bend `direction` so that the slot's multiplier stays at zero."""
    leaving = pick(working.inverse, slot)
    length = jnp.sqrt(jnp.sum(leaving**2))
    freed = leaving / length
    overlap = working.coordinates(freed)
    here = jnp.arange(len(working.row), dtype=slot.dtype) == slot
    share = pick(direction.multiplier, slot) / length
    smaller = working._replace(
        scale=jnp.where(here, 0, working.scale),
        multiplier=jnp.where(here, 0, working.multiplier),
        inverse=working.inverse_plus(-overlap, freed),
    )
    return smaller, Direction(
        direction.point - share * freed, jnp.where(here, 0, direction.multiplier - share * overlap)
    )


def split(working: WorkingSet, normal: Float[Array, " n"], needed: Bool[Array, ""]) -> Direction:
    """The direction along which `normal @ w` grows while the working constraints stay tight."""

    def project(state: tuple) -> tuple:
        (point, multiplier), _, length, passes = state
        inside = working.coordinates(point)
        point = point - working.combine(inside, working.normals)
        return Direction(point, multiplier - inside), length, jnp.sum(point**2), passes + 1

    def cancelled(state: tuple) -> Bool[Array, ""]:
        # Digits are lost where little is left of the vector; another pass restores them.
        _, before, after, passes = state
        return (after < 1e-3 * before) & (passes < 3)

    start = Direction(normal, jnp.zeros_like(working.multiplier))
    one = jnp.ones((), normal.dtype)
    return lax.while_loop(
        cancelled, project, (start, jnp.where(needed, jnp.inf, one), one, jnp.int32(0))
    )[0]
