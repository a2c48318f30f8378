"""Each kind of result as labelled sentences."""

from functools import singledispatch

import numpy as np

from jaxtune.engine.samples import failure_note
from jaxtune.report.display import Line, rounded_down
from jaxtune.tuning import causes
from jaxtune.tuning.certificate import Certificate, attempt_of
from jaxtune.tuning.planning import Option, Plan
from jaxtune.tuning.refinement import Refinement
from jaxtune.tuning.result import Result, promise, replacement
from jaxtune.tuning.selection import Selection, Trial
from jaxtune.tuning.workflow import Tuned

_MOST_LISTED = 4


@singledispatch
def lines_of(subject: object) -> list[Line]:
    raise NotImplementedError(type(subject))


def problem_line(name: str, sizes: str | None) -> Line:
    return "Problem", f"{name}: {sizes}" if sizes else name


@lines_of.register
def _of_run(result: Result) -> list[Line]:
    ending = "stopped" if result.stopped else "did NOT stop"
    lines = [
        problem_line(result.name, result.provenance.get("sizes")),
        (
            "Search",
            f"The {result.settings.rule} rule {ending} after {result.samples:,} samples: success "
            f"bound {result.success_bound:.4f}, target {1 - result.settings.delta:.4f}.",
        ),
        (
            "Estimates",
            f"alpha {result.alpha:.4f} (at least {max(result.alpha_lower, 0):.4f}), "
            f"rho {result.rho:.4f} (at least {result.rho_lower:.4f})",
        ),
    ]
    if result.index is not None:
        lines.append(
            ("Controller", f"sample {result.index}, nominal cost {result.nominal_cost:.6g}")
        )
    if replaced := replacement(result):
        how = replaced.origin
        lines.append(("Guarantee", f"None for the {how} controller: only its certificate counts."))
    elif result.stopped:
        lines += zip(("Guarantee", "  assumes"), promise(result), strict=True)
    if not result.stopped:
        lines.append(("No guarantee", str(result.cause)))
    lines += _cautions(result)
    return lines + (result.certificate.lines() if result.certificate else [])


def _cautions(result: Result) -> list[Line]:
    lines = []
    if check := result.copula:
        verdict = (
            "Rely on a certificate, not on the guarantee."
            if check.warns
            else "No evidence against it."
        )
        text = (
            f"Of the best {check.top:,} controllers {check.passed:,} passed, and a Gaussian "
            f"copula predicts {check.expected:,.1f} (p = {check.p_value:.2g}). {verdict} "
            f"Bootstrap loss in success probability: {round(check.loss, 3) + 0.0:.3f}."
        )
        lines.append(("Copula ALERT" if check.warns else "Copula check", text))
    if result.stopped:
        found = causes.obstacles(result.nominal_costs, result.costs, rho=1.0)
        lines += [("Warning", text) for text in found]
    if result.samples > 1 and np.array_equal(result.costs, result.nominal_costs):
        text = "Each cost equals its nominal cost, as it would if every plant is the same."
        lines.append(("Warning", text))
    if result.failures:
        unsolved = int(result.outcomes.unsolved.sum())
        lines.append(("Warning", failure_note(result.failures, unsolved, result.samples)))
    if result.softened:
        lines.append(("Note", f"Bounds had to be softened in {result.softened:,} samples."))
    return lines


@lines_of.register
def _of_certificate(certificate: Certificate) -> list[Line]:
    costs = certificate.costs
    lines = [
        *_statement(certificate),
        ("Fleet cost", f"min {costs.min():.6g}, mean {costs.mean():.6g}, max {costs.max():.6g}"),
        *_checks(certificate),
        *_attempts(certificate),
    ]
    if certificate.failures:
        lines.append(
            (
                "Warning",
                failure_note(certificate.failures, certificate.unsolved, certificate.plants),
            )
        )
    if certificate.softened:
        lines.append(("Note", f"Bounds had to be softened on {certificate.softened:,} plants."))
    return lines


