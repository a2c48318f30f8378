"""Algorithm 1: feed a rule with samples, and stop it at the first one that meets the goal."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtune.base.arguments import documented
from jaxtune.engine.samples import failures_as_infinite
from jaxtune.errors import InputError
from jaxtune.results.settings import Settings, make_settings
from jaxtune.stats.catalogue import RULES
from jaxtune.stats.rule import Readings

_SLICE = 1024


class Monitor:
    """A rule's state, and its reading at the last sample that took part."""

    def __init__(self, settings: Settings) -> None:
        self._rule, self._goal = RULES[settings.rule], settings.goal
        self._state = self._rule.init()
        self.stopped = False
        self.reading: dict[str, Any] = dict.fromkeys(Readings._fields, 0.0) | {"samples": 0}

    def feed(self, nominal_costs: np.ndarray, costs: np.ndarray) -> int:
        """Returns how many of these samples take part: none past the stop."""
        before = self.reading["samples"]
        for start in range(0, len(costs), _SLICE):
            if self.stopped:
                break
            new = slice(start, start + _SLICE)
            self._state, readings = self._rule.update(
                self._goal, self._state, nominal_costs[new], costs[new]
            )
            met = readings.success_bound >= 1 - self._goal.delta
            self.stopped = bool(met.any())
            last = met.argmax() if self.stopped else -1
            self.reading = {name: a[last].item() for name, a in readings._asdict().items()}
        return self.reading["samples"] - before


@documented
def stopping_time(
    nominal_costs: Float[ArrayLike, " n"],
    costs: Float[ArrayLike, " n"],
    threshold: float,
    risk: float | None = None,
    rule: str = "paper",
    *,
    nu: float = 0.0,
    delta: float | None = None,
    beta1: float | None = None,
    beta2: float | None = None,
) -> int | None:
    """How many of these samples, in order, the rule needs; None if it does not stop on them.

    `risk` is 0.05 by default, or `nu + delta + beta1 + beta2` if those three are given.
    """
    settings = make_settings(
        threshold, risk, nu=nu, delta=delta, beta1=beta1, beta2=beta2, rule=rule
    )
    nominal_costs, costs = failures_as_infinite(nominal_costs), failures_as_infinite(costs)
    if costs.ndim != 1 or nominal_costs.shape != costs.shape:
        raise InputError(
            "nominal_costs and costs must be flat and of one length, but their shapes are "
            f"{nominal_costs.shape} and {costs.shape}."
        )
    monitor = Monitor(settings)
    used = monitor.feed(nominal_costs, costs)
    return used if monitor.stopped else None
