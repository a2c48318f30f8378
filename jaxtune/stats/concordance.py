"""Kendall's sum after every sample of a growing stream, exactly, in `O(log^2 n)` time a sample.

Past samples sit in sorted blocks whose sizes are distinct powers of two. Shapes change as the
stream grows, so this is NumPy: JAX would compile again for each size.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt

Costs = Float[np.ndarray, " n"]

_LEAF = 256


class _Block(NamedTuple):
    """Samples in order of nominal cost, with a wavelet tree over the ranks of their costs."""

    nominal: Costs
    costs: Costs
    sorted_costs: Costs
    bits: UInt[np.ndarray, "levels words"]
    bits_before: Int[np.ndarray, "levels words"]


class History(NamedTuple):
    blocks: tuple[_Block, ...] = ()
    nominal: Costs = np.empty(0)  # the latest samples, fewer than a block
    costs: Costs = np.empty(0)


def signs(new: np.ndarray, old: np.ndarray) -> Int[np.ndarray, "... new old"]:
    """By comparison, since the difference of two infinite costs has no sign."""
    new, old = new[..., :, None], old[..., None, :]
    return (new > old).view(np.int8) - (new < old).view(np.int8)


def extend(history: History, nominal: Costs, costs: Costs) -> tuple[History, Int[np.ndarray, " n"]]:
    """Add samples. For each, count its concordant less discordant pairs with earlier ones."""
    gains = np.empty(len(costs), np.int64)
    start = 0
    while start < len(costs):
        blocks, known = history.blocks, len(history.costs)
        new = slice(start, start + _LEAF - known)
        z, x = np.append(history.nominal, nominal[new]), np.append(history.costs, costs[new])
        recent = np.tril(signs(z[known:], z) * signs(x[known:], x), known - 1).sum(axis=1)
        gains[new] = recent + sum(_against(block, z[known:], x[known:]) for block in blocks)
        history = History(blocks, z, x) if len(x) < _LEAF else History(_merged(blocks, z, x))
        start = new.stop
    return history, gains


def _merged(blocks: tuple[_Block, ...], nominal: Costs, costs: Costs) -> tuple[_Block, ...]:
    while blocks and len(blocks[-1].costs) == len(costs):
        nominal, costs = np.append(blocks[-1].nominal, nominal), np.append(blocks[-1].costs, costs)
        blocks = blocks[:-1]
    order = np.argsort(nominal, kind="stable")
    nominal, costs = nominal[order], costs[order]
    by_cost = np.argsort(costs)
    ranks = np.empty(len(costs), np.int32)
    ranks[by_cost] = np.arange(len(costs))
    levels = []
    for level in reversed(range(len(costs).bit_length() - 1)):
        high = (ranks & (1 << level)) > 0
        levels.append(np.append(np.packbits(high, bitorder="little").view("<u8"), np.uint64(0)))
        halves = [ranks.compress(side).reshape(-1, 1 << level) for side in (~high, high)]
        ranks = np.hstack(halves).ravel()
    bits = np.array(levels)
    counts = np.bitwise_count(bits)
    return (*blocks, _Block(nominal, costs, costs[by_cost], bits, counts.cumsum(1, int) - counts))


def _against(block: _Block, nominal: Costs, costs: Costs) -> Int[np.ndarray, " n"]:
    # sign(a - b) = [b < a] + [b <= a] - 1, in each coordinate.
    places = np.array([block.nominal.searchsorted(nominal, side) for side in ("left", "right")])
    ranks = np.array([block.sorted_costs.searchsorted(costs, side) for side in ("left", "right")])
    if np.array_equal(*places) and np.array_equal(*ranks):
        both = 4 * _dominated(block, places[0], ranks[0])
    else:
        both = _dominated(block, places[[0, 0, 1, 1]], ranks[[0, 1, 0, 1]]).sum(axis=0)
    return both - places.sum(axis=0) - ranks.sum(axis=0) + len(block.costs)


def _dominated(block: _Block, places: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """How many of the block's first `places` samples have a cost rank below `ranks`."""
    size = len(block.costs)
    within, total = places, np.zeros_like(places)
    path = ranks & (size - 1)
    for depth, (bits, before) in enumerate(zip(block.bits, block.bits_before, strict=True)):
        half = size >> (depth + 1)
        start = path & -(2 * half)
        word, offset = (start + within) >> 6, ((start + within) & 63).view(np.uint64)
        partial_word = np.bitwise_count(bits[word] & ((np.uint64(1) << offset) - np.uint64(1)))
        high = before[word] + partial_word - (start >> 1)
        goes_high = (path & half) > 0
        total += goes_high * (within - high)
        within = np.where(goes_high, high, within - high)
    return np.where(ranks == size, places, total)
