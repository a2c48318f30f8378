"""A closed loop's signals over time, across the fleet."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxtune.assembly.closed_loop_problem import ClosedLoopProblem
from jaxtune.base.streams import Stream
from jaxtune.engine.runner import Runner
from jaxtune.errors import InputError, whole_number
from jaxtune.metrics.specifications import scenario_index
from jaxtune.problem.base import full_controller, origin_of
from jaxtune.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, legible, styled
from jaxtune.results.responses import signals
from jaxtune.results.settings import checked_seed

_MOST_PANELS = 12  # of each kind
_MOST_POINTS = 3000
_ON_ERRORS = ("max_error", "rms_error", "overshoot", "settling_time")
_KEYS = {"output": "y", "input": "u", "state": "x"}


class Panel(NamedTuple):
    """One signal. The first run of each stack is drawn as a line, and the others as a band."""

    name: str
    symbol: str
    time: Float[np.ndarray, " steps"]
    runs: dict[str, Float[np.ndarray, "plants steps"]]
    reference: Float[np.ndarray, " steps"] | None
    limits: Float[np.ndarray, "2 steps"]
    specifications: list[dict[str, Any]]
    changes: Float[np.ndarray, " steps"] | None  # of the reference, since the step before
    # More lines of the run's own controller, by their labels, colours and dashes.
    others: dict[tuple[str, str, str], Float[np.ndarray, " steps"]]


class Labels(NamedTuple):
    """What the legend calls the run's own controller, and the plant that each line is of."""

    controller: str
    line: str
    baseline_line: str


def panels_of(layout: dict[str, Any], responses: dict[str, Any], scenario: int) -> list[Panel]:
    """Every output and input, and each other signal that is bounded or specified."""
    panels: list[Panel] = []
    modes = layout["scenarios"][scenario]["modes"]
    moving_bounds = layout["scenarios"][scenario].get("bounds", {})
    specifications = [each for each in layout["specifications"] if each["scenario"] == scenario]
    stacks: dict[str, Any] = {
        name: responses[name] for name in ("baseline", "tuned") if name in responses
    }

    def values(runs: dict[str, np.ndarray], kind: str, index: int) -> np.ndarray:
        if kind == "combination":
            return np.sum(runs["x"] * layout["M"][modes, index], axis=2)
        return runs[_KEYS[kind]][:, :, index]

    for kind, known in layout["signals"].items():
        found: list[Panel] = []
        for index, name in enumerate(known["labels"]):
            own = [s for s in specifications if (s["kind"], s["signal"]) == (kind, index)]
            limits = np.array([known[side][modes, index] for side in ("lower", "upper")])
            for side, moving in enumerate(moving_bounds.get(kind, ())):
                limits[side] = limits[side] if moving is None else moving[:, index]
            others = _past_blocks(layout, responses, name, len(modes))
            asked = bool(own or others) or np.isfinite(limits).any()
            if not asked and (kind not in ("output", "input") or len(found) >= _MOST_PANELS):
                continue
            runs = {label: values(stack, kind, index) for label, stack in stacks.items()}
            if (
                kind == "state"
                and not own
                and any(np.array_equal(runs["tuned"], p.runs["tuned"]) for p in panels)
            ):
                continue  # an output already shows it
            if "nominal" in responses:
                others["nominal plant", "black", "--"] = values(responses["nominal"], kind, index)[
                    0
                ]
            targeted = kind == "output" and index in known["targeted"]
            reference = stacks["tuned"]["reference"][0, :, index] if targeted else None
            time = np.arange(len(modes)) * (layout["dt"] or 1)
            changes = None if reference is None else np.diff(reference, prepend=reference[0])
            found.append(
                Panel(name, f"{kind} {index}", time, runs, reference, limits, own, changes, others)
            )
        panels += found
    return panels


def _past_blocks(layout: dict[str, Any], responses: dict[str, Any], name: str, steps: int) -> dict:
    """The other side of the signal's actuator or sensor, on the plant whose line is drawn."""
    for each in layout["blocks"] if "blocks" in responses else ():
        if layout["signals"][each["kind"]]["labels"][each["signal"]] == name:
            key, label = (
                ("applied", "what reaches the plant")
                if each["kind"] == "input"
                else ("read", "what is read")
            )
            return {(label, PURPLE, "-"): responses["blocks"][key][:steps, each["place"]]}
    return {}


