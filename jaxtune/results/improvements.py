"""What `select` and `refine` return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtune.base.display import Displayable, Line
from jaxtune.results.certificate import Certificate


class Trial(NamedTuple):
    """A selection before its certificate."""

    controller: Any
    sample: int
    candidates: Int[np.ndarray, " top"]
    costs: Float[np.ndarray, "top trial_plants"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Displayable):
    """The chosen `controller`, the `index` of its sample, and its `certificate`.

    `candidates` are the samples tried, nominally best first, and `costs` are their trials'.
    """

    controller: Any
    index: int
    candidates: Int[np.ndarray, " top"]
    costs: Float[np.ndarray, "top trial_plants"]
    certificate: Certificate

    def headline(self) -> Line:
        """The summary's first line."""
        return self.lines()[0]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Refinement(Displayable):
    """The `controller` that descent found, and its `certificate` if there was a threshold.

    `before` and `after` are the `objective` on common validation plants; `history` is by step.
    """

    controller: Any
    objective: str
    before: float
    after: float
    history: Float[np.ndarray, " steps"]
    certificate: Certificate | None

    def headline(self) -> Line:
        """The summary's first line."""
        return self.lines()[0]
