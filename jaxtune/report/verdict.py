"""Whether a run and its certificate met the goal, and the way on if not."""

import math
from typing import NamedTuple

from jaxtune.report.claims import caveats, confidence_of, open_loops, units_passed
from jaxtune.report.findings import cost_meaning, uncovered_bounds
from jaxtune.results.certificate import Certificate, distinct_attempts, meets_goal, missed_attempts
from jaxtune.results.optimum import Optimum, every_safeguard
from jaxtune.results.result import Result
from jaxtune.results.rounding import at_most, percent, percent_at_least
from jaxtune.stats.sequential import fewest_plants


class Verdict(NamedTuple):
    met: bool
    headline: str
    detail: str
    has_caveats: bool = False  # so that it is not shown as plain green


def of_certificate(certificate: Certificate, risk: float) -> Verdict:
    needed, met = percent(1 - risk), meets_goal(certificate, risk)
    if certificate.identical and (met or not certificate.stable_passed):
        headline = "GOAL MET" if certificate.stable_passed else "GOAL NOT MET"
        detail = "On one plant: every plant is the same."
        return _with_caveats(
            Verdict(bool(certificate.stable_passed), headline, detail), certificate
        )
    shown, units = _shown(certificate, risk), certificate.units
    if met:
        verdict = Verdict(True, "GOAL MET", f"{shown}, and the goal is {needed}.")
        return _with_caveats(verdict, certificate)
    exact = units is not None and units.exact
    if certificate.stable_lower_bound >= 1 - risk and not exact:
        detail = (
            f"{shown}. But {missed_attempts(certificate, risk)} earlier attempt(s) fell short of "
            f"{needed}, and one in so many can pass by chance. Certify on more plants."
        )
        return Verdict(False, "GOAL NOT MET", detail)
    if certificate.stable_lower_bound < 1 - risk < certificate.stable_passed / certificate.plants:
        fewest = fewest_plants(risk, certificate.confidence)
        advice = f"Certify on more plants: even with no failure it takes {fewest:,}."
    elif certificate.may_back_off:
        advice = (
            "An MPC rides its bound. First let it back off, by back_off = [0, most] under [search]."
        )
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
    detail = f"{shown}, short of {'certifying ' * exact}{needed}.{_instability(certificate)}"
    return Verdict(False, "GOAL NOT MET", f"{detail} {advice}")


def _shown(certificate: Certificate, risk: float) -> str:
    units = certificate.units
    if units and units.exact:
        return f"{units_passed(certificate, units)} pass"
    bound = percent_at_least(certificate.stable_lower_bound, 1 - risk)
    scope = f" of draws from {units.listed:,} listed units" if units else ""
    scope = " for the next unit" if certificate.population else scope
    return f"The certificate shows {bound}{scope}{_joint(certificate)}"


def _joint(certificate: Certificate) -> str:
    repeated = len(distinct_attempts(certificate)) > 1
    return f", with {confidence_of(certificate)}" if repeated else ""


def _instability(certificate: Certificate) -> str:
    return f" {caveats(certificate)[0]}" if certificate.unstable else ""


def _assumed_population(certificate: Certificate) -> list[str]:
    if (found := certificate.population) is None:
        return []
    return [
        f"That assumes a {found.distribution} population, from {found.units:,} units. Of the whole "
        f"population it shows {percent_at_least(found.lower_bound)}."
    ]


def _with_caveats(verdict: Verdict, certificate: Certificate) -> Verdict:
    scope = (
        ["That holds for those units alone."]
        if certificate.units and not certificate.identical
        else []
    )
    scope += _assumed_population(certificate)
    is_untested = certificate.unstable is None and certificate.broke_bounds is not None
    is_doubtful = certificate.unstable or certificate.hunting or open_loops(certificate)
    return verdict._replace(
        detail=" ".join([verdict.detail, *scope, *caveats(certificate)]),
        has_caveats=bool(is_doubtful or is_untested or uncovered_bounds(certificate)),
    )


def of_run(run: Result | Optimum) -> Verdict:
    if isinstance(run, Optimum):
        return _with_safeguards(_of_optimum(run), run)
    found = run.certificate and of_certificate(run.certificate, run.risk)
    if run.stopped:
        return found or Verdict(
            False, "NOT CERTIFIED", "The rule stopped. Certify the controller next."
        )
    if found and found.met:
        detail = f"{found.detail} The rule itself has not stopped."
        return Verdict(False, "CERTIFIED", detail, found.has_caveats)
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
        fleet = "draws of the next unit" if certificate.population else fleet
        stable = "is stable and " if certificate.unstable is not None else ""
        claim = f"At least {share} of {fleet} {stable}costs at most {at_most(run.level)}"
        detail = f"{claim}{_joint(certificate)}. {cost_meaning(certificate.cost_meaning)}".strip()
        return _with_caveats(Verdict(True, "CERTIFIED", detail), certificate)
    if math.isfinite(run.level):
        return of_certificate(certificate, run.risk)
    what = "diverged or were unstable" if certificate.unstable else "diverged"
    detail = f"Too many plants {what} for any cost to cover {share} of them."
    return Verdict(False, "NOT CERTIFIED", detail + _instability(certificate))


def _with_safeguards(verdict: Verdict, run: Optimum) -> Verdict:
    relaxed = [
        f"the {each.name} is {each.value:.3g}, against a limit of {each.limit:.3g}"
        for each in every_safeguard(run)
        if not each.kept
    ]
    if not relaxed:
        return verdict
    lead = "A safeguard had to be relaxed" if len(relaxed) == 1 else "Safeguards had to be relaxed"
    return verdict._replace(
        detail=f"{verdict.detail} {lead}: {'; '.join(relaxed)}.", has_caveats=True
    )
