"""What a certificate records of an MPC beside its costs."""

from typing import Any

import jax
import numpy as np

from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples
from jaxtune.margins.measures import MULTILOOP, gain_margin_of, phase_margin_of
from jaxtune.metrics.outcome import Measure
from jaxtune.problem.base import (
    BaseProblem,
    external_of,
    hunting_of,
    kernel_of,
    linear_loop_of,
    listing_of,
    measures_of,
    next_unit_of,
    origin_of,
)
from jaxtune.results.certificate import (
    Check,
    PlantDescription,
    Population,
    SignalFigure,
    WorstPlant,
    quantile,
)
from jaxtune.results.responses import signals
from jaxtune.stats.population import population_bound
from jaxtune.stats.sobol import total_indices

_WORST_PLANTS = 3
_PLANTS_FOR_SIGNALS, _PLANTS_OUTSIDE_JAX = 21, 3
_TAKEN_AS_ONE = ("deadband", "backlash", "stiction", "resolution")


def checks_of(problem: BaseProblem, samples: Samples, risk: float) -> dict[str, Any]:
    if (measures := measures_of(problem)) is None:
        return {}
    checks = [_check(*pair, risk) for pair in zip(measures, samples.measures.T, strict=True)]
    violations = samples.measures[:, [measure.limit is None for measure in measures]]
    layout = origin_of(problem)["layout"]
    return {
        "checks": tuple(checks),
        "measures": measures,
        "cost_meaning": layout["cost"],
        "may_back_off": any(
            checks[place].passed < (1 - risk / 2) * samples.size
            for place in layout["helped_by_back_off"]
        ),
        "broke_bounds": int(np.sum(np.any(violations > 0, axis=1))),
        "untested": tuple(
            what
            for what in ("set_point_change", "disturbance", "noise")
            if not any(each[f"has_{what}"] for each in layout["scenarios"])
        ),
    }


def _check(measure: Measure, values: np.ndarray, risk: float) -> Check:
    sign = -1 if measure.is_minimum else 1
    passed = int(np.sum(sign * values <= sign * (measure.limit or 0)))
    high, worst = sign * quantile(sign * values, risk), sign * np.max(sign * values)
    return Check(measure.name, measure.limit, passed, float(high), float(worst))


def findings_of_loop(problem: BaseProblem, samples: Samples, asked: bool) -> dict[str, Any]:
    if (loop := linear_loop_of(problem)) is None:
        return {"why_untested": "the problem has no linear loop"}
    if not asked:
        return {"why_untested": "margins=False was given"}
    margins: dict[str, Any] = {}
    for name in ("disk_margin", "sensitivity", "noise_gain", "overshoot", MULTILOOP):
        values = samples.figure(name)
        margins[name] = values[: np.append(np.isnan(values), True).argmax()]
    margins["gain_margin"] = gain_margin_of(margins["disk_margin"])
    margins["phase_margin"] = phase_margin_of(margins["disk_margin"])
    if not origin_of(problem)["layout"]["has_overshoot"]:
        del margins["overshoot"]
    if not len(margins[MULTILOOP]):
        del margins[MULTILOOP]
    unstable = samples.unstable
    found = {"unstable": int(unstable.sum()), "is_unstable": unstable, "margins": margins}
    keys = (key for each in origin_of(problem)["layout"]["blocks"] for key in each["keys"])
    found["taken_as_one"] = tuple(dict.fromkeys(key for key in keys if key in _TAKEN_AS_ONE))
    found["is_linearised_at_ends"] = loop.controller_needs_ends or not loop.has_trims
    return found | {"loop_is_of_model": external_of(problem) is not None}


def population_of(
    problem: BaseProblem, parameters: dict[str, np.ndarray], is_pass: np.ndarray, confidence: float
) -> Population | None:
    if (fleet := next_unit_of(problem)) is None:
        return None
    bound = population_bound(fleet.standardised(parameters), is_pass, fleet.units, confidence)
    return Population(fleet.distribution, fleet.units, fleet.names, bound)


def sufficient_limits(
    problem: BaseProblem, samples: Samples, threshold: float, failures: int
) -> tuple[float, ...]:
    """The worst value of each specification, on all but the worst few plants.

    Each limit's own quantile would not do, as other plants fail on each. Only three quarters of the
    allowed `failures` are spent, so that the limits also hold on fresh plants.
    """
    kept = np.argsort(samples.stable_costs)[: samples.size - int(0.75 * failures)]
    if failures < 0 or threshold <= 0 or not np.isfinite(samples.stable_costs[kept]).all():
        return ()
    columns = zip(measures_of(problem) or (), samples.measures[kept].T, strict=False)
    return tuple(
        float(values.min() * threshold if measure.is_minimum else values.max() / threshold)
        for measure, values in columns
        if measure.limit is not None
    )


