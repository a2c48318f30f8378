"""A model as `k exp(-theta s) / (tau s + 1)`, by Skogestad's rules (J. Process Control 13, 2003).

His half rule takes the longest lag as `tau`, shares the next between `tau` and `theta`, and adds
the rest to `theta`. Times are in steps, `theta` includes half a sample, and an integrator is a
very long lag.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from jaxtune.linalg.structure import connected, poles_of
from jaxtune.plants.open_loop import OpenLoop, StateSpace

FREQUENCIES = np.geomspace(1e-7, np.pi, 2000)  # in radians a step
_LAG = 2 * np.pi / 3  # about where the tuned loop crosses over
_INTEGRATOR = 1e-12  # the rate of the lag that stands for one
_PASSES = 5


class FirstOrder(NamedTuple):
    k: float
    tau: float
    theta: float


def first_order(
    plant: OpenLoop, output: int, u: int, response: Complex[np.ndarray, " frequencies"]
) -> FirstOrder | None:
    """Of the path from input `u`, whose `response` is given. None if there is no static gain."""
    gain = np.abs(response)
    if not gain[:2].all():
        return None
    integrators = round(np.log(gain[0] / gain[1]) / np.log(FREQUENCIES[1] / FREQUENCIES[0]))
    if integrators not in (0, 1):
        return None
    sign = np.sign((response[0] * 1j**integrators).real)
    poles, zeros = _poles_and_zeros(plant, output, u)
    is_plain = not len(zeros) and np.all(np.abs(poles.imag) < np.abs(poles.real) + _INTEGRATOR)
    k, tau, theta = (
        _fitted(sign * response) if is_plain else _reduced(sign * response, poles, zeros)
    )
    # The floors are for a pure delay, and for a model that sampling alone slows down.
    return FirstOrder(sign * k, max(tau, 1), max(theta, 0.5))


def _fitted(response: Complex[np.ndarray, " frequencies"]) -> FirstOrder:
    """Lags alone are first replaced by two lags and a delay that match near the crossover."""
    gain, lag = np.abs(response), -np.unwrap(np.angle(response))
    index = int(np.argmax(lag >= min(_LAG, lag.max())))
    pair = [int(np.searchsorted(FREQUENCIES, FREQUENCIES[index] / 2)), index]
    long, short = _two_lags(FREQUENCIES[pair], gain[pair] / gain[0])
    frequency = FREQUENCIES[index]
    delay = (lag[index] - np.arctan(long * frequency) - np.arctan(short * frequency)) / frequency
    return FirstOrder(gain[0], long + short / 2, delay + short / 2)


def _two_lags(frequencies: np.ndarray, gains: np.ndarray) -> tuple[float, float]:
    """From `1 / gain^2 = (1 + (long w)^2) (1 + (short w)^2)` at two frequencies `w`.

    Where no two real lags fit, one lag has the gain at the second.
    """
    levels = (gains**-2 - 1) / frequencies**2
    product = np.diff(levels).item() / (np.diff(frequencies**2).item() or np.inf)
    total = levels[1] - product * frequencies[1] ** 2
    if product <= 0 or total < 2 * np.sqrt(product) * (1 - 1e-2):
        return np.sqrt(max(levels[1], 0)), 0.0
    long = np.sqrt((total + np.sqrt(max(total**2 - 4 * product, 0))) / 2)
    return long, np.sqrt(product) / long


def _reduced(
    response: Complex[np.ndarray, " frequencies"], poles: np.ndarray, zeros: np.ndarray
) -> FirstOrder:
    """The phase that the poles and the leads leave is delay. That takes in an inverse response."""
    poles = np.where(np.abs(poles) < 1e-9, -_INTEGRATOR, poles)
    zeros, s = zeros[zeros.real < 0], 1j * FREQUENCIES[:, None]
    rest = response * np.exp(np.log(1 - s / poles).sum(axis=1) - np.log(1 - s / zeros).sum(axis=1))
    lag = -np.unwrap(np.angle(rest))
    # Soon after it begins to show, as an integrator's phase is not exact at the lowest frequencies.
    index = int(np.argmax(lag >= min(0.05, lag.max())))
    delay = max(lag[index] / FREQUENCIES[index], 0.5)
    # Each of a complex pair counts as a real one of the same speed.
    lags, leads = (sorted(1 / np.abs(each), reverse=True) for each in (poles, zeros))
    theta = delay
    for _ in range(_PASSES):  # as the rules for leads depend on the delay that results
        factor, left = _without_leads(lags, leads, theta)
        first, second, *others = [*left, 0.0, 0.0]
        theta = delay + second / 2 + sum(others)
    return FirstOrder(np.abs(rest[index]) * factor, first + second / 2, theta)


def _without_leads(
    lags: list[float], leads: list[float], theta: float
) -> tuple[float, list[float]]:
    """Each lead `T` cancels a neighbouring lag, by his rules T1 to T3. They change the gain."""
    lags, factor = list(lags), 1.0
    for T in leads:
        longer, shorter = [tau for tau in lags if tau >= T], [tau for tau in lags if tau < T]
        if longer and not (shorter and T / shorter[0] < min(longer[-1] / T, 1.6)):
            lags.remove(tau := longer[-1])
            shortened = max(min(tau, 5 * theta), T)
            factor *= shortened / tau
            lags = sorted(filter(None, [*lags, shortened - T]), reverse=True)
        else:
            tau = lags.pop(len(longer)) if shorter else 0.0
            factor *= max(T, theta) / max(tau, theta)
    return factor, lags


def _poles_and_zeros(plant: OpenLoop, output: int, u: int) -> tuple[np.ndarray, np.ndarray]:
    """In `s`, without those that cancel, that sampling adds, or that are faster than a sample."""
    if (path := _path(plant, output, u)) is None:
        return np.zeros(0), np.zeros(0)
    A, b, c, direct = path
    kept = connected(A, b[:, None]) & connected(A.T, c[:, None])
    A, b, c = A[kept][:, kept], b[kept], c[kept]
    if not len(A):
        return np.zeros(0), np.zeros(0)
    # The zeros are the eigenvalues of the pencil `[[A - z I, b], [c, direct]]`.
    sizes = np.abs(b).max(), np.abs(c).max()
    corner = np.array([direct / sizes[0] / sizes[1]])
    pencil = np.block([[A - np.eye(len(A)), b[:, None] / sizes[0]], [c / sizes[1], corner]])
    shifts = scipy.linalg.eigvals(pencil, np.diag([*np.ones(len(A)), 0]))
    poles, zeros = (_slow_in_s(each) for each in (poles_of(A), 1 + shifts[np.isfinite(shifts)]))
    for zero in zeros:
        distances = np.abs(poles - zero)
        if len(poles) and distances.min() <= 1e-4 * abs(zero) + 1e-10:
            poles = np.delete(poles, distances.argmin())
            zeros = np.delete(zeros, np.abs(zeros - zero).argmin())
    return poles, zeros


def _slow_in_s(roots: Complex[np.ndarray, " n"]) -> Complex[np.ndarray, " some"]:
    s = np.log(roots[np.abs(roots) > 0].astype(complex))
    return s[np.abs(s) < 2]


def _path(
    plant: OpenLoop, output: int, u: int
) -> tuple[Float[np.ndarray, "n n"], np.ndarray, np.ndarray, float] | None:
    """`A`, `b`, `c` and the direct term, without dead time. None if its terms differ in that."""
    if isinstance(plant, StateSpace):
        return np.asarray(plant.A), np.asarray(plant.B[:, u]), np.asarray(plant.C[output]), 0.0
    terms = np.flatnonzero(plant.inputs[:, u] * plant.outputs[:, output])
    if np.ptp(plant.delay[terms]):
        return None
    b, c = (np.ravel(each[terms]) for each in (plant.early + plant.late, plant.C))
    return scipy.linalg.block_diag(*plant.A[terms]), b, c, float(plant.direct[terms].sum())
