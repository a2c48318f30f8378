"""What an engineer checks before signing: stability, margins, the worst plants, and the gaps."""

import numpy as np

from jaxtune.base.display import Line, TextTable
from jaxtune.margins.measures import MINIMUMS
from jaxtune.report.findings import columns_of, noun_of
from jaxtune.results.certificate import Certificate, WorstPlant
from jaxtune.results.optimum import Safeguard
from jaxtune.results.rounding import at_least, at_most

_TITLES = {
    "disk_margin": "disk margin",
    "gain_margin": "gain margin (dB)",
    "phase_margin": "phase margin (degrees)",
    "sensitivity": "peak sensitivity",
    "noise_gain": "noise gain",
    "overshoot": "overshoot (%)",
}
_UNTESTED = {
    "set_point_change": "a change of set-point",
    "disturbance": "a disturbance",
    "noise": "measurement noise",
}
_MOST_PARAMETERS = 12


def margins(found: Certificate, baseline: Certificate | None = None) -> list[Line]:
    if found.unstable is None:
        return []
    columns = {name: c for name, c in columns_of(found, baseline).items() if c.unstable is not None}
    # A specification on margins takes them on every plant, but the overshoot only on the first.
    count = min(len(values) for each in columns.values() for values in each.margins.values())
    rows = [
        [f"median (worst) of {count:,} {noun_of(found)}", *columns],
        ["unstable", *(f"{each.unstable:,} of {each.plants:,}" for each in columns.values())],
    ]
    for name in (name for name in _TITLES if name in found.margins):
        cells = (_spread(name, each.margins[name][:count]) for each in columns.values())
        rows.append([_TITLES[name], *cells])
    note = (
        "Stability and margins are the model's, with each plant's parameters, and not the plant's."
    )
    return [("Robustness", TextTable(rows)), *[("", note)] * found.loop_is_of_model]


def _spread(name: str, values: np.ndarray) -> str:
    values = np.sort(values) * (100 if name == "overshoot" else 1)
    values = np.where(np.abs(values) < 1e-6, 0, values)  # rounding, where there is no overshoot
    worst = at_least(values[0], 3) if name in MINIMUMS else at_most(values[-1], 3)
    return f"{values[len(values) // 2]:.3g} ({worst})"


def safeguards(found: tuple[Safeguard, ...], is_baseline: bool) -> list[Line]:
    if not found:
        return []
    rows = [["on the nominal plant", "limit", "baseline", "tuned", ""]]
    for each in found:
        limit = f"{'at least' if each.is_minimum else 'at most'} {each.limit:.3g}"
        values = f"{each.baseline:.3g}", f"{each.value:.3g}"
        rows.append([each.name, limit, *values, "kept" if each.kept else "RELAXED"])
    return [("Safeguards", TextTable([row[:3] + row[3 + is_baseline :] for row in rows]))]


def worst_plants(found: Certificate) -> list[Line]:
    shown = () if found.identical else found.worst
    labels = ["Worst plants", *[""] * len(shown)]
    return [(label, _plant(plant)) for label, plant in zip(labels, shown, strict=False)]


def _plant(plant: WorstPlant) -> str:
    text = f"Plant {plant.place} {'is UNSTABLE, and ' * plant.unstable}"
    if np.isinf(plant.cost):
        text += "diverged or failed"
    else:
        text += f"costs {at_most(plant.cost, 4)}"
        text += f", by {plant.specification}" if plant.specification else ""
    values = [f"{name} = {value:.4g}" for name, value in plant.parameters.items()]
    if (more := len(values) - _MOST_PARAMETERS) > 0:
        values[_MOST_PARAMETERS:] = [f"and {more} more"]
    return f"{text}: {', '.join(values)}." if values else f"{text}."


def not_tested(found: Certificate) -> list[Line]:
    if found.broke_bounds is None:  # jaxtune knows nothing of such a problem's test
        return []
    gaps, sentences = [_UNTESTED[what] for what in found.untested], []
    if found.unstable is None:
        sentences.append(f"Stability and margins, as {why_untested(found)}.")
    if gaps:
        listed = " or ".join(filter(None, [", ".join(gaps[:-1]), gaps[-1]]))
        sentences.append(f"No scenario has {listed}.")
    if found.unstable is not None:
        sentences.append("Stability while a bound is active is tested only by the scenarios.")
    return [("Not tested", " ".join(sentences))]


def why_untested(found: Certificate) -> str:
    return found.why_untested or "the certificate is from an earlier release"
