"""What a controller is told of a scenario, beyond the reference and the present disturbance."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxtune.scenarios.profiles import StepProfile

BOUND_KEYS = ("y_min", "y_max", "u_min", "u_max")
PREVIEWS = ("reference", "disturbance", "bounds", "price")
# It stands for no bound in the QP's parameter, where an infinity would turn products to NaN.
NO_BOUND = 1e15


class KnownSignal(NamedTuple):
    """Some `columns` of a scenario's table, at `stages` steps in a row from `first` steps ahead."""

    key: str
    columns: tuple[int, ...]
    first: int
    stages: int

    @property
    def size(self) -> int:
        return self.stages * len(self.columns)


def known_signals(
    tables: Sequence[Mapping[str, StepProfile]],
    measured_disturbances: tuple[int, ...],
    preview: Collection[str],
    horizon: int,
) -> tuple[KnownSignal, ...]:
    """From the `tables` of each scenario, which have the same keys.

    Without preview, the present value is held. With it, what bears on the outputs is known at
    stages 1 to N, and what bears on the inputs at stages 0 to N-1.
    """
    found = []
    if "disturbance" in preview:
        found.append(KnownSignal("disturbance", measured_disturbances, 1, horizon))
    for key in (key for key in ("u_target", "price", *BOUND_KEYS) if key in tables[0]):
        is_finite = np.any([np.isfinite(each[key].nominal) for each in tables], axis=(0, 1))
        columns = tuple(np.flatnonzero(is_finite).tolist())
        is_previewed = ("bounds" if key in BOUND_KEYS else key) in preview
        first, stages = (int(key[0] == "y"), horizon) if is_previewed else (0, 1)
        if columns:
            found.append(KnownSignal(key, columns, first, stages))
    return tuple(found)