def time_label(layout: dict[str, Any]) -> str:
    if not layout["dt"]:
        return "step"
    return f"time ({layout.get('time_unit') or 'in the unit of dt'})"


def draw_panel(ax: Axes, panel: Panel, labels: Labels) -> Axes:
    shown = slice(None, None, -(-len(panel.time) // _MOST_POINTS))
    time, ranges = panel.time[shown], {}

    def line(values: np.ndarray, colour: str, dash: str, label: str, width: float = 1.1) -> None:
        values = np.where(np.abs(values) < 1e100, values, np.nan)[shown]
        if not np.isnan(values).all():
            ax.step(time, values, where="post", color=colour, ls=dash, lw=width, label=label)

    for name, runs in panel.runs.items():
        colour, fill, opacity = (BLUE, SKY, 0.55) if name == "tuned" else (ORANGE, ORANGE, 0.25)
        who, first = (
            (labels.controller, labels.line) if name == "tuned" else (name, labels.baseline_line)
        )
        sound = runs[1:][np.all(np.abs(runs[1:]) < 1e100, axis=1)]
        if len(sound):
            failed = (
                f" ({len(runs) - 1 - len(sound)} more failed)" if len(sound) < len(runs) - 1 else ""
            )
            low, high, label = sound.min(0), sound.max(0), f"{who}, {len(sound)} plants{failed}"
            ax.fill_between(
                time,
                low[shown],
                high[shown],
                step="post",
                color=fill,
                alpha=opacity,
                lw=0,
                label=label,
            )
        line(runs[0], colour, "-", f"{who}, {first}")
        ranges[name] = np.append(sound, runs[0][np.abs(runs[0]) < 1e100])
    for (label, colour, dash), values in panel.others.items():
        line(values, colour, dash, label, 0.9)
        ranges["tuned"] = np.append(ranges["tuned"], values[np.abs(values) < 1e100])
    if panel.reference is not None:
        line(panel.reference, GREY, ":", "reference", 1.4)
    for limit in panel.limits:
        line(limit, RED, "--", "limit")
    levels = [level for each in panel.specifications for level in _specified(panel, each)]
    for level in levels:
        line(level, GREEN, "-.", "specification", 1.3)
    if len(ranges["tuned"]):
        signal = np.append(ranges["tuned"], [] if panel.reference is None else panel.reference)
        _scale(ax, signal, ranges.get("baseline", signal), np.append(panel.limits, levels))
    return ax


def _specified(panel: Panel, specification: dict[str, Any]) -> list[np.ndarray]:
    """The levels that a specification sets, and NaN outside its window."""
    limit, first, measure = (specification[key] for key in ("limit", "first", "measure"))
    steps = np.arange(len(panel.time))
    window = np.where((steps >= first) & (steps < specification["stop"]), 0, np.nan)
    if measure == "violation":
        return [window + panel.limits[0] - limit, window + panel.limits[1] + limit]
    if measure == "peak":
        return [window - limit, window + limit]
    if measure in ("travel", "mean", "iae", "rise_time") or panel.reference is None:
        return []
    if measure == "settling_time":
        latest = _latest_steps(panel, specification)
        began = np.where(np.diff(latest, prepend=np.nan) != 0, panel.time, 0)
        began = np.maximum.accumulate(np.where(panel.changes != 0, panel.time, began))
        band = np.where(panel.time >= began + limit, specification["band"] * latest, np.nan)
        return [window + panel.reference - band, window + panel.reference + band]
    if measure == "overshoot":
        return [window + panel.reference + limit * _latest_steps(panel, specification)]
    return [window + panel.reference - limit, window + panel.reference + limit]


def _latest_steps(panel: Panel, specification: dict[str, Any]) -> Float[np.ndarray, " steps"]:
    """The change of set-point that an overshoot is a share of; NaN before the window's first."""
    first, stop = specification["first"], specification["stop"]
    assert panel.reference is not None
    assert panel.changes is not None
    gap, changes = panel.reference[first] - panel.runs["tuned"][0, first], panel.changes.copy()
    changes[:first] = 0
    if not changes[:stop].any() or (first == 0 and abs(gap) > 1e-9 * np.abs(changes).max()):
        changes[first] = gap
    latest = np.maximum.accumulate(np.where(changes != 0, np.arange(len(changes)), -1))
    return np.where(latest >= 0, changes[latest], np.nan)


def _scale(ax: Axes, signal: np.ndarray, baseline: np.ndarray, levels: np.ndarray) -> None:
    """To the signal. A limit counts if it is near, and a wild baseline only so far."""
    low, high = signal.min(), signal.max()
    span = max(high - low, 1e-9 * abs(high), 1e-12)
    near = levels[(levels > low - span / 3) & (levels < high + span / 3)]
    every = np.concatenate([[low, high], baseline.clip(low - 2 * span, high + 2 * span), near])
    margin = 0.1 * max(np.ptp(every), span)
    ax.set_ylim(every.min() - margin, every.max() + margin)


def draw_errors(ax: Axes, panel: Panel, labels: Labels) -> Axes:
    """The signal less its reference, close up, as a tight limit cannot be seen beside a step."""
    assert panel.reference is not None
    own = [each for each in panel.specifications if each["measure"] in _ON_ERRORS]
    runs = {name: values - panel.reference for name, values in panel.runs.items()}
    errors = panel._replace(
        others={key: values - panel.reference for key, values in panel.others.items()},
        runs=runs,
        reference=0 * panel.reference,
        limits=np.nan * panel.limits,
        specifications=own,
    )
    levels = np.abs([level for each in own for level in _specified(errors, each)])
    reach = 2.5 * np.nan_to_num(levels).max()
    draw_panel(ax, errors, labels).set_ylim(-(reach or 1), reach or 1)
    return ax


def limits_errors(panel: Panel) -> bool:
    measures = {each["measure"] for each in panel.specifications}
    return panel.reference is not None and bool(measures & set(_ON_ERRORS))


def legend_entries(axes: Any) -> tuple[list, list[str]]:
    entries = {line.get_label(): line for ax in axes for line in ax.get_legend_handles_labels()[0]}
    return list(entries.values()), list(entries)


def plot_trajectories(
    problem: ClosedLoopProblem,
    weights: Any,
    plants: int = 50,
    seed: int = 0,
    *,
    baseline: Any = None,
    scenario: str | None = None,
) -> np.ndarray:
    """The nominal run, the range over `plants` random plants, the reference and the limits.

    They are of the `problem` with these `weights`, beside the `baseline` weights if those are
    given, and `seed` draws the plants. It shows the `scenario` of that name, or the first. It
    draws a new figure, with the outputs, the inputs, and then other bounded signals, and returns
    its axes.
    """
    if not isinstance(problem, ClosedLoopProblem):
        raise InputError(
            "problem must be an MPCProblem or a PIDProblem, as no other has trajectories."
        )
    fleet, runner = [None, *range(whole_number("plants", plants, 1, 10_000))], Runner(problem)
    layout = origin_of(problem)["layout"]
    names = [each["name"] for each in layout["scenarios"]]
    index = 0 if scenario is None else scenario_index("scenario", scenario, names)
    responses = {
        name: signals(
            runner, full_controller(problem, each), checked_seed(seed), Stream.DISPLAY, fleet, index
        )
        for name, each in (("tuned", weights), ("baseline", baseline))
        if each is not None
    }
    panels = panels_of(layout, responses, index)
    figure, axes = plt.subplots(
        len(panels), sharex=True, figsize=(9, 0.9 + 1.7 * len(panels)), layout="constrained"
    )
    for ax, panel in zip(axes, panels, strict=True):
        draw_panel(styled(ax), panel, Labels("tuned", "nominal plant", "nominal plant"))
        ax.set_title(**legible(panel.name, panel.symbol), loc="left", fontsize=10)
    axes[-1].set_xlabel(time_label(layout))
    figure.legend(*legend_entries(axes), loc="outside upper center", ncols=4, frameon=False)
    return axes
