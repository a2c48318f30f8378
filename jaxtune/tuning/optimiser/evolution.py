"""CMA-ES on the plants that have proved hard, a generation to a batch."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser.evaluator import Scores
from jaxtune.tuning.optimiser.parametrisations import Parametrisation
from jaxtune.tuning.optimiser.priorities import is_clearly_better
from jaxtune.tuning.optimiser.racing import Entry, Race

_HARD_PLANTS = 8
_FIRST_PLANTS = 2  # after which the worse half of a generation is dropped
_MOST_GUARDS = 3
_GENERATIONS_A_CHECK = 8
_PATIENCE = 3  # checks that gain less than the share below
_LEAST_GAIN = 2e-3


class EvolutionStrategy:
    """The `cmaes` library's CMA-ES, in controllers and their ranks."""

    def __init__(
        self, parametrisation: Parametrisation, sigma: float, population: int, seeds: list[int]
    ) -> None:
        from cmaes import (
            CMA,
        )  # late, as it loads scipy.stats, which other commands need not wait for

        self._parametrisation, self._size = parametrisation, len(parametrisation.origin)
        # The library needs two coordinates, so a lone one gets a companion that does nothing.
        origin, bounds = (
            np.resize(parametrisation.origin, max(2, self._size)),
            parametrisation.bounds,
        )
        bounds = None if bounds is None else np.resize(bounds, (len(origin), 2))
        seed = int(np.random.SeedSequence(seeds).generate_state(1)[0])
        self._cma = CMA(origin, sigma, bounds, seed=seed, population_size=population)
        self._points: list[np.ndarray] = []

    @property
    def has_converged(self) -> bool:
        return self._cma.should_stop()

    def ask(self) -> list[Any]:
        self._points = [self._cma.ask() for _ in range(self._cma.population_size)]
        return [self._parametrisation.controller(point[: self._size]) for point in self._points]

    def tell(self, order: list[int]) -> None:
        """The places of the last controllers, from the best to the worst."""
        self._cma.tell([(self._points[index], rank) for rank, index in enumerate(order)])


class _HardPlants(NamedTuple):
    costly: Int[np.ndarray, " plants"]
    guards: Int[np.ndarray, " others"]  # that were unstable, or missed a mandatory specification
    met_instability: bool = False  # until then, only the race tests for it, which saves time


class Turn(NamedTuple):
    """How one run of CMA-ES goes."""

    sigma: float
    reserve: int  # of the budget, which it leaves
    relaxed: bool  # the safeguards give way to the goal
    failing_share: float  # of the plants, which it may give up on


def evolve(race: Race, parametrisation: Parametrisation, start: Entry, turn: Turn) -> None:
    """Until it stalls, or only the reserve is left. Its results go to the race."""
    evaluator = race.evaluator
    population = 6 + 2 * math.ceil(1.5 * math.log(len(parametrisation.origin) + 1))
    seeds = [evaluator.seed, evaluator.used]
    search = EvolutionStrategy(parametrisation, turn.sigma, population, seeds)
    none = np.zeros(0, int)
    hard = _hard_plants(race, start, _HardPlants(none, none), turn.failing_share)
    least: tuple[float, ...] | None = None
    stalled, last = 0, start

    def can_go_on() -> bool:
        each = _HARD_PLANTS + len(hard.guards) + race.price_of_violation
        is_affordable = evaluator.left - turn.reserve >= population * each + race.size
        return is_affordable and not search.has_converged

    while stalled < _PATIENCE and can_go_on():
        generations: list[tuple[tuple[float, ...], Entry]] = []
        # Margins take longer than a generation's simulations. Far from their limits, only the
        # best of these generations needs them.
        guarded = race.safeguards is not None and race.safeguards.are_near(
            last.candidate.controller
        )
        while len(generations) < _GENERATIONS_A_CHECK and can_go_on():
            controllers = search.ask()
            order, key, violation = _ranked(race, controllers, hard, turn.relaxed, guarded)
            search.tell(order)
            entry = Entry(Candidate(controllers[order[0]], "optimised"), violation=violation)
            generations.append((key, entry))
        last = best = min(reversed(generations), key=lambda pair: pair[0])[1]
        race.ranked([best], race.size)
        hard = _hard_plants(race, best, hard, turn.failing_share)
        progress = race.priorities.progress(race.standing(best), turn.relaxed)
        if least is None or is_clearly_better(progress, least, _LEAST_GAIN):
            stalled = 0
        else:
            stalled += 1
        least = min(progress, least or progress)


def _ranked(
    race: Race, controllers: list, hard: _HardPlants, relaxed: bool, guarded: bool
) -> tuple[list[int], tuple[float, ...], float | None]:
    """The order of the controllers, and the best one's key and violation of the safeguards."""
    count = len(controllers)
    violations = race.violations(controllers) if guarded else np.zeros(count)
    scores, guards = [Scores.none()] * count, [Scores.none()] * count

    def key(index: int) -> tuple[float, ...]:
        return race.priorities.on_hard_plants(
            scores[index], guards[index], violations[index], relaxed
        )

    def simulate(chosen: list[int], plants: np.ndarray, guard_plants: np.ndarray) -> None:
        if chosen:
            every = np.append(plants, guard_plants)
            found = race.evaluator.scores(
                [controllers[index] for index in chosen], every, stability=hard.met_instability
            )
            for row, index in enumerate(chosen):
                scores[index] = scores[index].then(found.at(row, slice(len(plants))))
                guards[index] = guards[index].then(found.at(row, slice(len(plants), None)))

    # One that breaks a safeguard ranks last by that alone, so it need not be simulated.
    tried = [index for index in range(count) if relaxed or not violations[index]]
    simulate(tried, hard.costly[:_FIRST_PLANTS], hard.guards[:1])
    order = sorted(range(count), key=key)
    kept = [index for index in order[: count // 2] if index in tried]
    simulate(kept, hard.costly[_FIRST_PLANTS:], hard.guards[1:])
    order = sorted(kept, key=key) + order[len(kept) :]
    return order, key(order[0]), float(violations[order[0]]) if guarded else None


def _hard_plants(race: Race, entry: Entry, earlier: _HardPlants, share: float) -> _HardPlants:
    """Plants just inside the quantile. Those far beyond it are left to fail, as `share` allows."""
    scores = entry.scores
    order = np.argsort(-scores.costs, kind="stable")
    beyond = int(share * len(order))
    new = order[beyond // 2 :][: max(beyond, _HARD_PLANTS)]
    new = new[np.linspace(0, len(new) - 1, 3 if len(earlier.costly) else _HARD_PLANTS).astype(int)]
    old = earlier.costly[~np.isin(earlier.costly, order[: beyond // 2])]
    costly = list(dict.fromkeys([new[0], *old[:1], *new, *old]))[:_HARD_PLANTS]

    standing, guards = race.standing(entry), list(earlier.guards)
    if standing.mandatory_shortfall:
        guards.insert(0, np.argsort(-scores.mandatory)[int(race.risk * len(order)) // 2])
    if standing.unstable:  # the least costly is the likeliest to be stabilised
        guards.insert(0, order[scores.unstable[order]][-1])
    guards = [plant for plant in dict.fromkeys(guards) if plant not in costly][:_MOST_GUARDS]
    met_instability = earlier.met_instability or bool(scores.unstable.any())
    return _HardPlants(np.array(costly), np.array(guards, int), met_instability)
