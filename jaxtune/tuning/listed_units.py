"""Certificates of a fleet that is a list, such as a table of measured units.

Its plants are draws from the list, with replacement. However many are drawn, they show nothing
beyond the list, so a certificate also keeps what each unit did.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples
from jaxtune.problem.base import listing_of
from jaxtune.results.certificate import ListedUnits


def sample_fleet(
    runner: Runner, controller: Any, seed: int, stream: Stream, plants: int, **options: Any
) -> tuple[Samples, ListedUnits | None]:
    """One controller on the first `plants` of a stream. `options` are as in `Runner.test`."""
    listing = listing_of(runner.problem)
    if listing is None or not listing.is_all_randomness:
        samples = runner.test(controller, seed, stream, plants, **options)
        return samples, units_among(runner, samples, seed, stream, 0)

    # Each draw of a unit costs the same, so only its first is simulated.
    drawn = runner.listed_units(seed, stream, 0, plants)
    while listing.units <= plants and len(np.unique(drawn)) < listing.units:
        drawn = np.append(drawn, runner.listed_units(seed, stream, len(drawn), len(drawn)))
    _, first_draw_of_unit, unit_of_draw = np.unique(drawn, return_index=True, return_inverse=True)
    simulated = np.sort(first_draw_of_unit)
    picks = np.column_stack([np.zeros_like(simulated), simulated])
    once = runner.trials([controller], picks, seed, stream, **options).first(len(picks))
    rows = np.searchsorted(simulated, first_draw_of_unit[unit_of_draw[:plants]])
    units = ListedUnits(
        listing.units, once.costs, once.size == listing.units, unstable=once.unstable
    )
    return Samples(*(column[rows] for column in once)), units


def units_among(
    runner: Runner, samples: Samples, seed: int, stream: Stream, first: int
) -> ListedUnits | None:
    """From the `samples` of a stream's plants, from the `first` on."""
    if (listing := listing_of(runner.problem)) is None:
        return None
    units = runner.listed_units(seed, stream, first, samples.size)
    worst, unstable = (_worst_of_each(units, each) for each in (samples.costs, samples.unstable))
    exact = listing.is_all_randomness and len(worst) == listing.units
    return ListedUnits(listing.units, worst, exact, unstable=unstable > 0)


def _worst_of_each(
    units: Int[np.ndarray, " plants"], costs: Float[np.ndarray, " plants"]
) -> Float[np.ndarray, " simulated"]:
    distinct, places = np.unique(units, return_inverse=True)
    worst = np.full(len(distinct), -np.inf)
    np.maximum.at(worst, places, costs)
    return worst


def simulations_for(runner: Runner, plants: int, units: ListedUnits | None) -> int:
    """How many `sample_fleet` took."""
    listing = listing_of(runner.problem)
    return len(units.costs) if units and listing and listing.is_all_randomness else plants
