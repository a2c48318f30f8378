"""Whether a run and its certificate met the goal, and the way on if not."""

from typing import NamedTuple

from jaxtune.report.display import rounded_down
from jaxtune.stats.sequential import fewest_plants
from jaxtune.tuning.certificate import Certificate
from jaxtune.tuning.optimum import Optimum
from jaxtune.tuning.result import Result


class Verdict(NamedTuple):
    met: bool
    headline: str
    detail: str


def of_certificate(certificate: Certificate, risk: float) -> Verdict:
    needed = f"{100 * (1 - risk):.10g}%"
    shown = f"The certificate shows {rounded_down(certificate.lower_bound)}"
    if certificate.identical and (certificate.lower_bound >= 1 - risk or not certificate.passed):
        headline = "GOAL MET" if certificate.passed else "GOAL NOT MET"
        return Verdict(bool(certificate.passed), headline, "On one plant: every plant is the same.")
    if certificate.lower_bound >= 1 - risk:
        return Verdict(
            True, "GOAL MET", f"{shown}, and the goal is {needed}.{_broken(certificate)}"
        )
    if certificate.passed > (1 - risk) * certificate.plants:
        fewest = fewest_plants(risk, certificate.confidence)
        advice = f"Certify on more plants: even with no failure it takes {fewest:,}."
    elif certificate.origin == "tuned":
        advice = (
            "The controller may be fragile: try --top 20 (jaxtune.select), --refine or optimise."
        )
    elif certificate.origin not in ("selected", "refined"):
        loosen = (
            "the limits" if any(check.limit for check in certificate.checks) else "the threshold"
        )
        advice = f"Loosen {loosen}, give the controller more freedom, or raise --budget."
    else:
        advice = "Raise the threshold, or average the nominal cost over several plants."
    return Verdict(False, "GOAL NOT MET", f"{shown}, short of {needed}. {advice}")


def _broken(certificate: Certificate) -> str:
    share = (certificate.broke_bounds or 0) / certificate.plants
    return f" But {100 * share:.3g}% of the plants broke a bound." if share else ""


def of_run(run: Result | Optimum) -> Verdict:
    if isinstance(run, Optimum):
        return _of_optimum(run)
    found = run.certificate and of_certificate(run.certificate, run.risk)
    if run.stopped:
        return found or Verdict(
            False, "NOT CERTIFIED", "The rule stopped. Certify the controller next."
        )
    if found and found.met:
        return Verdict(False, "CERTIFIED", f"{found.detail} The rule itself has not stopped.")
    return Verdict(False, "GOAL NOT MET", "The rule has not stopped, so there is no guarantee.")


def _of_optimum(run: Optimum) -> Verdict:
    if (certificate := run.certificate) is None:
        return Verdict(False, "UNFINISHED", "The same command resumes it.")
    share = f"{100 * (1 - run.risk):.10g}%"
    if certificate.sequential and not run.goal_met:
        return Verdict(
            False, "GOAL NOT MET", "No candidate was certified. Raise --budget or the threshold."
        )
    if run.threshold is not None or certificate.identical:
        return of_certificate(certificate, run.risk)
    if run.goal_met:
        return Verdict(
            True,
            "CERTIFIED",
            f"At least {share} of the fleet costs at most {run.level:.6g}.{_broken(certificate)}",
        )
    return Verdict(
        False, "NOT CERTIFIED", f"Too many plants diverged for any cost to cover {share} of them."
    )
