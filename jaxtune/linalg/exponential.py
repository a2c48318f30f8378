"""The matrix exponential, as accurate in bad units and for stiff models as in good ones."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtune.linalg.small import LANES, matmul, pick, put

_MOST_SWEEPS = 64
_MOST_SQUARINGS = 64
# At a norm of 1/2 the next term is below 1e-17.
_TERMS = 14


def balancing(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Powers of two `d` for which `matrix * d / d[:, None]` has rows as large as its columns.

    This is Osborne's iteration. The 1 added to each sum lets it shrink one-way couplings too.
    """
    sizes = jnp.abs(lax.stop_gradient(matrix)) * (1 - jnp.eye(len(matrix), dtype=matrix.dtype))

    def balance(index: Int[Array, ""], scales: Float[Array, " n"]) -> Float[Array, " n"]:
        own = pick(scales, index)
        row = 1 + jnp.sum(pick(sizes, index) * (scales / own))
        column = 1 + jnp.sum(pick(sizes.T, index) * (own / scales))
        return put(scales, index, own * _power_of_two(jnp.trunc(jnp.log2(row / column) / 2)))

    def changing(state: tuple) -> Bool[Array, ""]:
        return jnp.any(state[0] != state[1]) & (state[2] < _MOST_SWEEPS)

    def sweep(state: tuple) -> tuple:
        return lax.fori_loop(0, len(matrix), balance, state[0]), state[0], state[2] + 1

    ones = jnp.ones_like(sizes[0])
    return lax.while_loop(changing, sweep, (ones, 0 * ones, jnp.int32(0)))[0]


def exponential(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By scaling and squaring `exp - I`, in which a slow pole survives beside a fast one."""
    scales = balancing(matrix)
    matrix = matrix * (scales / scales[:, None])
    norm = jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(matrix)), axis=1))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(norm)) + 1, 0)
    small = matrix * _power_of_two(-squarings)

    def add_term(change: Array, order: Array) -> tuple[Array, None]:
        return (small + matmul(small, change)) / order, None

    def square(change: Array, count: Array) -> tuple[Array, None]:
        return lax.cond(
            count < squarings, lambda a: 2 * a + matmul(a, a), lambda a: a, change
        ), None

    orders = jnp.arange(_TERMS, 0, -1, dtype=matrix.dtype)
    change = lax.scan(add_term, jnp.zeros_like(matrix), orders)[0]
    change = lax.scan(square, change, jnp.arange(_MOST_SQUARINGS, dtype=matrix.dtype))[0]
    change = jnp.where(squarings <= _MOST_SQUARINGS, change, jnp.nan)
    return jnp.eye(len(matrix), dtype=matrix.dtype) + change * (scales[:, None] / scales)


def exponentials_at(
    matrix: Float[Array, "n n"], times: Float[Array, " k"]
) -> Float[Array, "k n n"]:
    """`exponential(matrix * time)` for many times. It has derivatives in forward mode only.

    They share the powers of the matrix, and run along the last axis while they are squared.
    """
    scales, size = balancing(matrix), len(matrix)
    matrix = matrix * (scales / scales[:, None])
    longest = lax.stop_gradient(jnp.max(jnp.abs(times)))
    norm = jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(matrix)), axis=1))
    longest = jnp.where(longest > 0, longest, 1)
    squarings = jnp.clip(jnp.ceil(jnp.log2(norm * longest)) + 1, 0, _MOST_SQUARINGS + 1)
    small, shares = matrix * (longest * _power_of_two(-squarings)), times / longest

    def next_term(carry: tuple[Array, Array], order: Array) -> tuple[tuple, tuple]:
        return ((matmul(carry[0], small) / order, carry[1] * shares),) * 2

    def square(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, change = carry
        if size > LANES:
            return count + 1, 2 * change + jnp.einsum("ijt,jkt->ikt", change, change)
        return count + 1, sum((change[:, j, None] * change[j] for j in range(size)), 2 * change)

    first = jnp.eye(size, dtype=matrix.dtype), jnp.ones_like(shares)
    terms, powers = lax.scan(next_term, first, jnp.arange(1, _TERMS + 1, dtype=matrix.dtype))[1]
    start = jnp.zeros_like(squarings), jnp.einsum("oij,ot->ijt", terms, powers)
    change = lax.while_loop(lambda carry: carry[0] < squarings, square, start)[1]
    change = jnp.where(squarings <= _MOST_SQUARINGS, change.transpose(2, 0, 1), jnp.nan)
    return jnp.eye(size, dtype=matrix.dtype) + change * (scales[:, None] / scales)


def balanced_exponential(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """By SciPy, for data that need not be traced."""
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    with np.errstate(invalid="ignore"):  # SciPy also casts the scales to whole numbers
        matrix, (scales, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return scipy.linalg.expm(matrix) * (scales[:, None] / scales)


def _power_of_two(exponent: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.asarray(2, exponent.dtype) ** exponent
