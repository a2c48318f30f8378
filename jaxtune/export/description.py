"""One description of a controller, from which each format is written."""

from typing import Any, NamedTuple

from jaxtune.errors import printable

Variables = dict[str, Any]


class Description(NamedTuple):
    """The manual lists the variables."""

    shared: Variables
    by_mode: Variables  # each has a leading axis, which is of length 1 unless it `has_modes`
    has_modes: bool
    header: list[str]  # what a reader of the code must know, a line each
    table_signals: dict[str, list[str]]  # for each table over time, the labels of its columns

    @property
    def form(self) -> str:
        return self.shared["form"]

    @property
    def modes(self) -> list[Variables]:
        """With the shared variables in each."""
        count = max(map(len, self.by_mode.values()), default=1)
        return [self.shared | {k: v[i] for k, v in self.by_mode.items()} for i in range(count)]


def state_parameters(description: Description) -> int:
    """The entries of `z` before the inputs' bounds and last value, which a last resort scales."""
    tables, inputs = description.shared.get("tables", {}), len(description.shared["u0"])
    bounds = (tables[key] for key in tables.keys() & {"u_min", "u_max"})
    entries = description.by_mode["qp_Kz"].shape[2]
    return entries - inputs - sum(int(each["stages"] * each["columns"].sum()) for each in bounds)


def one_line(text: str) -> str:
    """A user's text with its line ends and control characters spelt out."""
    return printable(text).replace("\n", "\\n")
