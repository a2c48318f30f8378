"""What a certificate records of an MPC beside its costs."""

from typing import Any

import numpy as np

from jaxtune.engine.runner import Runner
from jaxtune.engine.samples import Samples
from jaxtune.margins.measures import gain_margin_of, phase_margin_of
from jaxtune.problem import (
    BaseProblem,
    Measure,
    external_of,
    linear_loop_of,
    measures_of,
    origin_of,
)
from jaxtune.results.certificate import Check, WorstPlant, quantile
from jaxtune.streams import Stream

_WORST_PLANTS = 3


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
    if linear_loop_of(problem) is None:
        return {"why_untested": "the problem has no linear loop"}
    if not asked:
        return {"why_untested": "margins=False was given"}
    margins: dict[str, Any] = {}
    for name in ("disk_margin", "sensitivity", "noise_gain", "overshoot"):
        values = samples.figure(name)
        margins[name] = values[: np.append(np.isnan(values), True).argmax()]
    margins["gain_margin"] = gain_margin_of(margins["disk_margin"])
    margins["phase_margin"] = phase_margin_of(margins["disk_margin"])
    if not origin_of(problem)["layout"]["has_overshoot"]:
        del margins["overshoot"]
    unstable = samples.unstable
    found = {"unstable": int(unstable.sum()), "is_unstable": unstable, "margins": margins}
    return found | {"loop_is_of_model": external_of(problem) is not None}


def worst_plants(
    runner: Runner, samples: Samples, seed: int, drawn_from: tuple[int, int]
) -> tuple[WorstPlant, ...]:
    """The unstable ones first. Of the draws of one listed unit, only one is given."""
    if (measures := measures_of(runner.problem)) is None:
        return ()
    first_of_each = np.unique(samples.costs, return_index=True)[1]
    places = np.union1d(first_of_each, np.flatnonzero(np.isinf(samples.costs)))
    places = places[np.lexsort((-samples.costs[places], ~samples.unstable[places]))][:_WORST_PLANTS]
    # The first plants are drawn too, to see which parameters vary.
    indices = drawn_from[1] + np.append(places, np.arange(8))
    drawn = getattr(runner.plants_at(seed, Stream(drawn_from[0]), indices), "parameters", None)
    values = drawn if isinstance(drawn, dict) else {}
    varied = {name: each for name, each in values.items() if each.ndim == 1 and np.ptp(each)}
    specifications = [each for each in measures if each.limit is not None]
    ratios = [each.ratio(samples.measures[places, i]) for i, each in enumerate(specifications)]
    return tuple(
        WorstPlant(
            place,
            float(samples.costs[place]),
            bool(samples.unstable[place]),
            specifications[np.argmax(ratios, axis=0)[rank]].name if ratios else None,
            {name: float(each[rank]) for name, each in varied.items()},
        )
        for rank, place in enumerate(places.tolist())
    )
