"""The parameters of some units, each from its log."""

import csv
import io
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtune.base.display import Displayable, presenter
from jaxtune.base.output import write_atomically
from jaxtune.errors import InputError
from jaxtune.fitting.logs import Log

# A spreadsheet takes a cell that starts so for a formula, and a table's reader for a comment.
_NOT_PLAIN = ("=", "+", "-", "@", "#", "%")


class FittedLog(NamedTuple):
    source: str
    unit: str
    log: Log
    model: Float[np.ndarray, "rows logged"]  # the fitted outputs
    values: dict[str, float]
    fit: Float[np.ndarray, " logged"]
    warnings: list[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Displayable):
    """What `fit` found. Each array has a value for each log that could be fitted, in order.

    `failed` has the reason for each of the others, by its file. `name`, `labels`, `time_unit`,
    `logs` and `files` are for the library's own use.
    """

    name: str
    labels: dict[str, list[str]]
    time_unit: str | None
    logs: tuple[FittedLog, ...]
    failed: dict[str, str]
    files: tuple[Path, ...]

    @property
    def units(self) -> list[str]:
        """The label of each log's unit."""
        return [each.unit for each in self.logs]

    @property
    def parameters(self) -> dict[str, Float[np.ndarray, " logs"]]:
        """By their names. This serves as the `table` among a problem's parameters."""
        names = self.logs[0].values
        return {name: np.array([each.values[name] for each in self.logs]) for name in names}

    @property
    def fit(self) -> Float[np.ndarray, " logs"]:
        """The percentage `100 (1 - |error| / |y - mean y|)`, of the output that fits worst."""
        return np.array([each.fit.min() for each in self.logs])

    @property
    def warnings(self) -> list[str]:
        """Of a poor fit, a parameter on its bound, and parameters that a log cannot tell apart."""
        return [f"{each.source}: {text}" for each in self.logs for text in each.warnings]

    def save(self, path: str | PathLike) -> None:
        """Write the table of units to `path`, as CSV. Several logs of one unit give their mean."""
        path = Path(path)
        check_output(path, ".csv", self.files)
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["label" if "unit" in self.parameters else "unit", *self.parameters])
        for unit in dict.fromkeys(self.units):
            means = (
                values[np.array(self.units) == unit].mean() for values in self.parameters.values()
            )
            label = "".join(c if c.isprintable() else " " for c in unit).strip()
            writer.writerow(
                [
                    "'" + label if label.startswith(_NOT_PLAIN) else label,
                    *(f"{mean:.8g}" for mean in means),
                ]
            )
        write_atomically(path, text.getvalue().encode())

    def plot(self, log: int | None = None) -> Any:
        """A Matplotlib figure of each log beside its model, with the residuals; or of one `log`."""
        return presenter().plot_fit(self, log)

    def write_html(self, path: str | PathLike) -> None:
        """Write the summary and the plots to `path`, as one page that needs no other file."""
        check_output(Path(path), ".html", self.files)
        write_atomically(Path(path), presenter().page_of_fit(self).encode(errors="replace"))


def check_output(path: Path, suffix: str, logs: tuple[Path, ...]) -> None:
    if path.suffix.lower() != suffix:
        raise InputError(f"{path} must end in {suffix}.")
    if path.resolve() in (each.resolve() for each in logs):
        raise InputError(f"{path} is one of the logs, and would be lost. Write to another file.")