def worst_plants(
    runner: Runner,
    controller: Any,
    samples: Samples,
    seed: int,
    drawn_from: tuple[int, int],
    hunts: bool,
) -> dict[str, Any]:
    """The unstable ones first. Of the draws of one listed unit, only the worst is given.

    They and the nominal plant may also be tested for whether the loop `hunts`.
    """
    if (measures := measures_of(runner.problem)) is None:
        return {}
    stream, first = Stream(drawn_from[0]), drawn_from[1]
    order, units = np.lexsort((-samples.costs, ~samples.unstable)), None
    if listing_of(runner.problem) is not None:
        same = units = runner.listed_units(seed, stream, first, samples.size)
    else:  # plants with one cost are alike, unless they failed
        same = np.where(np.isinf(samples.costs), -1.0 - np.arange(samples.size), samples.costs)
    places = order[np.sort(np.unique(same[order], return_index=True)[1])][:_WORST_PLANTS]
    # The first plants are drawn too, to see which parameters vary.
    plants = runner.plants_at(seed, stream, first + np.append(places, np.arange(8)))
    drawn = getattr(plants, "parameters", None)
    drawn = drawn if isinstance(drawn, dict) else {}
    physical = kernel_of(runner.problem).physical_parameters(drawn)  # type: ignore[arg-type]
    specifications = [each for each in measures if each.limit is not None]
    ratios = [each.ratio(samples.measures[places, i]) for i, each in enumerate(specifications)]
    worst, descriptions = [], []
    for rank, place in enumerate(places.tolist()):
        name = specifications[np.argmax(ratios, axis=0)[rank]].name if ratios else None
        cost, unstable = float(samples.costs[place]), bool(samples.unstable[place])
        worst.append(WorstPlant(place, cost, unstable, name, _varied(drawn, rank)))
        unit = None if units is None else _name_of_unit(runner.problem, int(units[place]))
        descriptions.append(PlantDescription(unit, _varied(physical, rank)))
    # An unstable plant is reported as that.
    stable = np.flatnonzero(~samples.unstable[places] & np.isfinite(samples.costs[places]))

    def run_of(place: int | None, scenario: int) -> Any:
        plant = None if place is None else first + int(places[stable[place]])
        return runner.trajectory(controller, seed, stream, plant, scenario)

    tested = jax.tree.map(lambda a: a[stable], plants)
    hunting = hunting_of(runner.problem, tested, controller, run_of) if hunts else None
    return {"worst": tuple(worst), "worst_descriptions": tuple(descriptions), "hunting": hunting}


def signal_figures(
    runner: Runner, controller: Any, plants: int, seed: int, drawn_from: tuple[int, int]
) -> tuple[SignalFigure, ...]:
    """Of every output and input, whether or not a specification limits it."""
    if measures_of(runner.problem) is None:
        return ()
    layout, (stream, first) = origin_of(runner.problem)["layout"], drawn_from
    most = _PLANTS_FOR_SIGNALS if external_of(runner.problem) is None else _PLANTS_OUTSIDE_JAX
    outputs, inputs = (layout["signals"][kind] for kind in ("output", "input"))
    is_tracked = np.isin(np.arange(len(outputs["labels"])), outputs["targeted"])

    def in_scenario(index: int) -> np.ndarray:
        runs = signals(
            runner, controller, seed, Stream(stream), first + np.arange(min(plants, most)), index
        )
        y, u = runs["y"], runs["u"]
        errors = np.abs(y - runs["reference"]).sum(axis=1) * (layout["dt"] or 1)
        values = (
            np.where(is_tracked, errors, np.ptp(y, axis=1)),
            np.abs(np.diff(u, axis=1)).sum(axis=1),
        )
        duration = np.where(is_tracked, y.shape[1] * (layout["dt"] or 1), 1)
        sizes = duration * np.ptp(y, axis=1), np.ptp(u, axis=1)
        found = np.nan_to_num([np.hstack(values), np.hstack(sizes)], nan=np.inf, posinf=np.inf)
        return np.sort(found, axis=1)[:, found.shape[1] // 2]

    with np.errstate(all="ignore"):
        totals = sum(map(in_scenario, range(len(layout["scenarios"]))), np.zeros(1))
    measures = [*np.where(is_tracked, "IAE", "range").tolist(), *["travel"] * len(inputs["labels"])]
    names = [*outputs["labels"], *inputs["labels"]]
    return tuple(map(SignalFigure, names, measures, *totals.tolist()))


def sobol_indices(
    problem: BaseProblem, parameters: dict[str, np.ndarray], costs: np.ndarray
) -> dict[str, float]:
    """Of the physical parameters. Those of a listed unit do not vary apart, so they have none."""
    if not parameters or listing_of(problem) is not None:
        return {}
    return total_indices(kernel_of(problem).physical_parameters(parameters), costs)  # type: ignore[arg-type]


def _varied(values: dict[str, np.ndarray], plant: int) -> dict[str, float]:
    return {name: float(a[plant]) for name, a in values.items() if np.ndim(a) == 1 and np.ptp(a)}


def _name_of_unit(problem: BaseProblem, index: int) -> str:
    labels = origin_of(problem)["unit_labels"]
    return f"Unit {labels[index]}" if labels else f"Listed unit {index + 1}"
