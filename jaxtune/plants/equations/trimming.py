"""The equilibrium of differential equations, and their slopes there."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` when it is first used
from jaxtyping import Bool, Float

from jaxtune.errors import InputError

_NUDGE = 1e-9  # of a signal, as a share of its trim: beyond rounding, and short of any curvature
_FURTHER = 100  # the ratio of two more nudges, by which to see whether a slope converges

Point = Float[np.ndarray, " n+m+d"]  # the states, the inputs and the disturbances
Slopes = Float[np.ndarray, "n+p n+m+d"]  # of the rates and then the outputs
# The rates and the outputs at a point, and their slopes by automatic differentiation.
Equations = Callable[[Point], tuple[Float[np.ndarray, " n+p"], Slopes]]


class AtBounds(NamedTuple):
    """Which signals lie on a bound at the trim."""

    lower: Bool[np.ndarray, " k"]
    upper: Bool[np.ndarray, " k"]


def equilibrium(
    equations: Equations, guess: np.ndarray, held: np.ndarray
) -> Float[np.ndarray, " n"]:
    """The `x` near `guess` with `f(x, held) = 0`, by Newton's method: `x <- x - pinv(A) f`."""
    states = len(guess)

    def rates_and_slopes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = equations(point := np.concatenate([x, held]))
        if np.isfinite(values[:states]).all() and not np.isfinite(slopes[:states]).all():
            slopes = _mean_of_finite(*(one_sided_slopes(equations, point, way) for way in (-1, 1)))
        return values[:states], slopes[:states]

    if not all(np.isfinite(part).all() for part in rates_and_slopes(guess)):
        raise InputError(
            "model.dxdt has no finite value or slope at model.x_trim, so no equilibrium can be "
            "sought from there. Give an x_trim near the equilibrium."
        )

    def starts() -> Iterator[np.ndarray]:
        def rates(x: np.ndarray) -> np.ndarray:
            return rates_and_slopes(x)[0]

        yield guess
        yield scipy.optimize.root(rates, guess, jac=lambda x: rates_and_slopes(x)[1][:, :states]).x
        yield scipy.optimize.least_squares(rates, guess, x_scale="jac").x

    for attempt, x in enumerate(starts()):
        steps = 5 if attempt else 20
        for step in range(steps):
            rates, slopes = rates_and_slopes(x)
            if not (np.isfinite(rates).all() and np.isfinite(slopes).all()):
                break
            A, size = slopes[:, :states], np.abs(x) + np.abs(guess)
            terms = np.abs(slopes) @ np.concatenate([size + 1e-4 * size.max(), np.abs(held)])
            allowed = 1e-13 * terms
            if step == steps - 1:
                # Newton's method has done what it can. In deviation variables, the rounding of
                # the rates comes from constants that are far larger than any signal.
                allowed += 1e-8 * np.abs(A) @ (size + 1)
                allowed += 1e-12 * np.abs(slopes).sum(axis=1) * ~A.any(axis=1)
            if np.all(np.abs(rates) <= allowed):
                return x
            # The shortest of Newton's steps leaves an integrator's state where the user put it.
            rows = np.maximum(np.abs(A).max(axis=1), np.finfo(float).tiny)
            with np.errstate(over="ignore"):
                change = np.linalg.lstsq(A / rows[:, None], np.clip(rates / rows, -1e99, 1e99))[0]
            if not attempt and np.abs(change).max() > size.max() and np.linalg.det(A):
                break  # a long step could land on a distant equilibrium
            x = x - change
    raise InputError(
        "model.dxdt has no equilibrium near model.x_trim for model.u_trim and model.d_trim. Give "
        "inputs that can hold the plant still, and a nearer x_trim."
    )


