"""What certificates measured, as labelled lines and tables."""

from typing import Any

import jax
import numpy as np

from jaxtune.base.display import Line, TextTable
from jaxtune.controllers.weights import PIDGains, TrackingWeights, Weights
from jaxtune.leaves import numbers_of
from jaxtune.results.certificate import Certificate, Check, measures_of_checks, quantile
from jaxtune.results.rounding import at_least, at_most, percent

_MOST_LISTED = 4
_FEW_NUMBERS = 30
_FEW_STATES = 4


def weights(controller: Any) -> list[Line]:
    """Where they are few enough to read."""

    def listed(values: Any) -> str:
        text = " ".join(f"{value:.4g}" for value in np.ravel(values))
        return text if np.size(values) == 1 else f"[{text}]"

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
    whole = ("all of them" if specifications else "cost") + ", and stable" * (
        found.unstable is not None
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
    if found.broke_bounds is None:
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


def conflict(found: Certificate) -> list[Line]:
    over, near = [], []
    for check, measure in zip(found.checks, measures_of_checks(found), strict=True):
        if measure.limit is None:
            continue
        ratio = measure.ratio(np.array(check.quantile))
        if ratio > found.threshold and measure.is_minimum:
            over.append(f"{check.name} reaches only {at_least(check.quantile, 4)}")
        elif ratio > found.threshold:
            over.append(
                f"{check.name} needs {at_most(check.quantile, 4)}, {ratio - 1:.0%} over its limit"
            )
        elif ratio > 0.95 * found.threshold:
            near.append(check.name)
    if not over:
        return []
    rest = f" At their limits: {'; '.join(near)}." if near else ""
    verb = "meet these together" if len(over) + len(near) > 1 else "meet this"
    return [("Conflict", f"No weights were found that {verb}: {'; '.join(over)}.{rest}")]
