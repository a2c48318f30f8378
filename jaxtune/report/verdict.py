"""Whether a run and its certificate met the goal, and the way on if not."""

import math
from typing import NamedTuple

from jaxtune.report.display import rounded_down
from jaxtune.tuning.certificate import Certificate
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
        return Verdict(True, "GOAL MET", f"{shown}, and the goal is {needed}.")
    if certificate.passed > (1 - risk) * certificate.plants:
        fewest = math.ceil(math.log1p(-certificate.confidence) / math.log1p(-risk))
        advice = f"Certify on more plants: even with no failure it takes {fewest:,}."
    elif certificate.origin == "tuned":
        advice = "The controller may be fragile: try --top 20 (jaxtune.select) or --refine."
    else:
        advice = "Raise the threshold, or average the nominal cost over several plants."
    return Verdict(False, "GOAL NOT MET", f"{shown}, short of {needed}. {advice}")


def of_run(result: Result) -> Verdict:
    if not result.stopped:
        return Verdict(False, "GOAL NOT MET", "The rule has not stopped, so there is no guarantee.")
    if result.certificate is None:
        return Verdict(False, "NOT CERTIFIED", "The rule stopped. Certify the controller next.")
    return of_certificate(result.certificate, result.risk)
