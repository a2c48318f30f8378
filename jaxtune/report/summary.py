"""Each kind of result as labelled sentences."""

from collections import Counter
from collections.abc import Sequence
from functools import singledispatch

import numpy as np

from jaxtune.base.display import Line, TextTable
from jaxtune.base.fields import counted
from jaxtune.engine.samples import failure_note
from jaxtune.fitting.result import Fit
from jaxtune.report import claims, findings, robustness, signals, verdict
from jaxtune.results import causes
from jaxtune.results.certificate import Certificate, quantile
from jaxtune.results.improvements import Refinement, Selection, Trial
from jaxtune.results.optimum import Optimum, every_safeguard
from jaxtune.results.plan import Option, Plan
from jaxtune.results.result import Result, final_controller, promise, replacement
from jaxtune.results.rounding import at_least, at_most, percent
from jaxtune.results.settings import DEFAULT_RISK
from jaxtune.tuning.certification import level_of
from jaxtune.tuning.optimiser.journal import discard_note
from jaxtune.tuning.workflow import Tuned


@singledispatch
def lines_of(subject: object) -> list[Line]:
    raise NotImplementedError(type(subject))


def problem_line(name: str, sizes: str | None) -> Line:
    return "Problem", f"{name}: {sizes}" if sizes else name


def _cost_lines(meaning: str | None, defined_in: str = "") -> list[Line]:
    text = findings.cost_meaning(meaning)
    return [("Cost", text)] if text not in defined_in else []


def _problem_lines(run: Result | Optimum, headline: str) -> list[Line]:
    warnings = [("Warning", text) for text in run.provenance.get("warnings", ())]
    shown = run.certificate or getattr(run, "compared", None)
    cost = _cost_lines(None if shown is None else shown.cost_meaning, headline)
    return [problem_line(run.name, run.provenance.get("sizes")), *warnings, *cost]


def _evidence(
    found: Certificate, baseline: Certificate | None, in_full: bool, guards: Sequence[Line] = ()
) -> list[Line]:
    """What stands behind a verdict, after the share that pass."""
    return [
        *signals.table(found, baseline, in_full),
        *robustness.margins(found, baseline),
        *guards,
        *findings.bounds(found, baseline),
        *robustness.worst_plants(found, in_full),
        *signals.parameters_that_matter(found, in_full),
        *robustness.not_tested(found),
    ]


def _warnings_first(lines: list[Line]) -> list[Line]:
    """Just under the verdict, as they bear on the sign-off."""
    first, *rest = lines
    if "HUNTS" in first[1]:  # and so has said it
        rest = [line for line in rest if not line[1].startswith(claims.HUNTS)]
    return [first, *sorted(rest, key=lambda line: line[0] not in ("Warning", "Conflict"))]


def lines_of_report(run: Result | Optimum) -> list[Line]:
    """With the detail that the summary leaves out."""
    return _of_run(run, True) if isinstance(run, Result) else _of_optimum(run, True)


@lines_of.register(Result)
def _of_run(result: Result, in_full: bool = False) -> list[Line]:
    outcome, shown = verdict.of_run(result), result.certificate or result.compared
    lines = [(outcome.headline, outcome.detail), *_problem_lines(result, outcome.detail)]
    if result.index is not None:
        lines += findings.weights(final_controller(result))
    if shown is not None:
        lines += findings.comparison(shown, result.baseline, result.risk)
        if result.baseline and result.compared:
            lines += _pointer(
                *(quantile(c.stable_costs, result.risk) for c in (result.baseline, result.compared))
            )
        lines += _evidence(shown, result.baseline, in_full)
        lines += signals.much_worse(shown, result.baseline)
    if result.certificate is not None:
        lines += claims.certificate_lines(result.certificate)
    return _warnings_first(lines + _statistics(result) + _cautions(result))


def _pointer(baseline: float, winner: float) -> list[Line]:
    text = "The baseline costs less than the search's winner. `jaxtune optimise` starts from it."
    return [("Advice", text)] if baseline < winner else []


