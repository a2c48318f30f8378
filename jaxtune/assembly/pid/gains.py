"""A PID controller's gains: the baseline, and the ranges around it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtune.assembly.ranges import Ranges, table_of, with_given_range
from jaxtune.base.fields import in_order, is_by_name, vector
from jaxtune.controllers.pid.definition import PIDDefinition
from jaxtune.controllers.search_space import LogUniformSampler
from jaxtune.controllers.weights import PIDGains
from jaxtune.errors import InputError

NAMES = PIDGains._fields
# With no range of the user's, draws stay within the first factor of the baseline, and the
# optimiser within the second.
_DRAWN, _ALLOWED = 5.0, 1e3


def define_gains(
    d: PIDDefinition, baseline: Any, ranges: Any, by_rule: Callable[[int], tuple[float, float]]
) -> tuple[PIDGains, LogUniformSampler]:
    """`by_rule` gives a loop's `kp` and `ti`, where the baseline leaves them out."""
    baseline, ranges = (
        table_of(*pair, NAMES, "pid") for pair in (("baseline", baseline), ("search", ranges))
    )
    labels = [d.labels["output"][index] for index in d.outputs]
    names = labels, [(d.symbols["output"] or d.labels["output"])[index] for index in d.outputs]
    columns = []
    for place, name in enumerate(NAMES):
        own, field = baseline.get(name, {}), f"baseline.{name}"
        if is_by_name(own):
            own = in_order(field, own, *names, [PIDGains._field_defaults.get(name)] * len(labels))
            own = [by_rule(loop)[place] if each is None else each for loop, each in enumerate(own)]
        own = vector(field, own, len(labels), infinite=name == "ti")
        own = np.where(own == np.inf, 0, own)  # both mean no integral
        found = with_given_range(
            name, ranges.get(name), _usual(name, own, d.dt), names, name in baseline
        )
        if name != "kp" and (np.any(own < 0) or np.any(found.low < 0)):
            key = field if np.any(own < 0) else f"search.{name}"
            raise InputError(
                f"{key} is negative. For a reverse-acting loop, make only kp negative."
            )
        if np.any(found.baseline * found.low < 0):
            raise InputError(f"search.{name} and {field} differ in sign. Give both the plant's.")
        columns.append(found)
    gains, *limits = map(PIDGains._make, zip(*columns, strict=True))
    if not gains.kp.any():
        raise InputError("baseline.kp is 0, and a zero stays zero. Leave it out, or give a gain.")
    return gains, LogUniformSampler(*limits)


def _usual(name: str, baseline: np.ndarray, dt: float) -> Ranges:
    own, low, high, least, most = Ranges.around(baseline, _DRAWN, _ALLOWED)
    if name == "ti":  # with a shorter one, the integral outweighs kp within one sample
        low, least = (np.maximum(side, np.minimum(own, dt)) for side in (low, least))
    if name == "setpoint_weight":
        high = most = np.where(own > 0, np.maximum(own, 1), 0)
        least = own / 50  # so that the optimiser's steps are in proportion to this short range
    return Ranges(own, low, high, least, most)
