"""Estimates of alpha, Kendall's tau-a and rho, and the paper's confidence bounds for them.

Samples run along the last axis. A cost that is not finite counts as `+inf`.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtune.base.arguments import documented
from jaxtune.stats.numerics import statistic


def _failures_last(costs: Float[Array, "... n"]) -> Float[Array, "... n"]:
    return jnp.where(jnp.isfinite(costs), costs, jnp.inf)


@documented
@statistic
def estimate_alpha(
    costs: Float[Array, "... n"], threshold: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The share of costs at or under the threshold."""
    return jnp.mean(_failures_last(costs) <= threshold[..., None], axis=-1, dtype=costs.dtype)


@documented
@statistic
def kendall_tau(
    nominal_costs: Float[Array, "... n"], costs: Float[Array, "... n"]
) -> Float[Array, "..."]:
    """Kendall's tau-a, in which a tied pair counts 0. Takes `O(n log n)` time."""
    return _kendall_tau(_failures_last(nominal_costs), _failures_last(costs))


@documented
@statistic
def estimate_rho(
    nominal_costs: Float[Array, "... n"], costs: Float[Array, "... n"]
) -> Float[Array, "..."]:
    """The correlation of the Gaussian copula with the sample's tau-a, or 0 if that is negative."""
    return jnp.sin(jnp.pi / 2 * jnp.maximum(kendall_tau(nominal_costs, costs), 0))


@documented
@statistic
def alpha_lower_bound(n: Array, alpha: Array, beta: Array) -> Array:
    """Hoeffding's bound from an estimate of alpha, with confidence `1 - beta` at a fixed `n`."""
    return alpha - jnp.sqrt(-jnp.log(beta) / (2 * n))


@documented
@statistic
def rho_lower_bound(n: Array, rho: Array, beta: Array) -> Array:
    """The paper's bound from an estimate of rho, with confidence `1 - beta` at a fixed `n`."""
    return rho - jnp.pi * jnp.sqrt(-jnp.log(beta) / (2 * jnp.floor(n / 2)))


@partial(jnp.vectorize, signature="(n),(n)->()")
def _kendall_tau(first: Float[Array, " n"], second: Float[Array, " n"]) -> Float[Array, ""]:
    size = len(first)
    if size < 2:
        return jnp.zeros((), first.dtype)
    first, second = lax.sort((first, second), num_keys=2)
    order = jnp.argsort(second, stable=True)
    ranked = second[order]
    same_first = first[1:] == first[:-1]
    # Counts for each sample fit any integer type; only their sum needs floats.
    balance = (
        jnp.arange(size)
        - _run_positions(same_first)
        - _run_positions(ranked[1:] == ranked[:-1])
        + _run_positions(same_first & (second[1:] == second[:-1]))
        - 2 * _inversions(order)
    )
    return jnp.sum(balance, dtype=first.dtype) / (size * (size - 1) / 2)


def _run_positions(continues: Array) -> Int[Array, " n"]:
    """How many earlier members each entry's run has; their sum counts the pairs within runs."""
    position = jnp.arange(len(continues) + 1)
    return position - lax.cummax(jnp.where(jnp.pad(continues, (1, 0)), 0, position))


def _inversions(permutation: Int[Array, " n"]) -> Int[Array, " n"]:
    """For each value, the larger ones before it, counted during a radix sort from the top bit."""
    position = jnp.arange(len(permutation), dtype=permutation.dtype)
    bits = (len(permutation) - 1).bit_length()

    def partition(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, counts = state
        half = 1 << (bits - 1 - step).astype(values.dtype)
        high = (values & half) > 0
        start = position & -(2 * half)
        high_before = jnp.cumsum(high, dtype=values.dtype) - high - start // 2
        target = jnp.where(high, start + half + high_before, position - high_before)
        return values.at[target].set(values), counts.at[values].add(jnp.where(high, 0, high_before))

    return lax.fori_loop(0, bits, partition, (permutation, jnp.zeros_like(permutation)))[1]
