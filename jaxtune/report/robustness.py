"""What an engineer checks before signing: stability, margins, the worst plants, and the gaps."""

import numpy as np

from jaxtune.base.display import Line, TextTable
from jaxtune.margins.measures import MINIMUMS, MULTILOOP
from jaxtune.report.findings import columns_of, noun_of, open_loops
from jaxtune.results.certificate import Certificate, PlantDescription, WorstPlant
from jaxtune.results.optimum import Safeguard
from jaxtune.results.rounding import at_least, at_most

_TITLES = {
    "disk_margin": "disk margin",
    "gain_margin": "gain margin (dB)",
    "phase_margin": "phase margin (degrees)",
    MULTILOOP: "multiloop disk margin",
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
    counts = {
        name: min(len(each.margins.get(name, ())) for each in columns.values()) for name in _TITLES
    }
    rows = [
        [f"median (worst) of {counts['disk_margin']:,} {noun_of(found)}", *columns],
        ["unstable", *(f"{each.unstable:,} of {each.plants:,}" for each in columns.values())],
    ]
    if all(open_loops(each) >= counts["disk_margin"] > 0 for each in columns.values()):
        return [("Robustness", TextTable(rows))]  # the verdict says why there are no margins
    for name, count in ((name, count) for name, count in counts.items() if count):
        cells = (_spread(name, each.margins[name][:count]) for each in columns.values())
        fewer = f", of {count:,}" if count < counts["disk_margin"] else ""
        rows.append([_TITLES[name] + fewer, *cells])
    notes = [
        "Gain and phase margins are those that the disk guarantees. Classical ones may be larger."
    ]
    if found.taken_as_one:
        notes.append(
            "The linear loop keeps each actuator's and sensor's gain and delay, but takes "
            f"{' and '.join(found.taken_as_one)} as 1."
        )
    if found.loop_is_of_model:
        notes.append(
            "Stability and margins are the model's, with each plant's parameters, and not the "
            "plant's."
        )
    return [("Robustness", TextTable(rows)), *(("", note) for note in notes)]


def _spread(name: str, values: np.ndarray) -> str:
    values = np.sort(values) * (100 if name == "overshoot" else 1)
    values = np.where(np.abs(values) < 1e-6, 0, values)  # rounding, where there is no overshoot
    worst = at_least(values[0], 3) if name in MINIMUMS else at_most(values[-1], 3)
    return f"{values[len(values) // 2]:.3g} ({worst})"


def safeguards(found: tuple[Safeguard, ...], is_baseline: bool, in_full: bool) -> list[Line]:
    """The summary has their table only if one had to give way."""
    if not found:
        return []
    if not in_full and all(each.kept for each in found):
        listed = ", ".join(f"{each.name} {each.value:.3g}" for each in found if each.limit)
        return [("Safeguards", f"All were kept: {listed}.")]
    rows = [["on the nominal plant, or the worst", "limit", "baseline", "tuned", ""]]
    for each in found:
        limit = f"{'at least' if each.is_minimum else 'at most'} {each.limit:.3g}"
        values = f"{each.baseline:.3g}", f"{each.value:.3g}"
        rows.append([each.name, limit, *values, "kept" if each.kept else "RELAXED"])
    return [("Safeguards", TextTable([row[:3] + row[3 + is_baseline :] for row in rows]))]


def worst_plants(found: Certificate, in_full: bool) -> list[Line]:
    """The summary has the worst, and any other that is unstable or diverged."""
    count = max(1, sum(each.unstable or np.isinf(each.cost) for each in found.worst))
    shown = () if found.identical else found.worst[: None if in_full else count]
    labels = ["Worst plants", *[""] * len(shown)]
    described = found.worst_descriptions or [PlantDescription(None, p.parameters) for p in shown]
    return list(zip(labels, map(_plant, shown, described), strict=False))


def _plant(plant: WorstPlant, description: PlantDescription) -> str:
    text = f"{description.unit or f'Plant {plant.place}'} "
    if plant.unstable:
        text += "is UNSTABLE, and "
    if np.isinf(plant.cost):
        text += "diverged or failed"
    else:
        text += f"costs {at_most(plant.cost, 4)}"
        text += f", by {plant.specification}" if plant.specification else ""
    values = [f"{name} = {value:.4g}" for name, value in description.values.items()]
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
    if found.unstable is not None and found.is_linearised_at_ends:
        sentences.append(
            "Stability and margins are of the loop linearised where each scenario ends, with no "
            "bound active. They say nothing of the way there, which only the scenarios test, and "
            "little of a plant that has not come to rest."
        )
    elif found.unstable is not None:
        sentences.append("Stability while a bound is active is tested only by the scenarios.")
    return [("Not tested", " ".join(sentences))]


def why_untested(found: Certificate) -> str:
    return found.why_untested or "the certificate is from an earlier release"
