"""What certificates found, as labelled lines and tables."""

from typing import Any

import jax
import numpy as np

from jaxtune.engine.samples import failure_note
from jaxtune.leaves import numbers_of
from jaxtune.mpc.types import Weights
from jaxtune.report.display import Line, Table, rounded_down
from jaxtune.tuning.certificate import Certificate, attempt_of, quantile

_ASSUMPTION = "  assumes", "only that these plants are independent draws from the fleet."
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
    columns = {"tuned": found} if baseline is None else {"baseline": baseline, "tuned": found}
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
    rows.append(["all of them" if specifications else "cost", f"{found.threshold:.6g}", *passing])
    levels = (f"{quantile(each.costs, risk):.6g}" for each in columns.values())
    rows.append([f"cost that {100 * (1 - risk):.10g}% stay under", "", *levels])
    if baseline is not None and baseline.plants != found.plants:
        rows.append(["plants", "", *(f"{each.plants:,}" for each in columns.values())])
    rows[0][0] = "share that pass (worst value)"
    return [("Fleet", Table(rows))]


def _share(passed: int, of: Certificate, worst: float) -> str:
    return f"{np.floor(1000 * passed / of.plants) / 10:g}% ({worst:.4g})"


def bounds(found: Certificate, baseline: Certificate | None = None) -> list[Line]:
    if found.broke_bounds is None:
        return []
    total = found.plants
    broken = [check for check in found.checks if check.limit is None and check.passed < total]
    broken.sort(key=lambda check: check.passed)
    detail = "; ".join(
        f"{c.name} on {total - c.passed:,}, by up to {c.worst:.4g}" for c in broken[:_MOST_LISTED]
    )
    text = f"{found.broke_bounds:,} of {total:,} plants broke a bound{': ' * bool(broken)}{detail}."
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
        f"{c.name} needs {c.quantile:.4g}, {c.quantile / (c.limit or 1) - 1:.0%} over its limit"
        for c in over
    )
    rest = f" At their limits: {'; '.join(check.name for check in near)}." if near else ""
    verb = "meet these together" if len(over) + len(near) > 1 else "meet this"
    return [("Conflict", f"No weights were found that {verb}: {listed}.{rest}")]


def certificate_lines(certificate: Certificate) -> list[Line]:
    lines = [*_statement(certificate), *_attempts(certificate)]
    if certificate.failures:
        note = failure_note(certificate.failures, certificate.unsolved, certificate.plants)
        lines.append(("Warning", note))
    if certificate.softened:
        lines.append(("Note", f"Bounds had to be softened on {certificate.softened:,} plants."))
    return lines


def statement(certificate: Certificate) -> str:
    return " It assumes ".join(text for _, text in _statement(certificate))


def _statement(certificate: Certificate) -> list[Line]:
    if certificate.identical:
        side = "at most" if certificate.passed else "more than"
        text = (
            f"Every plant is the same, and costs {side} {certificate.threshold:g}. That says "
            "nothing of robustness: give the problem some uncertainty."
        )
        return [("Certificate", text)]
    if certificate.sequential:
        return _sequential(certificate)
    seen = max(
        (a.plants for a in certificate.earlier if a.seed == certificate.seed and not a.sequential),
        default=0,
    )
    seen = min(seen, certificate.plants)
    plants = f"plants ({seen:,} of them used before)" if seen else "fresh plants"
    return [
        (
            "Certificate",
            f"{certificate.passed:,} of {certificate.plants:,} {plants} cost at most "
            f"{certificate.threshold:g}. With {100 * certificate.confidence:g}% confidence, at "
            f"least {rounded_down(certificate.lower_bound)} of the fleet does.",
        ),
        _ASSUMPTION,
    ]


def _sequential(certificate: Certificate) -> list[Line]:
    count = f"{certificate.passed:,} of {certificate.plants:,}"
    if not certificate.lower_bound:
        return [("Certificate", f"None. The nearest candidate passed on {count} plants.")]
    text = (
        f"A sequential test stopped when {count} fresh plants had cost at most "
        f"{certificate.threshold:g}. With {100 * certificate.confidence:g}% confidence, over all "
        f"candidates tested, at least {rounded_down(certificate.lower_bound)} of the fleet does."
    )
    return [("Certificate", text), _ASSUMPTION]


def _attempts(certificate: Certificate) -> list[Line]:
    if not (earlier := certificate.earlier):
        return []
    # A repeat of the same test is no new chance to be wrong.
    distinct = {
        a._replace(searched=0): a.confidence for a in (*earlier, attempt_of(certificate, 0))
    }
    together = max(0, 1 - sum(1 - confidence for confidence in distinct.values()))
    listed = "; ".join(
        f"{a.passed:,} of {a.plants:,} ({a.origin}, threshold {a.threshold:g}, seed {a.seed})"
        for a in earlier[-_MOST_LISTED:]
    )
    text = (
        f"This is attempt {len(earlier) + 1} on this run. If you choose among the attempts, the "
        f"confidence is {100 * together:.6g}%. Before it: {listed}."
    )
    return [("Attempts", text)]
