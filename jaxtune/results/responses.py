"""Closed-loop runs to look at: of a controller and its baseline, on the same plants."""

from typing import Any

import jax
import numpy as np

from jaxtune.base.leaves import item
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.problem.base import external_of, kernel_of, measures_of, origin_of
from jaxtune.problem.closed_loop import ClosedLoopKernel
from jaxtune.results.certificate import Certificate

SHOWN_PLANTS = 40
_SHOWN_OUTSIDE_JAX = 8  # as such a plant may take minutes
_MOST_NUMBERS = 2**22
_PLANTS_SCANNED = 2000
_MOST_FAILURES_SHOWN = 10_000
_MOST_ENTRIES = 1000
_DRIVERS, _BINS = 4, 6


def responses_of(runner: Runner, run: Any) -> dict[str, Any] | None:
    """The first plant of each stack is the certificate's worst. None if there are no runs."""
    shown = run.certificate or getattr(run, "compared", None)
    if shown is None or measures_of(runner.problem) is None:
        return None
    stream, first = Stream(shown.drawn_from[0]), shown.drawn_from[1]
    worst = shown.worst[0].place if shown.worst else shown.costs.argmax()
    count = SHOWN_PLANTS if external_of(runner.problem) is None else _SHOWN_OUTSIDE_JAX
    draws = shown.seed, stream, first + np.array([worst, *range(count)])
    controllers = {"tuned": shown.controller}
    if run.baseline is not None and shown.origin != "baseline":
        controllers["baseline"] = run.baseline.controller

    def in_scenario(index: int) -> dict[str, Any]:
        runs = {name: signals(runner, each, *draws, index) for name, each in controllers.items()}
        runs["nominal"] = signals(runner, shown.controller, *draws[:2], [None], index)
        if layout["blocks"]:
            own = shown.controller, *draws[:2], draws[2][0], index
            runs["blocks"] = _at_blocks(runner, *own)
        return runs

    layout = origin_of(runner.problem)["layout"]
    found = {
        "scenarios": list(map(in_scenario, range(len(layout["scenarios"])))),
        "sensitivities": {
            name: runner.sensitivities(each, *draws) for name, each in controllers.items()
        },
    }
    failing = np.flatnonzero(~(shown.stable_costs <= shown.threshold))[:_MOST_FAILURES_SHOWN]
    scattered = np.union1d(np.arange(min(shown.plants, _PLANTS_SCANNED)), failing)
    drivers = _drivers(runner, shown, stream, first + scattered)
    return found | {"drivers": drivers, "scattered": scattered}


def signals(
    runner: Runner, controller: Any, seed: int, stream: Stream, plants: Any, scenario: int
) -> dict:
    steps = len(origin_of(runner.problem)["layout"]["scenarios"][scenario]["modes"])
    runs, size = [], 0
    for stack in runner.trajectories(controller, seed, stream, plants, scenario):
        runs.append(stack)
        if (size := size + sum(map(np.size, stack))) > _MOST_NUMBERS and len(runs) > 1:
            break
    stacked = jax.tree.map(lambda *leaves: np.concatenate(leaves), *runs)
    return {name: getattr(stacked, name)[:, :steps] for name in ("x", "u", "y", "reference")}


def _at_blocks(
    runner: Runner, controller: Any, seed: int, stream: Stream, plant: int, scenario: int
) -> dict[str, np.ndarray]:
    """The inputs that reached one plant, and what its controller read."""
    run = runner.trajectory(controller, seed, stream, plant, scenario)
    drawn = item(runner.plants_at(seed, stream, np.array([plant])), 0)
    index = np.array(scenario, np.int32)
    found = runner.apply(ClosedLoopKernel.at_blocks, drawn, run, index, with_room=True)
    return dict(zip(("applied", "read"), found, strict=True))


def _drivers(
    runner: Runner, shown: Certificate, stream: Stream, indices: np.ndarray
) -> list[tuple]:
    """The parameters, or else the entries, that explain most of the ranking of the costs.

    They are ranked on the first plants alone, as the later `indices` are chosen for failing.
    """
    count = min(shown.plants, _PLANTS_SCANNED)
    if count < 5 * _BINS or np.all(shown.costs == shown.costs[0]):
        return []
    plants, columns = runner.plants_at(shown.seed, stream, indices), {}
    if isinstance(drawn := getattr(plants, "parameters", None), dict) and drawn:
        physical = kernel_of(runner.problem).physical_parameters(drawn)  # type: ignore[arg-type]
        plants = {name: values for name, values in physical.items() if np.ndim(values)}
    for path, leaf in jax.tree.leaves_with_path(plants):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if leaf[0].size <= _MOST_ENTRIES and leaf.dtype.kind == "f" and "noise" not in name[-5:]:
            for entry in np.ndindex(leaf.shape[1:]):
                columns[f"{name}{list(entry) or ''}"] = leaf[:, *entry]
    ranks = np.searchsorted(np.sort(shown.costs[:count]), shown.costs[:count])

    def explained(values: np.ndarray) -> float:
        groups = np.array_split(ranks[np.argsort(values[:count])], _BINS)
        return float(np.var([group.mean() for group in groups]) / (ranks.var() or 1))

    found = [
        (name, explained(values), values) for name, values in columns.items() if np.ptp(values)
    ]
    return sorted(found, key=lambda each: -shown.sobol_indices.get(each[0], each[1]))[:_DRIVERS]
