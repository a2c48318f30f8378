"""Both rules' stopping times for tens of thousands of runs, on short samples without ties.

Coarse tables rule out the sample counts at which a rule cannot stop, and the library's own bounds
decide the rest. The coverage study audits the answers against `jaxtune.stopping_time`.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt16

import jaxtune as jt
from experiments.common import PAPER_RISKS
from jaxtune.stats import anytime_rule, paper_rule
from jaxtune.stats.confidence import STAKES, betting_lower_bound
from jaxtune.stats.rule import Goal
from jaxtune.stats.sample_counts import pareto_alpha

TILE = 512
DELTA, BETA, _ = PAPER_RISKS
_GOAL = Goal(0.0, *PAPER_RISKS)
_AT_ONCE = 8
_STRETCH, _RHO_STEPS = 32, 500
_PASS_GROWTH = 1.02


class Stop(NamedTuple):
    samples: int
    alpha_lower: float
    rho_lower: float


@jax.jit
def _discordant(z: UInt16[Array, " n"], x: UInt16[Array, " n"]) -> UInt16[Array, " n"]:
    """Each sample's discordant pairs with earlier ones, by brute force on 16-bit ranks."""
    ranks = jnp.stack([z, x, jnp.arange(len(z), dtype=z.dtype)])

    def tile(start: Array) -> Array:
        new = lax.dynamic_slice_in_dim(ranks, start, TILE, axis=1)

        def against(index: Array, counts: Array) -> Array:
            old = lax.dynamic_slice_in_dim(ranks, index * _AT_ONCE, _AT_ONCE, axis=1)
            for k in range(_AT_ONCE):
                counts += ((new[0] > old[0, k]) ^ (new[1] > old[1, k])) & (new[2] > old[2, k])
            return counts

        return lax.fori_loop(0, (start + TILE) // _AT_ONCE, against, jnp.zeros(TILE, z.dtype))

    return lax.map(tile, jnp.arange(0, len(z), TILE)).ravel()


def running_rho(nominal: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The estimate after each sample. The length must be a multiple of `TILE`, below 2^16."""
    n, ranks = np.arange(1, len(costs) + 1), np.empty((2, len(costs)), np.uint16)
    for rank, values in zip(ranks, (nominal, costs), strict=True):
        rank[np.argsort(values)] = n
    discordant = np.cumsum(np.asarray(_discordant(*ranks)), dtype=float)
    return np.sin(np.pi / 2 * np.maximum(1 - 4 * discordant / np.maximum(n * (n - 1), 1), 0))


@cache
def _paper_tables(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = np.arange(1, size + 1)
    ends, rho = n[_STRETCH - 1 :: _STRETCH, None], np.linspace(0, 1, _RHO_STEPS + 1)
    widths = (
        -bound(n, 0.0, BETA) for bound in (jt.stats.alpha_lower_bound, jt.stats.rho_lower_bound)
    )
    return np.minimum.accumulate(pareto_alpha(ends, rho, DELTA), axis=1), next(widths), next(widths)


def paper_stop(passed: np.ndarray, rho: np.ndarray) -> Stop | None:
    """From the pass count and the estimate of rho after each sample."""
    least_alpha, alpha_width, rho_width = _paper_tables(len(rho))
    n = np.arange(1, len(rho) + 1)
    step = np.ceil(np.clip(rho - rho_width, 0, 1) * _RHO_STEPS).astype(int)
    possible = np.flatnonzero(passed / n - alpha_width >= least_alpha[(n - 1) // _STRETCH, step])
    return _first(paper_rule, 128, n[possible], (passed / n)[possible], rho[possible])


@cache
def _concordance_too_low(look: int, passed: int) -> float:
    """With no more passes than this, a lower bound at this concordance would not stop the rule."""
    alpha = betting_lower_bound([look - passed, passed], BETA)
    low, reach = 0.5, 0.5
    for _ in range(3):
        grid = low + reach * np.arange(1, 9) / 8
        short = jt.stats.success_probability(look, alpha, np.sin(np.pi * (grid - 0.5))) < 1 - DELTA
        if short.all():
            return grid[-1]
        low, reach = grid[short].max(initial=low), reach / 8
    return low


def anytime_stop(passed: np.ndarray, nominal: np.ndarray, costs: np.ndarray) -> Stop | None:
    looks = anytime_rule.LOOKS[: anytime_rule.LOOKS.searchsorted(len(costs), "right")]
    counts = np.cumsum(anytime_rule.group_levels(nominal, costs), axis=0)[
        looks // anytime_rule.GROUP - 1
    ]
    passed = passed[looks - 1]
    rounded_up = _PASS_GROWTH ** np.ceil(np.log(passed + 1) / np.log(_PASS_GROWTH))
    levels = np.linspace(0, 1, counts.shape[1])
    for start in range(0, len(looks), 16):
        some = slice(start, start + 16)
        most = np.minimum(rounded_up[some].astype(int), looks[some])
        mean = np.array(list(map(_concordance_too_low, looks[some].tolist(), most.tolist())))
        gains = np.log1p(STAKES[:, None] * (levels / mean[:, None, None] - 1))
        wealth = np.exp(np.minimum(np.sum(counts[some, None] * gains, axis=2), 100)).mean(axis=1)
        possible = start + np.flatnonzero(wealth >= 1 / BETA)
        if stop := _first(anytime_rule, 4, looks[possible], passed[possible], counts[possible]):
            return stop
    return None


def _first(rule: Any, batch: int, *evidence: np.ndarray) -> Stop | None:
    for start in range(0, len(evidence[0]), batch):
        some = [column[start : start + batch] for column in evidence]
        alpha, rho, success = rule.bounds_at(_GOAL, *some)
        for first in np.flatnonzero(success >= 1 - DELTA):
            return Stop(int(some[0][first]), alpha[first], rho[first])
    return None
