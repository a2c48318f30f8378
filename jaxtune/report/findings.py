"""What certificates measured, as labelled lines and tables."""

from typing import Any

import jax
import numpy as np

from jaxtune.controllers.weights import Weights
from jaxtune.display import Line, TextTable
from jaxtune.leaves import numbers_of
from jaxtune.results.certificate import Certificate, quantile
from jaxtune.results.rounding import at_most, percent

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
    numbers = numbers_of(controller)
    if not numbers or sum(leaf.size for leaf in numbers) > _FEW_NUMBERS:
        return []
    named = [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} {listed(leaf)}".strip()
        for path, leaf in jax.tree.leaves_with_path(controller)
        if np.asarray(leaf).dtype.kind in "biuf" and np.size(leaf)
    ]
    return [("Weights", ", ".join(named))]


def comparison(found: Certificate, baseline: Certificate | None, risk: float) -> list[Line]:
    """Each cell is the share of plants that pass, and the worst value."""
    columns = {} if baseline is None else {"baseline": baseline}
    # `certify` takes any controller, and cannot know that it was tuned.
    given = found.origin == "tuned" and found.sample is None
    columns["baseline" if found.origin == "baseline" else "controller" if given else "tuned"] = (
        found
    )
    specifications = [index for index, check in enumerate(found.checks) if check.limit is not None]
    if baseline is None and not specifications:
        return []
    rows = [["", "limit", *columns]]
    for index in specifications:
        cells = (
            _share(each.checks[index].passed, each, each.checks[index].worst)
            for each in columns.values()
        )
        rows.append([found.checks[index].name, f"{found.checks[index].limit:g}", *cells])
    passing = (_share(each.passed, each, each.costs.max()) for each in columns.values())
    rows.append(["all of them" if specifications else "cost", at_most(found.threshold), *passing])
    levels = (at_most(quantile(each.costs, risk)) for each in columns.values())
    rows.append([f"cost that {percent(1 - risk)} stay under", "", *levels])
    if baseline is not None and baseline.plants != found.plants:
        rows.append(["plants", "", *(f"{each.plants:,}" for each in columns.values())])
    rows[0][0] = "share that pass (worst value)"
    return [("Fleet", TextTable(rows))]


def _share(passed: int, of: Certificate, worst: float) -> str:
    return f"{np.floor(1000 * passed / of.plants) / 10:g}% ({at_most(worst, 4)})"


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
    if broken and any(check.limit for check in found.checks):
        text += " Only a violation or peak specification limits that."
    return [("Bounds", text)]


def conflict(found: Certificate) -> list[Line]:
    over = [
        c for c in found.checks if c.limit is not None and c.quantile > c.limit * found.threshold
    ]
    near = [
        c
        for c in found.checks
        if c.limit and c not in over and c.quantile > 0.95 * c.limit * found.threshold
    ]
    if not over:
        return []
    listed = "; ".join(
        f"{c.name} needs {at_most(c.quantile, 4)}, "
        f"{c.quantile / (c.limit or 1) - 1:.0%} over its limit"
        for c in over
    )
    rest = f" At their limits: {'; '.join(check.name for check in near)}." if near else ""
    verb = "meet these together" if len(over) + len(near) > 1 else "meet this"
    return [("Conflict", f"No weights were found that {verb}: {listed}.{rest}")]
