"""The report: one HTML page that needs no other file."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxtune.base.digests import controller_hash
from jaxtune.base.display import Line, as_html
from jaxtune.base.output import write_atomically
from jaxtune.engine.runner import Runner
from jaxtune.fitting.result import Fit
from jaxtune.problem.base import origin_of
from jaxtune.report import fits, plots, trajectories, verdict
from jaxtune.report.pictures import Picture, picture_of, templates
from jaxtune.report.sensitivity import plot_sensitivity
from jaxtune.report.style import styled
from jaxtune.report.summary import lines_of_report
from jaxtune.results.certificate import Certificate
from jaxtune.results.optimum import Optimum
from jaxtune.results.responses import responses_of
from jaxtune.results.result import Result, final_controller
from jaxtune.tuning.comparison import beside_baseline

_AFTER_PLOTS = ("Search", "Guarantee", "No guarantee", "Copula check", "Copula ALERT")
_MOST_PRINTED = 64
_MOST_CHANNELS = 12


def write_html(
    result: Result | Optimum, path: str | PathLike, certificate: Certificate | None = None
) -> None:
    """Write the report on `result` to `path`. `certificate` defaults to the one that it holds."""
    run: Any = replace(result, certificate=certificate, responses=None) if certificate else result
    # Loading compiled code and simulating leave Python free to draw what needs neither.
    with ThreadPoolExecutor(1) as pool:
        simulated = pool.submit(_responses, run)
        lines, fleet, search = lines_of_report(run)[1:], _fleet(run), _search(run)
        responses = simulated.result()
    split = next((i for i, (label, _) in enumerate(lines) if label in _AFTER_PLOTS), len(lines))
    page = templates.get_template("page.html").render(
        name=run.name,
        verdict=verdict.of_run(run),
        findings=as_html(lines[:split]),
        statistics=as_html(lines[split:]),
        closed_loop=_closed_loop(run, responses),
        sensitivities=_sensitivities(run, responses),
        fleet=fleet + _drivers(run, responses),
        search=search,
        problem=as_html(_problem_lines(run)),
        needs_problem="mpc" in run.provenance["description"] and not responses and not run.problem,
        hash=_hash(run),
        versions=run.provenance["versions"],
    )
    write_atomically(Path(path), page.encode(errors="replace"))


def notebook_pictures(subject: Any) -> str:
    if isinstance(subject, Certificate):
        pictures = [picture_of("The fleet", "", plots.plot_fleet(subject))]
    elif isinstance(subject, Result | Optimum):
        responses = _responses(subject)
        pictures = [
            picture._replace(title=f"{name}: {picture.title}" if name else picture.title)
            for name, each in _closed_loop(subject, responses)
            for picture in each
        ]
        pictures += _sensitivities(subject, responses) + _fleet(subject) + _search(subject)[:1]
    elif isinstance(subject, Fit):
        pictures = fits.pictures_of(subject)
    elif certificate := getattr(subject, "certificate", None):
        return notebook_pictures(certificate)
    else:
        return ""
    return templates.get_template("pictures.html").render(pictures=pictures)


def _responses(run: Any) -> dict[str, Any] | None:
    if run.responses or run.problem is None:
        return run.responses
    runner = Runner(run.problem, precision=run.settings.precision)
    if isinstance(run, Result) and run.baseline is None and run.index is not None:
        run = beside_baseline(runner, run)
    return responses_of(runner, run)


def _hash(run: Result | Optimum) -> str | None:
    """That of the controller which `jaxtune export` writes."""
    description = (run.provenance if run.problem is None else origin_of(run.problem))["description"]
    controller = final_controller(run)
    if "mpc" not in description or not isinstance(controller, tuple):
        return None
    return controller_hash(description, controller)


def _layout(run: Any) -> dict[str, Any]:
    return (run.provenance if run.problem is None else origin_of(run.problem))["layout"]


def _own_name(run: Any) -> str:
    shown = run.certificate or getattr(run, "compared", None)
    return "baseline" if shown is not None and shown.origin == "baseline" else "tuned"


def _sensitivities(run: Any, responses: dict[str, Any] | None) -> list[Picture]:
    found = (responses or {}).get("sensitivities", {})
    if not found.get("tuned"):
        return []
    layout = _layout(run)
    return [
        picture_of(
            f"Sensitivity at {layout['signals'][kind]['labels'][index]}",
            f"With the loop cut at this {kind}. The line is the median, and the band the range.",
            plot_sensitivity(found, channel, layout, _own_name(run)),
        )
        for channel, (kind, index) in enumerate(layout["channels"][:_MOST_CHANNELS])
    ]


def _closed_loop(run: Any, responses: dict[str, Any] | None) -> list[tuple[str, list[Picture]]]:
    """Each scenario's name and pictures."""
    return [
        (_layout(run)["scenarios"][index]["name"], _scenario(run, each, index))
        for index, each in enumerate((responses or {}).get("scenarios", ()))
    ]


