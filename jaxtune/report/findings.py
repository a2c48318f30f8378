"""What certificates measured, as labelled lines and tables."""

import math
from typing import Any

import jax
import numpy as np

from jaxtune.base.display import Line, TextTable
from jaxtune.base.leaves import numbers_of
from jaxtune.controllers.back_off import without_back_off
from jaxtune.controllers.weights import PIDGains, TrackingWeights, Weights
from jaxtune.results.certificate import Certificate, Check, measures_of_checks, quantile
from jaxtune.results.optimum import Optimum, every_safeguard
from jaxtune.results.rounding import at_least, at_most, percent

_MOST_LISTED = 4
_FEW_NUMBERS = 30
_FEW_STATES = 4


def weights(controller: Any) -> list[Line]:
    """Where they are few enough to read."""

    def listed(values: Any) -> str:
        text = " ".join(f"{value:.4g}" for value in np.ravel(values))
        return text if np.size(values) == 1 else f"[{text}]"

    if (plain := without_back_off(controller)) is not controller:
        return [*weights(plain), ("Back-off", listed(controller.back_off))]
    if isinstance(controller, Weights):
        Q, R = (np.reshape(a, (-1, *np.shape(a)[-2:])) for a in controller)
        if len(Q) > 1 or Q.shape[1] + R.shape[1] > _FEW_NUMBERS:
            return [("Weights", f"Q and R for {len(Q)} local model(s): export them to see them.")]
        if Q.shape[1] > _FEW_STATES:
            return [("Weights", f"diagonals: Q {listed(np.diag(Q[0]))}, R {listed(np.diag(R[0]))}")]
        q, r = ("; ".join(listed(row).strip("[]") for row in a[0]) for a in (Q, R))
        return [("Weights", f"Q [{q}], R [{r}]")]
    if isinstance(controller, TrackingWeights) and np.ndim(controller.move) > 1:
        rows = [["point", *(name for name, a in controller._asdict().items() if np.size(a))]]
        for point in range(len(controller.move)):
            rows.append([str(point), *(listed(a[point]) for a in controller if np.size(a))])
        return [("Weights", TextTable(rows))]
    numbers = numbers_of(controller)
    if not numbers or sum(leaf.size for leaf in numbers) > _FEW_NUMBERS:
        return []
    named = [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} {listed(leaf)}".strip()
        for path, leaf in jax.tree.leaves_with_path(controller)
        if np.asarray(leaf).dtype.kind in "biuf" and np.size(leaf)
    ]
    return [("Gains" if isinstance(controller, PIDGains) else "Weights", ", ".join(named))]


def columns_of(found: Certificate, baseline: Certificate | None) -> dict[str, Certificate]:
    # `certify` takes any controller, and cannot know that it was tuned.
    is_given = found.origin == "tuned" and found.sample is None
    own = "baseline" if found.origin == "baseline" else "controller" if is_given else "tuned"
    return ({} if baseline is None else {"baseline": baseline}) | {own: found}


def cost_meaning(meaning: str | None) -> str:
    return f"A plant's cost is {meaning}." if meaning else ""


def comparison(found: Certificate, baseline: Certificate | None, risk: float | None) -> list[Line]:
    """Each cell is the share that pass, and the worst value. With a `risk`, a quantile follows."""
    columns, measures = columns_of(found, baseline), measures_of_checks(found)
    specifications = [index for index, each in enumerate(measures) if each.limit is not None]
    if baseline is None and not specifications:
        return []
    rows = [["share that pass (worst value)", "limit", *columns]]
    for index in specifications:
        name, limit, is_minimum, mandatory, _ = measures[index]
        cells = (
            _share(each.checks[index].passed, each, each.checks[index].worst, is_minimum)
            for each in columns.values()
        )
        limit_text = f"{'at least ' * is_minimum}{limit:g}{', mandatory' * mandatory}"
        rows.append([name, limit_text, *cells])
    passing = (_share(each.stable_passed, each, each.costs.max()) for each in columns.values())
    whole = ("all of them" if specifications else "cost") + (
        ", and stable" if found.unstable is not None else ""
    )
    rows.append([whole, at_most(found.threshold), *passing])
    if risk is not None:
        levels = (at_most(quantile(each.stable_costs, risk)) for each in columns.values())
        rows.append([f"cost that {percent(1 - risk)} stay under", "", *levels])
    if baseline is not None and baseline.plants != found.plants:
        rows.append(["plants", "", *(f"{each.plants:,}" for each in columns.values())])
    return [("Fleet", TextTable(rows))]


