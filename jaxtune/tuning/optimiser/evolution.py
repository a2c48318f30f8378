"""CMA-ES on the plants that have proved hard, a generation to a batch."""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxtune.results.certificate import Candidate
from jaxtune.tuning.optimiser.parametrisations import Parametrisation
from jaxtune.tuning.optimiser.racing import Entry, Race

_HARD_PLANTS = 8
_FIRST_PLANTS = 2  # after which the worse half of a generation is dropped
_GENERATIONS_A_CHECK = 8
_PATIENCE = 3  # checks that gain less than the share below
_LEAST_GAIN = 2e-3


def evolve(
    race: Race, parametrisation: Parametrisation, start: Entry, sigma: float, reserve: int
) -> None:
    """Until it stalls, or only `reserve` of the budget is left. Its results go to the race."""
    from cmaes import CMA  # late, as it loads scipy.stats, which other commands need not wait for

    evaluator, size = race.evaluator, len(parametrisation.origin)
    population = 6 + 2 * math.ceil(1.5 * math.log(size + 1))
    # The library needs two coordinates, so a lone one gets a companion that does nothing.
    origin = np.resize(parametrisation.origin, max(2, size))
    bounds = (
        None
        if parametrisation.bounds is None
        else np.resize(parametrisation.bounds, (len(origin), 2))
    )
    seed = np.random.SeedSequence([evaluator.seed, evaluator.used]).generate_state(1)[0]
    search = CMA(origin, sigma, bounds, seed=int(seed), population_size=population)
    hard = _hard_plants(race, start, np.zeros(0, int))
    least, stalled = math.inf, 0

    def can_go_on() -> bool:
        affordable = evaluator.left - reserve >= population * _HARD_PLANTS + race.size
        return affordable and not search.should_stop()

    while stalled < _PATIENCE and can_go_on():
        best: tuple[float, object] = math.inf, None
        for _ in range(_GENERATIONS_A_CHECK):
            if not can_go_on():
                break
            points = [search.ask() for _ in range(population)]
            controllers = [parametrisation.controller(point[:size]) for point in points]
            worst, order = _worst_costs(race, controllers, hard)
            search.tell([(points[index], rank) for rank, index in enumerate(order)])
            best = (worst, controllers[order[0]]) if worst <= best[0] else best
        (entry,) = race.ranked([Entry(Candidate(best[1], "optimised"))], race.size)
        hard, score = _hard_plants(race, entry, hard), entry.score(race.risk)[0]
        stalled = 0 if score + _LEAST_GAIN * abs(score) < least else stalled + 1
        least = min(least, score)


def _worst_costs(
    race: Race, controllers: list, hard: np.ndarray
) -> tuple[float, Int[np.ndarray, " n"]]:
    """The best controller's worst cost, and the order of them all."""

    def in_order(costs: Float[np.ndarray, "n plants"]) -> np.ndarray:
        return np.lexsort((costs.min(axis=1), np.isinf(costs).sum(axis=1), costs.max(axis=1)))

    first = race.evaluator.costs(controllers, hard[:_FIRST_PLANTS])
    kept, dropped = np.array_split(in_order(first), 2)
    costs = np.hstack(
        [first[kept], race.evaluator.costs([controllers[i] for i in kept], hard[_FIRST_PLANTS:])]
    )
    return costs.max(axis=1).min(), np.concatenate([kept[in_order(costs)], dropped])


def _hard_plants(race: Race, entry: Entry, earlier: np.ndarray) -> Int[np.ndarray, " plants"]:
    """Plants just inside the quantile. Those far beyond it are left to fail, as the risk allows."""
    order = np.argsort(-entry.costs, kind="stable")
    beyond = int(race.risk * len(order))
    new = order[beyond // 2 :][: max(beyond, _HARD_PLANTS)]
    new = new[np.linspace(0, len(new) - 1, 3 if len(earlier) else _HARD_PLANTS).astype(int)]
    earlier = earlier[~np.isin(earlier, order[: beyond // 2])]
    return np.array(list(dict.fromkeys([new[0], *earlier[:1], *new, *earlier]))[:_HARD_PLANTS])
