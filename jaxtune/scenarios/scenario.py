"""A scenario as a user gives it, in arrays."""

from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx

from jaxtune.base.fields import MOST_STEPS, numbers
from jaxtune.errors import whole_number

_SIGNALS = ("x0", "u0", "reference", "disturbance", "noise", "modes", "x0_estimate")


class Scenario(eqx.Module):
    """A test that lasts for `steps` samples, in absolute units. Any array may be a tracer.

    - `x0`, `u0`: The plant's first state, and the input before the first step.
    - `reference`, `disturbance`: A value for each signal, or a row of those for each step. With
      preview, rows past the last step are foreseen too, and the last row holds.
    - `noise`: A row for each step, which is added to the measurements. Draw it yourself.
    - `modes`: The operating point, or one for each step.
    - `x0_estimate`: A filter's first estimate.
    - `measured_disturbances`: The indices of those that a controller of your own is told.

    What is left out is at the trim of the plant or of the controller, or else is zero.
    """

    steps: int = eqx.field(static=True)
    x0: Any = None
    _: KW_ONLY
    u0: Any = None
    reference: Any = None
    disturbance: Any = None
    noise: Any = None
    modes: Any = None
    x0_estimate: Any = None
    measured_disturbances: tuple[int, ...] = eqx.field(static=True, default=())

    def __post_init__(self) -> None:
        self.steps = whole_number("steps", self.steps, 1, MOST_STEPS)
        self.measured_disturbances = tuple(
            whole_number("measured_disturbances", each, 0) for each in self.measured_disturbances
        )
        for name in _SIGNALS:
            if (value := getattr(self, name)) is not None:
                setattr(self, name, numbers(name, value))
