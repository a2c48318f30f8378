"""What a user should know of an estimate before trusting it.

There are no standard errors. A model's errors are strongly correlated in time, so the textbook ones
are far too small: repeats of one test differ by many of them.
"""

import numpy as np
from jaxtyping import Bool

from jaxtune.fitting.estimation import POOR_FIT, Estimate

_AT_BOUND = 1e-3  # as a share of the parameter's range, or of its start


def without_effect(found: Estimate) -> Bool[np.ndarray, " k"]:
    return ~np.any(found.slopes[:, : len(found.values)], axis=0)


def doubts(found: Estimate, names: list[str], outputs: list[str], is_robust: bool) -> list[str]:
    texts = []
    for output, fit, errors in zip(outputs, found.fit, found.errors.T, strict=True):
        if fit < POOR_FIT:
            has_outliers = np.abs(errors).max() > 10 * np.median(np.abs(errors))
            hint = "Check the columns, u0 and the model's form."
            if has_outliers and is_robust:
                hint = "That counts the rows which the robust loss set aside."
            elif has_outliers:
                hint += ' If it has drop-outs, set loss = "robust".'
            texts.append(f"The fit of {output} is poor, at {fit:.1f}%. {hint}")
    own, is_bounded = found.coordinates, np.zeros(len(names), bool)
    for side, bounds in (("min", own.low), ("max", own.high)):
        sizes = np.where(own.is_logarithmic & (bounds != 0), abs(found.values), abs(own.scale))
        for place in np.flatnonzero(np.abs(found.values - bounds) <= _AT_BOUND * sizes):
            is_bounded[place] = True
            texts.append(
                f"{names[place]} is on its bound, {side} = {bounds[place]:g}. Widen that, or "
                "check the model."
            )
    return texts + _not_told_apart(found, np.array(names), is_bounded)


def _not_told_apart(found: Estimate, names: np.ndarray, is_bounded: np.ndarray) -> list[str]:
    """Directions in which the parameters can change by their own size, and the errors hardly do."""
    slopes, others = np.hsplit(found.slopes, [len(names)])
    slopes, names = slopes[:, ~is_bounded], names[~is_bounded]
    others = others / (np.linalg.norm(others, axis=0) + 1e-300)
    slopes = slopes - others @ np.linalg.lstsq(others, slopes, rcond=1e-10)[0]
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    count = found.errors.size
    noise = 1.48 * np.median(np.abs(found.errors))
    is_weak = sizes < max(noise * min(3, 0.1 * np.sqrt(count)), 1e-6 * np.sqrt(count))
    involved = list(names[np.sum(directions[is_weak] ** 2, axis=0) > 0.05])
    if len(involved) < 2:
        return [
            f"The log hardly depends on {name}, so its value says little. Fix it, or use a test "
            "that shows it."
            for name in involved
        ]
    listed = f"{', '.join(involved[:-1])} and {involved[-1]}"
    return [f"The log cannot tell {listed} apart. Fix one of them, or use a richer test."]