def _statement(certificate: Certificate) -> list[Line]:
    if certificate.identical:
        side = "at most" if certificate.passed else "more than"
        text = (
            f"Every plant is the same, and costs {side} {certificate.threshold:g}. That says "
            "nothing of robustness: give the problem some uncertainty."
        )
        return [("Certificate", text)]
    seen = max((a.plants for a in certificate.earlier if a.seed == certificate.seed), default=0)
    seen = min(seen, certificate.plants)
    plants = f"plants ({seen:,} of them used before)" if seen else "fresh plants"
    return [
        (
            "Certificate",
            f"{certificate.passed:,} of {certificate.plants:,} {plants} cost at most "
            f"{certificate.threshold:g}. With {100 * certificate.confidence:g}% confidence, at "
            f"least {rounded_down(certificate.lower_bound)} of the fleet does.",
        ),
        ("  assumes", "only that these plants are independent draws from the fleet."),
    ]


def _checks(certificate: Certificate) -> list[Line]:
    total = certificate.plants
    lines = [
        (
            "Specification",
            f"{c.name}: {c.passed:,} of {total:,} within {c.limit:g}, worst {c.worst:.4g}",
        )
        for c in certificate.checks
        if c.limit is not None
    ]
    if certificate.broke_bounds is not None:
        broken = [c for c in certificate.checks if c.limit is None and c.passed < total]
        detail = "; ".join(
            f"{c.name} on {total - c.passed:,}, by up to {c.worst:.4g}" for c in broken
        )
        text = f"{certificate.broke_bounds:,} of {total:,} plants broke a bound"
        lines.append(("Bounds", f"{text}: {detail}." if detail else f"{text}."))
    return lines


def _attempts(certificate: Certificate) -> list[Line]:
    if not (earlier := certificate.earlier):
        return []
    # A repeat of the same test is no new chance to be wrong.
    distinct = {a[:-1]: a.confidence for a in (*earlier, attempt_of(certificate, 0))}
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


@lines_of.register
def _of_plan(plan: Plan) -> list[Line]:
    def row(option: Option) -> str:
        price = "out of reach"
        if option.samples is not None and option.seconds is not None:
            price = f"about {option.samples:>9,} samples, {_duration(option.seconds)}"
        return f"{option.threshold:<11.6g} alpha {option.alpha:.3f}   {price}"

    return [
        problem_line(plan.name, plan.sizes),
        ("Pilot", f"{plan.pilot:,} samples, on a stream that tuning does not use"),
        ("Correlation", f"rho {plan.rho:.4f}, at every threshold"),
        *(("Threshold", row(option)) for option in plan.options),
        (
            "Note",
            f"For the {plan.rule} rule at risk {plan.risk:g}, if the pilot's "
            "estimates are right. Times leave out compilation and the certificate.",
        ),
        *(("Warning", text) for text in plan.warnings),
    ]


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.1f} s"


@lines_of.register
def _of_selection(selection: Selection) -> list[Line]:
    trial = Trial(selection.controller, selection.index, selection.candidates, selection.costs)
    return [_trial_line(trial, selection.certificate.threshold), *selection.certificate.lines()]


def _trial_line(trial: Trial, threshold: float) -> Line:
    passed = np.sum(trial.costs <= threshold, axis=1)
    rank = trial.candidates.tolist().index(trial.sample)
    return (
        "Selection",
        f"Sample {trial.sample}, ranked {rank + 1} of the top {len(passed)}, passed on "
        f"{passed[rank]:,} of {trial.costs.shape[1]:,} trial plants. The nominally best passed "
        f"on {passed[0]:,}.",
    )


@lines_of.register
def _of_refinement(refinement: Refinement) -> list[Line]:
    return [
        (
            "Refinement",
            f"{len(refinement.history):,} gradient steps took the {refinement.objective} cost from "
            f"{refinement.before:.6g} to {refinement.after:.6g}.",
        ),
        ("Guarantee", "None for a refined controller: only its certificate counts."),
        *(refinement.certificate.lines() if refinement.certificate else []),
    ]


def of_tuned(tuned: Tuned) -> list[Line]:
    lines = tuned.result.lines()
    if tuned.trial is not None:
        lines.append(_trial_line(tuned.trial, tuned.result.threshold))
    if tuned.refinement is not None:
        lines.append(tuned.refinement.headline())
    if tuned.passed_over is not None:
        lines.append(
            ("Kept", f"The saved controller stays: the {tuned.passed_over} one is no better.")
        )
    return lines
