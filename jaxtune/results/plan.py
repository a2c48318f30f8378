"""What `plan` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtune.base.display import Displayable


class Option(NamedTuple):
    """`samples` and `seconds` are None where the rule is not expected to stop."""

    threshold: float
    alpha: float
    samples: int | None
    seconds: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Displayable):
    """From `pilot` samples of the problem `name`, of these `sizes`: `rho`, `warnings`, and
    `options` that price each threshold for this `rule` and `risk`.

    `ranges` has the fewest and the most samples that each option may need, from 90% intervals on
    the pilot's estimates; None is out of reach. For an MPC, `baseline` and `best` are the fleet's
    cost quantiles with the baseline, and with the pilot's nominally best controller.
    """

    name: str
    rule: str
    risk: float
    pilot: int
    rho: float
    options: tuple[Option, ...]
    warnings: tuple[str, ...]
    sizes: str | None = None
    ranges: tuple[tuple[int | None, int | None], ...] = ()
    baseline: float | None = None
    best: float | None = None
