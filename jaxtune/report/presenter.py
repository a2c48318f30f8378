"""The words and pictures by which results show themselves, through `display.presenter`."""

from typing import Any

from jaxtune.base.display import Displayable
from jaxtune.errors import InputError
from jaxtune.report import claims, verdict
from jaxtune.report.summary import lines_of
from jaxtune.results.certificate import Certificate
from jaxtune.results.optimum import Optimum
from jaxtune.results.result import Result

__all__ = ["lines_of", "notebook_pictures", "page_of_fit", "plot_fit", "statement"]


def statement(evidence: Certificate | Result | Optimum) -> str:
    """For an export: a certificate's claim, after the verdict if it comes with its run."""
    if isinstance(evidence, Certificate):
        return claims.statement(evidence)
    if not isinstance(evidence, Result | Optimum):
        raise InputError(
            f"certificate must be a Certificate or a run, not {type(evidence).__name__}."
        )
    found, certificate = verdict.of_run(evidence), evidence.certificate
    claim = "Not certified." if certificate is None else claims.statement(certificate)
    for caveat in [] if certificate is None else claims.caveats(certificate):
        claim = claim.replace(f" {caveat}", "") if caveat in found.detail else claim
    warnings = [f"Warning: {text}" for text in evidence.provenance.get("warnings", ())]
    return " ".join([f"{found.headline}. {found.detail}", claim, *warnings])


def notebook_pictures(result: Displayable) -> str:
    from jaxtune.report import page  # late, as matplotlib is slow to import

    return page.notebook_pictures(result)


def plot_fit(found: Any, log: int | None) -> Any:
    from jaxtune.report import fits

    return fits.plot_fit(found, log)


def page_of_fit(found: Any) -> str:
    from jaxtune.report import fits

    return fits.page_of(found)
