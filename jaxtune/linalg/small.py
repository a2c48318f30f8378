"""Small dense operations that XLA can inline into one compiled loop.

A LAPACK call, a sort or a scatter anywhere in a loop stops XLA's CPU back end from compiling that
loop as one kernel. These functions use only arithmetic, `where` and slices.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce, wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxtune.base.arrays import Data

Carry = TypeVar("Carry")

LANES = 8
# XLA emits its own tiled code for a matrix-vector `@`, which pays above this many entries.
_LEAST_TILED_SIZE = 128
# Written-out sums vectorise best, but each term adds compile time.
_MOST_WRITTEN_TERMS = 48
# XLA hands larger sums to a library.
_MOST_SUMMED_ENTRIES = 1024
# A library's product splits the kernel, and pays for that from this many multiplications.
_LEAST_LIBRARY_PRODUCT = 32**3
# XLA splits a longer reduction into windows that straddle the registers.
_LONGEST_PLAIN_REDUCTION = 32
_MOST_FOLDS = 32
# In a kernel, this release rewrites the whole array for an update that is fused with anything
# (jax-ml/jax#40101).
FUSED_UPDATES_COPY = jaxlib.__version__ == "0.11.1"

_whole = ContextVar("whole", default=False)
_in_sequence = ContextVar("in_sequence", default=False)


@contextmanager
def whole_operations() -> Iterator[None]:
    """Trace a product or a look-up as one operation, for lanes that bring their own width."""
    token = _whole.set(True)
    try:
        yield
    finally:
        _whole.reset(token)


@contextmanager
def modes_in_sequence(wanted: bool = True) -> Iterator[None]:
    """Trace `for_each_mode` as a loop, which XLA's CPU back end compiles into one kernel."""
    token = _in_sequence.set(wanted)
    try:
        yield
    finally:
        _in_sequence.reset(token)


def for_each_mode(function: Callable[[PyTree], PyTree], stacked: PyTree) -> PyTree:
    """Side by side, so that an accelerator tests each loop inside once for all modes."""
    if _in_sequence.get() or len(jax.tree.leaves(stacked)[0]) == 1:
        return lax.map(function, stacked)
    return jax.vmap(function)(jax.tree.map(jnp.asarray, stacked))


