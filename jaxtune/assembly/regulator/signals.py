"""The regulator's signals, as specifications and plots know them."""

import numpy as np

from jaxtune.controllers.regulator.definition import RegulatorDefinition
from jaxtune.metrics.specifications import Signals


def signals_of(d: RegulatorDefinition) -> dict[str, Signals]:
    def targeted(labels: list[str], lower: np.ndarray, upper: np.ndarray) -> Signals:
        return Signals(labels, [], lower, upper, list(range(len(labels))))

    f = np.zeros((len(d.x_trim), 0)) if d.f is None else d.f
    rows = [f"row {index} of M x" for index in range(f.shape[1])]
    return {
        "output": targeted(d.output_names, *_output_bounds(d)),
        "input": targeted(d.input_names, d.u_min, d.u_max),
        "state": targeted(d.state_names, d.x_min, d.x_max),
        "combination": Signals(rows, [], np.full_like(f, -np.inf), f, []),
    }


def _output_bounds(d: RegulatorDefinition) -> tuple[np.ndarray, np.ndarray]:
    """An output has bounds where it is a multiple of one state, or of a row of `M`."""
    modes, states = d.x_trim.shape
    lower, upper = (np.full((modes, d.C.shape[1]), side) for side in (-np.inf, np.inf))
    for mode, C in enumerate(np.broadcast_to(d.C, (modes, *d.C.shape[1:]))):
        rows, low, high = np.eye(states), d.x_min[mode], d.x_max[mode]
        if d.M is not None and d.f is not None:
            rows, high = np.vstack([rows, d.M[mode]]), np.concatenate([high, d.f[mode]])
            low = np.pad(low, (0, len(d.f[mode])), constant_values=-np.inf)
        if not np.isfinite([low, high]).any():
            continue
        products, lengths = C @ rows.T, np.sum(rows**2, axis=1)
        parallel = products**2 > (1 - 1e-14) * np.sum(C**2, axis=1)[:, None] * lengths
        for output, row in np.argwhere(parallel):
            ends = np.sort(products[output, row] / lengths[row] * np.array([low[row], high[row]]))
            lower[mode, output] = max(lower[mode, output], ends[0])
            upper[mode, output] = min(upper[mode, output], ends[1])
    return lower, upper
