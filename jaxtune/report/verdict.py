"""Whether a run and its certificate met the goal, and the way on if not."""

import math
from typing import NamedTuple

from jaxtune.report.claims import confidence_of, units_passed
from jaxtune.results.certificate import Certificate, distinct_attempts, meets_goal, missed_attempts
from jaxtune.results.optimum import Optimum
from jaxtune.results.result import Result
from jaxtune.results.rounding import at_most, percent, percent_at_least
from jaxtune.stats.sequential import fewest_plants


class Verdict(NamedTuple):
    met: bool
    headline: str
    detail: str


def of_certificate(certificate: Certificate, risk: float) -> Verdict:
    needed, met = percent(1 - risk), meets_goal(certificate, risk)
    if certificate.identical and (met or not certificate.passed):
        headline = "GOAL MET" if certificate.passed else "GOAL NOT MET"
        return Verdict(bool(certificate.passed), headline, "On one plant: every plant is the same.")
    shown, units = _shown(certificate, risk), certificate.units
    if met:
        return Verdict(
            True, "GOAL MET", f"{shown}, and the goal is {needed}.{_caveats(certificate)}"
        )
    exact = units is not None and units.exact
    if certificate.lower_bound >= 1 - risk and not exact:
        detail = (
            f"{shown}. But {missed_attempts(certificate, risk)} earlier attempt(s) fell short of "
            f"{needed}, and one in so many can pass by chance. Certify on more plants."
        )
        return Verdict(False, "GOAL NOT MET", detail)
    if certificate.lower_bound < 1 - risk < certificate.passed / certificate.plants:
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
    return Verdict(
        False, "GOAL NOT MET", f"{shown}, short of {'certifying ' * exact}{needed}. {advice}"
    )


def _shown(certificate: Certificate, risk: float) -> str:
    units = certificate.units
    if units and units.exact:
        return f"{units_passed(certificate, units)} pass"
    bound = percent_at_least(certificate.lower_bound, 1 - risk)
    scope = f" of draws from {units.listed:,} listed units" if units else ""
    return f"The certificate shows {bound}{scope}{_joint(certificate)}"


def _joint(certificate: Certificate) -> str:
    repeated = len(distinct_attempts(certificate)) > 1
    return f", with {confidence_of(certificate)}" if repeated else ""


def _caveats(certificate: Certificate) -> str:
    text = " That holds for those units alone." if certificate.units else ""
    if share := (certificate.broke_bounds or 0) / certificate.plants:
        text += f" But {at_most(100 * share, 3)}% of the plants broke a bound."
    return text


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
    share = percent(1 - run.risk)
    if certificate.sequential and not run.goal_met:
        return Verdict(
            False, "GOAL NOT MET", "No candidate was certified. Raise --budget or the threshold."
        )
    if run.threshold is not None or certificate.identical:
        return of_certificate(certificate, run.risk)
    if run.goal_met:
        fleet = (
            f"draws from {certificate.units.listed:,} listed units"
            if certificate.units
            else "the fleet"
        )
        claim = f"At least {share} of {fleet} costs at most {at_most(run.level)}"
        return Verdict(True, "CERTIFIED", f"{claim}{_joint(certificate)}.{_caveats(certificate)}")
    if math.isfinite(run.level):
        return of_certificate(certificate, run.risk)
    return Verdict(
        False, "NOT CERTIFIED", f"Too many plants diverged for any cost to cover {share} of them."
    )
