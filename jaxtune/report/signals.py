"""What tuning did to every signal, and which parameters decide the cost."""

from jaxtune.base.display import Line, TextTable
from jaxtune.base.fields import without_unit
from jaxtune.report.findings import columns_of
from jaxtune.results.certificate import Certificate, SignalFigure

_MUCH_WORSE = 2.0
_NEGLIGIBLE = 0.01  # of a signal's size
_MOST_ROWS = 12  # in the summary
_LEAST_INDEX, _MOST_INDICES = 0.05, 4


def _title(figure: SignalFigure) -> str:
    return f"{figure.measure} of {without_unit(figure.name)}"


def table(found: Certificate, baseline: Certificate | None, in_full: bool) -> list[Line]:
    """The summary leaves it out if there is nothing to compare with."""
    columns = {name: each for name, each in columns_of(found, baseline).items() if each.signals}
    if len(columns) < (1 if in_full else 2):
        return []
    rows = [
        [_title(figures[0]), *(f"{each.value:.4g}" for each in figures)]
        for figures in zip(*(each.signals for each in columns.values()), strict=True)
    ]
    if not in_full and len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [[f"and {len(rows) - _MOST_ROWS} more in the report", "", ""]]
    return [("Signals", TextTable([["median, over all scenarios", *columns], *rows]))]


def much_worse(found: Certificate, baseline: Certificate | None) -> list[Line]:
    worse = [
        f"the {_title(new)} went from {old.value:.3g} to {new.value:.3g}"
        for old, new in zip(
            () if baseline is None else baseline.signals, found.signals, strict=False
        )
        if new.value > max(_MUCH_WORSE * old.value, _NEGLIGIBLE * new.size)
    ]
    text = (
        f"Much worse than with the baseline: {'; '.join(worse)}. If that matters, add a [[spec]]."
    )
    return [("Warning", text)] if worse else []


def parameters_that_matter(found: Certificate, in_full: bool) -> list[Line]:
    indices = list(found.sobol_indices.items())
    if not in_full:
        indices = [pair for pair in indices if pair[1] >= _LEAST_INDEX][:_MOST_INDICES]
    listed = ", ".join(f"{name} {index:.2f}" for name, index in indices)
    text = f"{listed}: each one's share of the cost's variance, as a total Sobol index."
    return [("Matters most", text)] if indices else []