def _share(passed: int, of: Certificate, worst: float, is_minimum: bool = False) -> str:
    shown = at_least(worst, 4) if is_minimum else at_most(worst, 4)
    return f"{np.floor(1000 * passed / of.plants) / 10:g}% ({shown})"


def noun_of(certificate: Certificate) -> str:
    return "draws" if certificate.units else "plants"


def bounds(found: Certificate, baseline: Certificate | None = None) -> list[Line]:
    if found.broke_bounds is None or all(check.limit is not None for check in found.checks):
        return []
    total = found.plants
    broken = [check for check in found.checks if check.limit is None and check.passed < total]
    broken.sort(key=lambda check: check.passed)
    detail = "; ".join(
        f"{c.name} on {total - c.passed:,}, by up to {at_most(c.worst, 4)}"
        for c in broken[:_MOST_LISTED]
    )
    text = f"{found.broke_bounds:,} of {total:,} {noun_of(found)} broke a bound"
    text += f": {detail}." if broken else "."
    if baseline is not None and (baseline.broke_bounds or broken):
        text += f" With the baseline, {baseline.broke_bounds:,} of {baseline.plants:,} did."
    if uncovered_bounds(found) and any(check.limit for check in found.checks):
        text += " Only a violation or peak specification limits that."
    return [("Bounds", text)]


def uncovered_bounds(found: Certificate) -> list[Check]:
    """Those that some plant broke, and that no specification limits."""
    return [
        check
        for check, measure in zip(found.checks, measures_of_checks(found), strict=True)
        if check.limit is None and check.passed < found.plants and not measure.is_covered
    ]


def conflict(run: Optimum, found: Certificate) -> list[Line]:
    """Only what this search found. It cannot know what the specifications would allow."""
    measures = [each for each in measures_of_checks(found) if each.limit is not None]
    missed = [
        measure.name
        for check, measure in zip(found.checks, measures, strict=False)
        if check.passed < found.plants
        and measure.ratio(np.array(check.quantile)) > 0.95 * found.threshold
    ]
    looser = [
        f"{each.name} at least {at_least(limit, 4)}"
        if each.is_minimum
        else f"{each.name} at most {at_most(limit, 4)}"
        for each, limit in zip(measures, found.sufficient_limits, strict=False)
        if each.ratio(np.array(limit)) > 1
    ]
    if not (missed or looser) or found.stable_passed >= (1 - run.risk) * found.plants:
        return []
    sentences = [
        f"The search ran out of its budget of {run.settings.budget:,} simulations before it found "
        f"a controller that meets {'; '.join(missed) or 'the specifications together'}. One may "
        "exist: try a larger --budget."
    ]
    at_limit = [
        each.name
        for each in every_safeguard(run)
        if math.isclose(each.value, each.limit, rel_tol=0.03)
    ]
    if names := list(dict.fromkeys([*run.in_the_way, *at_limit])):
        sentences.append(
            f"The safeguard on the {' and on the '.join(names)} was in the way, and "
            "--no-safeguards lifts it."
        )
    if looser:
        sentences.append(f"This controller would meet the goal with {', and '.join(looser)}.")
    return [("Conflict", " ".join(sentences))]


def open_loops(certificate: Certificate) -> int:
    """Of the plants whose margins were taken, those that are stable and still have none."""
    if certificate.is_unstable is None or "disk_margin" not in certificate.margins:
        return 0
    margins = certificate.margins["disk_margin"]
    return int(((margins == 0) & ~certificate.is_unstable[: len(margins)]).sum())
