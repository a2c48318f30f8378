"""Bivariate copulas with a given Kendall correlation: draws, and the exact chance of passing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special

_DEGREES_OF_FREEDOM = 4


class Copula(NamedTuple):
    """Costs are in any convenient scale, as the rules see only ranks and passes."""

    draw: Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]
    threshold: float
    pass_chance: Callable[[float], float]  # given a nominal cost
    plants_differ: bool = True


def _kendall(rho: float) -> float:
    return 2 / np.pi * np.arcsin(rho)


def _normals(rng: np.random.Generator, size: int, rho: float) -> tuple[np.ndarray, np.ndarray]:
    nominal, noise = rng.normal(size=(2, size))
    return nominal, rho * nominal + np.sqrt(1 - rho**2) * noise


def gaussian(alpha: float, rho: float) -> Copula:
    level = special.ndtri(alpha)
    return Copula(
        lambda rng, size: _normals(rng, size, rho),
        level,
        lambda z: special.ndtr((level - rho * z) / np.sqrt(1 - rho**2)),
    )


def student(alpha: float, rho: float) -> Copula:
    freedom = _DEGREES_OF_FREEDOM
    level = special.stdtrit(freedom, alpha)

    def draw(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        nominal, actual = _normals(rng, size, rho)
        scale = np.sqrt(freedom / rng.chisquare(freedom, size))
        return nominal * scale, actual * scale

    def pass_chance(z: float) -> float:
        spread = np.sqrt((freedom + z**2) * (1 - rho**2) / (freedom + 1))
        return special.stdtr(freedom + 1, (level - rho * z) / spread)

    return Copula(draw, level, pass_chance)


def clayton(alpha: float, rho: float) -> Copula:
    theta = 2 * _kendall(rho) / (1 - _kendall(rho))

    def draw(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        u, w = rng.uniform(size=(2, size))
        return u, u * (w ** (-theta / (1 + theta)) - 1 + u**theta) ** (-1 / theta)

    return Copula(draw, alpha, lambda u: (1 + (u / alpha) ** theta - u**theta) ** (-1 - 1 / theta))


def gumbel(alpha: float, rho: float) -> Copula:
    power = 1 - _kendall(rho)

    def draw(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        # Marshall and Olkin's construction, on a positive stable frailty, as log u.
        angle, waits = rng.uniform(0, np.pi, size), rng.exponential(size=(3, size))
        frailty = np.sin(power * angle) ** power / np.sin(angle)
        frailty *= (np.sin((1 - power) * angle) / waits[0]) ** (1 - power)
        nominal, actual = -(waits[1:] ** power) / frailty
        return nominal, actual

    def pass_chance(log_u: float) -> float:
        joint = ((-log_u) ** (1 / power) + (-np.log(alpha)) ** (1 / power)) ** power
        return np.exp(-joint - log_u) * (-log_u / joint) ** (1 / power - 1)

    return Copula(draw, np.log(alpha), pass_chance)


def frank(alpha: float, rho: float) -> Copula:
    def kendall(theta: float) -> float:
        debye = integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
        return 1 - 4 * (1 - debye) / theta

    theta = optimize.brentq(lambda t: kendall(t) - _kendall(rho), 1e-3, 500)

    def draw(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        u, w = rng.uniform(size=(2, size))
        rest = (1 - w) * np.exp(-theta * u)
        return u, np.log((w + rest) / (w * np.exp(-theta) + rest)) / theta

    def pass_chance(u: float) -> float:
        passing = -np.exp(-theta * u) * np.expm1(-theta * alpha)
        return passing / (passing + np.exp(-theta * alpha) - np.exp(-theta))

    return Copula(draw, alpha, pass_chance)


def no_plant(alpha: float, rho: float) -> Copula:
    """Gaussian, but a controller has the same cost on every plant, which the search has seen."""
    return gaussian(alpha, rho)._replace(plants_differ=False)


FAMILIES = {
    "Gaussian": gaussian,
    "Student t": student,
    "Clayton": clayton,
    "Gumbel": gumbel,
    "Frank": frank,
    "Controller alone": no_plant,
}