def padded_size(size: int) -> int:
    """The next whole number of SIMD registers, so that no loop has a scalar tail."""
    return -(-size // LANES) * LANES


def pad_to(array: Array, size: int, fill: float = 0.0) -> Array:
    """Lengthen the last axis."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return jnp.pad(array, widths, constant_values=fill)


def matvec(matrix: Float[Array, "a b"], vector: Float[Array, " b"]) -> Float[Array, " a"]:
    if matrix.size < _LEAST_TILED_SIZE and not _whole.get():
        return jnp.sum(folded(jnp.add, matrix * vector, 2 * LANES), axis=-1)
    # Accelerators round the factors of a float32 product unless told not to.
    return jnp.dot(matrix, vector, precision="highest")


def vecmat(vector: Float[Array, " a"], matrix: Float[Array, "a b"]) -> Float[Array, " b"]:
    if 0 < len(vector) <= _MOST_WRITTEN_TERMS and not _whole.get():
        # Several short sums, as each addition waits for the one before.
        terms, sums = [vector[i] * matrix[i] for i in range(len(vector))], -(-len(vector) // LANES)
        return reduce(jnp.add, [reduce(jnp.add, terms[first::sums]) for first in range(sums)])
    return jnp.dot(vector, matrix, precision="highest")


def matmul(left: Float[Data, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    if len(left) * right.size <= _MOST_SUMMED_ENTRIES:
        return jnp.sum(left[:, :, None] * right, axis=1)
    if len(left) * right.size >= _LEAST_LIBRARY_PRODUCT:
        return jnp.dot(left, right, precision="highest")
    blank = jnp.zeros((len(left), right.shape[1]), jnp.result_type(left, right))
    return lax.scan(lambda total, k: (total + k[0][:, None] * k[1], None), blank, (left.T, right))[
        0
    ]


def pick(array: Float[Data, "n ..."], index: Int[Array, ""]) -> Float[Array, "..."]:
    """`array[index]` for an index known to be non-negative."""
    if len(array) == 1:
        return jnp.asarray(array)[0]  # which is no copy
    if _whole.get():
        rest = tuple(range(1, array.ndim))
        axes = lax.GatherDimensionNumbers(tuple(range(len(rest))), (0,), (0,))
        return lax.gather(array, index[None], axes, (1, *array.shape[1:]), mode="promise_in_bounds")
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Int[Array, ""], value: Array) -> Array:
    """`array.at[index].set(value)` without a scatter."""
    return put_block(array, index, jnp.asarray(value, array.dtype)[None])


def put_block(array: Array, start: Int[Array, ""], block: Array, axis: int = 0) -> Array:
    """`array` with `block` written along `axis`, from a start known to be non-negative."""
    if FUSED_UPDATES_COPY:
        block, start = lax.optimization_barrier((block, start))
    return lax.dynamic_update_slice_in_dim(array, block, start, axis, allow_negative_indices=False)


def pick_each(stacked: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda array: pick(array, index), stacked)


def put_each(stacked: PyTree, index: Int[Array, ""], new: PyTree) -> PyTree:
    return jax.tree.map(lambda array, value: put(array, index, value), stacked, new)


def zeros_for(shapes: PyTree, *size: int) -> PyTree:
    """Room for `size` trees like `shapes`."""
    return jax.tree.map(lambda like: jnp.zeros((*size, *like.shape), like.dtype), shapes)


def folded(
    combine: Callable[[Array, Array], Array],
    values: Array,
    least: int = _LONGEST_PLAIN_REDUCTION + 1,
) -> Array:
    """A long last axis combined into one register's width, ahead of a reduction over it."""
    size = values.shape[-1]
    if size < least or size % LANES or size > LANES * _MOST_FOLDS:
        return values
    return reduce(combine, [values[..., at : at + LANES] for at in range(0, size, LANES)])


def any_of(flags: Bool[Array, " rows"]) -> Bool[Array, ""]:
    # A sum of full-width integers vectorises, where `any` goes byte by byte.
    return jnp.sum(folded(jnp.add, flags.astype(int))) > 0


def column_maxima(values: Float[Array, "rows k"]) -> Float[Array, " k"]:
    """`values.max(axis=0)`, several rows at a time, as XLA would take one number at a time."""
    (rows, width), whole = values.shape, len(values) // LANES * LANES
    if rows < 4 * LANES:
        return jnp.max(values, axis=0)
    blocks = values[:whole].reshape(-1, LANES * width)
    most = lax.scan(lambda a, b: (jnp.maximum(a, b), None), values[-LANES:].ravel(), blocks)[0]
    return jnp.max(most.reshape(LANES, width), axis=0)


def argmax_nonnegative(values: Float[Array, " n"]) -> Int[Array, ""]:
    """The index of the largest value, to within `2 n` units in the last place.

    Non-negative floats sort like their bits. With the index in the lowest bits, one integer
    maximum does the job, and unlike `jnp.argmax` it vectorises. Negative values rank below zero.
    """
    # TPUs cannot take the bits of a 64-bit float.
    return lax.platform_dependent(
        values, tpu=lambda a: jnp.argmax(a).astype(jnp.int32), default=_argmax_by_bits
    )


def _argmax_by_bits(values: Float[Array, " n"]) -> Int[Array, ""]:
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    mask = (1 << len(values).bit_length()) - 1
    keys = (lax.bitcast_convert_type(values, integer) & ~mask) | lax.iota(integer, len(values))
    return (jnp.max(folded(jnp.maximum, keys)) & mask).astype(jnp.int32)


def extent(values: Float[Array, " n"], block: int = 1) -> Int[Array, ""]:
    """How many blocks reach the last non-zero value.

    Under vmap it is the batch's greatest, so that a loop over the blocks stays one plain loop.
    """
    blocks = lax.div(jnp.arange(len(values), dtype=jnp.int32), jnp.int32(block)) + 1
    return shared_maximum(jnp.max(jnp.where(values != 0, blocks, 0)))


@jax.custom_batching.custom_vmap
def shared_maximum(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, and under vmap the greatest of the batch."""
    return count


@shared_maximum.def_vmap
def _maximum_of_batch(_size: int, _batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return shared_maximum(jnp.max(counts, initial=0)), False


def when(needed: Bool[Array, ""], update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`update(carry) if needed else carry`. Unlike `cond`, free under vmap if no lane needs it."""
    done = jnp.zeros((), bool)
    return lax.while_loop(lambda s: s[0], lambda s: (done, update(s[1])), (needed, carry))[1]


def inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower Cholesky factor; NaN unless the matrix is positive definite."""
    size = len(matrix)
    position = jnp.arange(size)
    least_pivot = size * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))

    def eliminate(k: Int[Array, ""], both: Float[Array, "n 2n"]) -> Float[Array, "n 2n"]:
        row = pick(both, k)
        pivot = pick(row, k)
        row = row / jnp.sqrt(jnp.where(pivot > pick(least_pivot, k), pivot, jnp.nan))
        below = jnp.where(position > k, row[:size], 0)
        return jnp.where((position == k)[:, None], row, both - below[:, None] * row)

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, both)[:, size:]


def solve_linear(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan elimination with partial pivoting. Rows are put in order only at the end."""
    size, width = len(matrix), len(matrix) + right.shape[1]
    position = jnp.arange(size, dtype=jnp.int32)

    def pivoted(k: Int[Array, ""], both: Float[Array, "n n+k"], solves: Array) -> tuple:
        column = lax.dynamic_index_in_dim(both, k, 1, keepdims=False, allow_negative_indices=False)
        best = argmax_nonnegative(jnp.where(solves == size, jnp.abs(column), -1))
        here = position == best
        row = pick(both, best) * (1 / pick(column, best))
        return both, jnp.where(here, jnp.minimum(solves, k), solves), column, row, best

    def eliminate(k: Int[Array, ""], carry: tuple) -> tuple:
        # The pivot's row and column come in the carry, so that the update is made in place.
        both, solves, column, row, best = carry
        return pivoted(k + 1, put(both - column[:, None] * row, best, row), solves)

    both = pad_to(jnp.concatenate([matrix, right], axis=1), padded_size(width))
    start = pivoted(jnp.int32(0), both, jnp.full(size, size, jnp.int32))
    both, solves, *_ = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    rows = jnp.sum(jnp.where(solves == position[:, None], position, 0), axis=1)
    return both[:, size:width].at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def flat_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """The numbers of `jax.random.normal(key, shape)`. Drawn flat, they vectorise on the CPU."""
    return jax.random.normal(key, (math.prod(shape),)).reshape(shape)


def jitted(function: Callable[..., Carry]) -> Callable[..., Carry]:
    """Compiled where it is called on plain arrays, and written in line within a user's `jit`.

    Its code depends on the two contexts above, so they are part of the key.
    """

    @eqx.filter_jit(inline=True)  # type: ignore[call-overload]
    def compiled(_contexts: tuple[bool, bool], *arguments: Any, **keywords: Any) -> Carry:
        return function(*arguments, **keywords)

    @wraps(function)
    def call(first: Any, /, *rest: Any, **keywords: Any) -> Carry:
        # Equinox would compile again for each new value of a Python number.
        rest, keywords = jax.tree.map(
            lambda leaf: np.asarray(leaf) if isinstance(leaf, int | float) else leaf,
            (rest, keywords),
        )
        return compiled((_whole.get(), _in_sequence.get()), first, *rest, **keywords)

    return call