def _statistics(result: Result) -> list[Line]:
    ending = "stopped" if result.stopped else "did NOT stop"
    text = (
        f"The {result.settings.rule} rule {ending} after {result.samples:,} samples: success bound "
        f"{at_least(result.success_bound)}, target {1 - result.settings.delta:.10g}; alpha "
        f"{result.alpha:.4f} (at least {at_least(max(result.alpha_lower, 0), 4)}), "
        f"rho {result.rho:.4f} (at least {at_least(result.rho_lower, 4)})."
    )
    if result.index is not None:
        text += f" Its winner is sample {result.index}, of nominal cost {result.nominal_cost:.6g}."
    lines = [("Search", text)]
    if replaced := replacement(result):
        how = replaced.origin
        lines.append(("Guarantee", f"None for the {how} controller: only its certificate counts."))
    elif result.stopped:
        lines += zip(("Guarantee", "  assumes"), promise(result), strict=True)
    if not result.stopped:
        lines.append(("No guarantee", str(result.cause)))
    return lines


def _copula(result: Result) -> list[Line]:
    if not (check := result.copula):
        return []
    if result.certificate is not None:
        found = "Not Gaussian" if check.warns else "No evidence against a Gaussian one"
        return [
            (
                "Copula check",
                f"{found} (p = {check.p_value:.2g}). The certificate does not rely on it.",
            )
        ]
    advice = (
        "Rely on a certificate, not on the guarantee." if check.warns else "No evidence against it."
    )
    text = (
        f"Of the best {check.top:,} controllers {check.passed:,} passed, and a Gaussian "
        f"copula predicts {check.expected:,.1f} (p = {check.p_value:.2g}). {advice} "
        f"Bootstrap loss in success probability: {round(check.loss, 3) + 0.0:.3f}."
    )
    return [("Copula ALERT" if check.warns else "Copula check", text)]


def _cautions(result: Result) -> list[Line]:
    lines = _copula(result)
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
    if unconverged := np.count_nonzero(result.outcomes.unconverged):
        text = f"The iterations had not converged at some step of {unconverged:,} samples."
        lines.append(("Note", text))
    return lines


@lines_of.register(Optimum)
def _of_optimum(found: Optimum, in_full: bool = False) -> list[Line]:
    outcome, certificate = verdict.of_run(found), found.certificate
    lines = [
        (outcome.headline, outcome.detail),
        *_problem_lines(found, outcome.detail),
    ]
    if certificate is None:
        return lines
    unbeaten = certificate.origin == "baseline"
    baseline = None if unbeaten else found.baseline
    lines += findings.weights(found.controller)
    lines += findings.comparison(certificate, baseline, None)
    lines += (
        [] if found.goal_met or certificate.sequential else findings.conflict(found, certificate)
    )
    guards = robustness.safeguards(every_safeguard(found), unbeaten, in_full)
    lines += _evidence(certificate, baseline, in_full, guards)
    lines += signals.much_worse(certificate, baseline)
    lines += claims.certificate_lines(certificate) + _levels(found, certificate, baseline)
    if baseline is not None and baseline.stable_passed > certificate.stable_passed:
        text = (
            "The baseline passed on more of these plants, though it lost on the search's. Raise "
            "--budget, or keep the baseline and certify it on another seed."
        )
        lines.append(("Warning", text))
    text = f"{found.simulations:,} simulations in all."
    if unbeaten:
        text += " The controller is the baseline" + (
            ", which passed."
            if found.goal_met and certificate.sequential
            else ": this search found none better."
        )
    elif certificate.origin == "drawn" and found.provenance["layout"] is None:
        text += f" The controller is draw {certificate.sample} of the sampler."
    if found.failures:
        text += f" In the search, {found.failures:,} diverged or failed."
    resumed = [("Resumed", discard_note(found.discarded))] if found.discarded else []
    return _warnings_first([*lines, ("Search", text), *resumed])