def slopes_at_trim(
    equations: Equations, trim: Point, inputs: AtBounds, outputs: AtBounds
) -> tuple[Slopes, Bool[np.ndarray, " n+m+d"]]:
    """The slopes, and the signals in which they have a kink that no bound settles.

    Exactly at a kink, such as that of `max(u, 0)`, automatic differentiation gives the mean of the
    two slopes, or NaN. The plant has the slope of the side to which its bounds let it move.
    """
    at_trim = equations(trim)[1]
    below, above = (one_sided_slopes(equations, trim, way) for way in (-1, 1))
    states = len(at_trim) - len(outputs.lower)

    def is_barred(slopes: Slopes, way: int) -> Bool[np.ndarray, " n+m+d"]:
        moves = way * slopes[states:]
        barred = (outputs.lower @ (moves < 0)) | (outputs.upper @ (moves > 0))
        barred[states:][: len(inputs.lower)] |= inputs.lower if way < 0 else inputs.upper
        return barred

    no_less, no_more = is_barred(below, -1), is_barred(above, 1)
    below = np.where(no_less & ~no_more & ~np.isnan(above), above, below)
    above = np.where(no_more & ~no_less & ~np.isnan(below), below, above)
    limit = _mean_of_finite(below, above)
    # Where the two agree, the slope at the trim itself is the more exact.
    steep = np.isinf(below) | np.isinf(above)
    stands = np.isfinite(at_trim) & (
        _agree(at_trim, limit) | np.isnan(limit) | (steep & (at_trim != 0))
    )
    kinks = np.isfinite(below) & np.isfinite(above) & ~_agree(below, above)
    return np.where(stands, at_trim, np.where(steep, np.nan, limit)), kinks.any(axis=0)


def one_sided_slopes(equations: Equations, point: Point, way: int) -> Slopes:
    """The limit of each signal's slopes, as it comes to `point` from above (1) or below (-1).

    It is infinite where they grow without end, and NaN outside the equations' domain.
    """
    nudges = way * _NUDGE * np.where(np.abs(point) > _NUDGE, np.abs(point), 1)

    def column(signal: int, share: float) -> Float[np.ndarray, " n+p"]:
        alone = point + share * nudges * (np.arange(len(point)) == signal)
        slopes = equations(alone)[1][:, signal]
        if np.isnan(slopes).any():  # one signal's singular point spoils the slopes in all others
            slopes = np.where(
                np.isnan(slopes), equations(alone + 1e-3 * share * nudges)[1][:, signal], slopes
            )
        return slopes

    near, far, furthest = (
        np.column_stack([column(j, share) for j in range(len(point))])
        for share in (1, _FURTHER, _FURTHER**2)
    )
    # Aitken's extrapolation, as the slope of `x |x|^p` nears its limit with the power `p`.
    with np.errstate(all="ignore"):
        ratio = (furthest - far) / (far - near)
        ratio = np.where((ratio > 1.1) & (ratio < _FURTHER), ratio, _FURTHER)
        extrapolated = near - (far - near) / (ratio - 1)
    vanishes, diverges = np.abs(near) < 0.5 * np.abs(far), np.abs(near) > 2 * np.abs(far)
    return np.where(vanishes, 0, np.where(diverges, np.inf, extrapolated))


def has_flat_zone(equations: Equations, point: Point) -> bool:
    """Whether a rate or an output is flat in some signal here, and slopes on both sides beyond."""
    values, slopes = equations(point)
    for signal in np.flatnonzero((np.abs(slopes) < _NUDGE).any(axis=0)):
        for share in (1e-2, 1, 1e2):
            span = share * (1 + abs(point[signal])) * (np.arange(len(point)) == signal)
            down, up = (way * (equations(point + way * span)[0] - values) for way in (-1, 1))
            is_real = np.minimum(np.abs(down), np.abs(up)) > _NUDGE * (share + np.abs(values))
            is_flat = np.abs(slopes[:, signal]) < _NUDGE
            if np.any(is_flat & is_real & (np.sign(down) == np.sign(up))):
                return True
    return False


def _mean_of_finite(below: Slopes, above: Slopes) -> Slopes:
    """One side alone, where the equations are not defined on the other."""
    return (np.where(np.isnan(below), above, below) + np.where(np.isnan(above), below, above)) / 2


def _agree(one: Slopes, other: Slopes) -> Bool[np.ndarray, "n+p n+m+d"]:
    # A slope that passes through zero near the trim is all rounding, so its column sets a floor.
    one, other = (np.where(np.isfinite(each), each, np.nan) for each in (one, other))
    size = np.abs(one) + np.abs(other)
    floor = np.nan_to_num(size).max(axis=0)
    return np.abs(one - other) <= 1e-4 * size + 1e-12 * floor
