"""How one parameter varies across a fleet, and how several vary together."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads `special` when it is first used
from jax.scipy import special as traced_special
from jaxtyping import Bool, Float

from jaxtune.base.arrays import Data
from jaxtune.errors import InputError, finite_number, nearest, one_of

SPREAD_KEYS = ("value", "std", "relative", "min", "max", "distribution")
_DISTRIBUTIONS = ("normal", "lognormal", "uniform")


class Spread(NamedTuple):
    """Of one parameter, or of each. With no `std` it is uniform between `low` and `high`."""

    value: Any
    std: Any  # of the logarithm, if it `is_lognormal`
    low: Any
    high: Any
    is_lognormal: Any = False

    @property
    def is_plain(self) -> bool:
        """Fixed, uniform, or normal with no bounds."""
        is_cut = self.std > 0 and np.isfinite([self.low, self.high]).any()
        return not (self.is_lognormal or is_cut)

    @property
    def may_be_zero(self) -> bool:
        return not self.is_lognormal and self.low < 0 < self.high

    def cut_at(self, bound: float) -> float:
        """The share of the normal distribution below this `bound`, as it is before it is cut."""
        if not self.std:
            return float(bound > self.low)
        if not self.is_lognormal:
            return scipy.special.ndtr((bound - self.value) / self.std)
        with np.errstate(divide="ignore"):
            size = np.log(max(bound / self.value, 0.0))
        return scipy.special.ndtr(np.sign(self.value) * size / self.std)


def spread_of(field: str, entry: Any) -> Spread:
    if not isinstance(entry, Mapping):
        value = finite_number(field, entry)
        return Spread(value, 0, value, value)
    if wrong := sorted(entry.keys() - set(SPREAD_KEYS), key=str):
        raise InputError(f"Unknown key '{field}.{wrong[0]}'. {nearest(wrong[0], SPREAD_KEYS)}")
    found = {k: finite_number(f"{field}.{k}", v) for k, v in entry.items() if k != "distribution"}
    deviations, bounds = found.keys() & {"std", "relative"}, found.keys() & {"min", "max"}
    usual = "uniform" if bounds and not deviations else "normal"
    kind = one_of(f"{field}.distribution", entry.get("distribution", usual), _DISTRIBUTIONS)
    low, high = found.get("min", -np.inf), found.get("max", np.inf)
    if kind == "lognormal" and (deviations != {"relative"} or not found.get("value")):
        raise InputError(
            f"{field} is lognormal, so it needs a value that is not 0, which is its median, and "
            "relative, which is the standard deviation of its logarithm."
        )
    is_whole = "value" in found and len(deviations) == int(bool(entry.keys() - {"value"}))
    if not (len(bounds) == 2 and not deviations if kind == "uniform" else is_whole):
        raise InputError(f"{field} needs a value, with std, or relative, or both min and max.")
    if not low <= (value := found.get("value", (low + high) / 2)) <= high:
        raise InputError(f"{field} needs min <= value <= max, not {low:g}, {value:g}, {high:g}.")
    if min(found.get("std", 0), found.get("relative", 0)) < 0:
        raise InputError(f"{field} has a negative standard deviation. Make it positive.")
    if kind == "uniform":
        return Spread(value, 0, low, high)
    std = found.get("std", found.get("relative", 0) * (1 if kind == "lognormal" else abs(value)))
    if not std or low == high:
        return Spread(value, 0, value, value)
    return Spread(value, std, low, high, kind == "lognormal")


class Copula(NamedTuple):
    """The parameters that are lognormal, truncated or correlated, from standard normal draws.

    z = mixing normal        share = below + (above - below) Phi(z)

    A uniform one is that `share` of the way between its bounds. A normal one is
    `value + std inv(Phi)(share)`, and a lognormal one `value exp(std inv(Phi)(share))`.
    """

    applies: Bool[Data, " k"]
    spreads: Spread
    below: Float[Data, " k"]
    above: Float[Data, " k"]
    mixing: Float[Data, "k k"]  # mixing mixing' is the matrix of correlations

    def values(self, normal: Float[Data, "*plants k"], xp: Any) -> Float[Data, "*plants k"]:
        special = scipy.special if xp is np else traced_special
        value, std, low, high, is_lognormal = self.spreads
        z = xp.sum(normal[..., None, :] * self.mixing, axis=-1)
        share = self.below + (self.above - self.below) * special.ndtr(z)
        z = xp.where((self.below > 0) | (self.above < 1), special.ndtri(share), z)
        grown = value * xp.exp(xp.where(is_lognormal, xp.sign(value) * std * z, 0))
        uniform = low + (high - low) * share
        found = xp.where(std > 0, xp.where(is_lognormal, grown, value + std * z), uniform)
        return xp.clip(found, low, high)


def copula_of(spreads: dict[str, Spread], correlation: Any, others: Sequence[str]) -> Copula | None:
    """None if every parameter is plain. The `others` cannot be correlated."""
    matrix = _correlations(spreads, correlation, others)
    is_paired = np.count_nonzero(matrix, axis=1) > 1
    applies = is_paired | np.array([not each.is_plain for each in spreads.values()], bool)
    if not applies.any():
        return None
    mixing, paired = np.eye(len(matrix)), np.ix_(is_paired, is_paired)
    mixing[paired] = matrix_root(matrix[paired])
    below = np.array([each.cut_at(each.low) for each in spreads.values()])
    above = np.array([each.cut_at(each.high) for each in spreads.values()])
    *numbers, is_lognormal = np.array(list(spreads.values()), float).T.copy()
    # A bound that is missing stays finite, so that no product is NaN.
    numbers = [np.clip(each, -1e300, 1e300) for each in numbers]
    return Copula(applies, Spread._make([*numbers, is_lognormal > 0]), below, above, mixing)


def matrix_root(covariance: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """The symmetric one, which exists for a singular matrix too, and is the same on any machine."""
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T


def _correlations(
    spreads: dict[str, Spread], given: Any, others: Sequence[str]
) -> Float[np.ndarray, "k k"]:
    tables = [] if given is None else [given] if isinstance(given, Mapping) else given
    if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
        raise InputError("correlation must be a list of tables. Start each with [[correlation]].")
    names, stated = list(spreads), set()
    varying = [name for name, each in spreads.items() if each.low < each.high]
    matrix = np.eye(len(names))
    for index, table in enumerate(tables):
        field, between = f"correlation[{index}]", table.get("between")
        is_list = isinstance(between, list | tuple) and all(isinstance(n, str) for n in between)
        if (
            set(table) != {"between", "value"}
            or not is_list
            or len(set(between)) < max(2, len(between))
        ):
            raise InputError(
                f'{field} needs two names and a value: between = ["a", "b"], value = 0.8.'
            )
        if not -1 <= (value := finite_number(f"{field}.value", table["value"])) <= 1:
            raise InputError(f"{field}.value is {value:g}. A correlation is from -1 to 1.")
        for name in (name for name in between if name not in varying):
            hint = nearest(name, varying) if varying and name not in (*names, *others) else ""
            raise InputError(
                f"{field}.between: '{name}' is no parameter with a distribution of its own. "
                f"{hint or 'Give it std, relative, or min and max.'}"
            )
        for pair in combinations(sorted(between), 2):
            if pair in stated:
                raise InputError(f"{field} repeats the pair {' and '.join(pair)}. Give it once.")
            stated.add(pair)
            i, j = map(names.index, pair)
            matrix[i, j] = matrix[j, i] = value
    if stated and (found := np.linalg.eigh(matrix))[0][0] < -1e-12:
        involved = ", ".join(np.compress(np.abs(found[1][:, 0]) > 1e-6, names))
        raise InputError(
            f"correlation: no fleet has all of these values together, among {involved}. A pair "
            "that is left out has 0. Make them weaker, or state those pairs too."
        )
    return matrix