def _scenario(run: Any, responses: dict[str, Any], scenario: int) -> list[Picture]:
    layout, pictures = _layout(run), []
    labels = trajectories.Labels(_own_name(run), "its worst plant", baseline_line="the same plant")
    for panel in trajectories.panels_of(layout, responses, scenario):
        notes = list(map(_limit_of, panel.specifications))
        low, high = panel.limits[0].min(), panel.limits[1].max()
        notes += [f"bounds {low:g} to {high:g}"] if np.isfinite([low, high]).any() else []
        views = {panel.name: (trajectories.draw_panel, "; ".join(notes))}
        if trajectories.limits_errors(panel):
            views[f"{panel.name}: error"] = trajectories.draw_errors, "Close up, beside its limits."
        for title, (draw, caption) in views.items():
            ax = draw(styled(None, trajectories.time_label(layout), height=3.0), panel, labels)
            entries = trajectories.legend_entries([ax])
            ax.figure.legend(
                *entries, loc="outside upper center", ncols=3, frameon=False, fontsize=8
            )
            pictures.append(picture_of(title, caption, ax))
    return pictures


def _limit_of(specification: dict[str, Any]) -> str:
    share = " of the step" if specification["measure"] == "overshoot" else ""
    return f"{specification['name']} ≤ {specification['limit']:g}{share}"


def _fleet(run: Any) -> list[Picture]:
    if (found := run.certificate) is None:
        return []
    baseline = None if found.origin == "baseline" else run.baseline
    return [
        picture_of(
            "Costs", "On the certificate's plants.", plots.plot_fleet(found, baseline=baseline)
        )
    ]


def _drivers(run: Any, responses: dict[str, Any] | None) -> list[Picture]:
    shown: Any = run.certificate or getattr(run, "compared", None)

    def explained(name: str, share: float) -> str:
        if name in shown.sobol_indices:
            return f"Its total Sobol index is {shown.sobol_indices[name]:.2f}."
        return f"Alone, it explains {share:.0%} of the ranking."

    return [
        picture_of(
            f"Cost against {name}",
            f"{explained(name, share)} Outliers are drawn at the top edge.",
            plots.plot_driver(
                values, shown, (responses or {}).get("scattered", np.arange(len(values)))
            ),
        )
        for name, share, values in (responses or {}).get("drivers", ())
    ]


def _search(run: Result | Optimum) -> list[Picture]:
    if isinstance(run, Optimum):
        caption = "On the search's own plants, which may flatter it."
        return (
            [picture_of("Progress", caption, plots.plot_progress(run))] if len(run.history) else []
        )
    captions = {
        "The bound": (
            plots.plot_bound,
            "The rule stops when the success bound reaches its target.",
        ),
        "The samples": (plots.plot_histograms, "Each on the nominal plant, and on a random one."),
        "The ranks": (plots.plot_ranks, "The nominally best, at the lower left, should pass."),
    }
    return [
        picture_of(title, text, plot(run))
        for title, (plot, text) in captions.items()
        if run.samples
    ]


def _problem_lines(run: Any) -> list[Line]:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {shown(item)}" for key, item in value.items()) + "}"
        if isinstance(value, np.ndarray):
            while value.ndim > 1 and len(value) == 1 and value.shape[1:] != (1,):
                value = value[0]
            if value.size > 1 and np.all(value == value.flat[0]):
                return f"all {value.flat[0]:g}"
            return (
                shown(value.tolist())
                if value.size <= _MOST_PRINTED
                else f"an array of shape {value.shape}"
            )
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(shown, value))}]"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    description = run.provenance["description"]
    given = description.get("mpc", {}) | {"Python functions": description.get("functions") or None}
    given["settings"] = {
        k: v for k, v in asdict(run.settings).items() if k != "start" and v is not None
    }
    return [(key, shown(value)) for key, value in given.items() if value is not None]