def _levels(found: Optimum, certificate: Certificate, baseline: Certificate | None) -> list[Line]:
    """With no threshold, the verdict has already given the controller's own."""
    share = f"{percent(1 - found.risk)} of {'such draws' if certificate.units else 'the fleet'}"
    sentences = []
    if found.threshold is not None and not certificate.sequential:
        sentences.append(f"On the same terms, {share} costs at most {at_most(found.level)}.")
    if baseline is not None:
        level = level_of(baseline.stable_costs, baseline.units, found.risk, baseline.confidence)
        sentences.append(
            f"The baseline's level is {at_most(level)}."
            if np.isfinite(level)
            else "The baseline has no level, as too many plants are unstable or diverge."
        )
    return [("Level", " ".join(sentences))] if sentences else []


@lines_of.register
def _of_certificate(certificate: Certificate) -> list[Line]:
    costs = certificate.costs
    spread = f"min {costs.min():.6g}, mean {costs.mean():.6g}, max {at_most(costs.max())}"
    lines = claims.certificate_lines(certificate)
    table = findings.comparison(certificate, None, DEFAULT_RISK)
    lines += [*_cost_lines(certificate.cost_meaning), ("Fleet cost", spread), *table]
    return lines + _evidence(certificate, None, in_full=True)


@lines_of.register
def _of_plan(plan: Plan) -> list[Line]:
    def row(option: Option, spread: tuple[int | None, int | None]) -> list[str]:
        if option.samples is None or option.seconds is None:
            return [f"{option.threshold:.6g}", f"{option.alpha:.3f}", "out of reach", "", ""]
        least, most = ("no end" if count is None else f"{count:,}" for count in spread)
        price = f"{option.samples:,}", f"{least} to {most}", _duration(option.seconds)
        return [f"{option.threshold:.6g}", f"{option.alpha:.3f}", *price]

    rows = map(row, plan.options, plan.ranges or [(None, None)] * len(plan.options))
    lines = [
        problem_line(plan.name, plan.sizes),
        ("Pilot", f"{plan.pilot:,} samples, on a stream that tuning does not use"),
        ("Correlation", f"rho {plan.rho:.4f}, at every threshold"),
        ("Thresholds", TextTable([["threshold", "alpha", "samples", "could be", "time"], *rows])),
        (
            "Note",
            f"For the {plan.rule} rule at risk {plan.risk:g}. The counts are as uncertain as the "
            "pilot's estimates: the range is from 90% intervals on alpha and rho, and a larger "
            "pilot narrows it. Times leave out compilation and the certificate.",
        ),
    ]
    if plan.baseline is not None and plan.best is not None:
        text = (
            f"{100 * (1 - plan.risk):.10g}% of the fleet costs at most about {plan.baseline:.6g} "
            f"with the baseline, and {plan.best:.6g} with the pilot's winner."
        )
        lines += [("Baseline", text), *_pointer(plan.baseline, plan.best)]
    return lines + [("Warning", text) for text in plan.warnings]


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


@lines_of.register
def _of_fit(found: Fit) -> list[Line]:
    names, count = list(found.parameters), len(found.logs)
    rows = [
        [
            each.unit,
            f"{len(each.model):,}",
            *(f"{each.values[name]:.5g}" for name in names),
            f"{each.fit.min():.2f}",
        ]
        for each in found.logs
    ]
    lines = [
        ("Fitted", f"{found.name}: {count:,} of {counted(log=count + len(found.failed))}"),
        ("Units", TextTable([["unit", "rows", *names, "fit (%)"], *rows])),
    ]
    alike: dict[str, list[str]] = {}
    for each in found.logs:
        alike.setdefault(each.log.text, []).append(each.source)
    for index, (text, sources) in enumerate(alike.items()):
        which = "Each log" if len(sources) == count > 1 else ", ".join(sources)
        lines.append(("" if index else "Read", f"{which}: {text}."))
    if repeated := [unit for unit, logs in Counter(found.units).items() if logs > 1]:
        lines.append(("Note", f"The table has the mean of the logs of {', '.join(repeated)}."))
    lines += [("Warning", text) for text in found.warnings]
    return lines + [("NOT FITTED", text) for text in found.failed.values()]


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
