"""The physical parameters of a fleet: their nominal values, and how they vary."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtune.base.arrays import Data
from jaxtune.base.fields import numbers
from jaxtune.base.samplers import Listing
from jaxtune.errors import InputError, finite_number, nearest
from jaxtune.files.expressions import NAME, Expression, arithmetic, parse, refusal
from jaxtune.plants.distributions import SPREAD_KEYS, Copula, Spread, copula_of, spread_of
from jaxtune.plants.next_unit import FLEET, NextUnit, next_unit

MOST_PARAMETERS = 500
UNITS = "table"
_PROBES = 256
_RARE_SIGN = 1e-3

Values = dict[str, Any]


class Parameters(eqx.Module):
    """Each is `low + width * uniform + std * normal`, or comes from a row of measured `units`.

    The `copula` takes over those that are lognormal, truncated or correlated. With a `next_unit`,
    that gives the measured ones, in place of a row.
    """

    value: Float[Data, " k"]
    std: Float[Data, " k"]
    low: Float[Data, " k"]
    width: Float[Data, " k"]
    units: Float[Data, "rows k"]
    measured: Bool[Data, " k"]
    names: tuple[str, ...] = eqx.field(static=True)
    derived: tuple[tuple[str, Expression], ...] = eqx.field(static=True)
    structural: tuple[str, ...] = eqx.field(static=True, default=())  # the same in every plant
    copula: Copula | None = None
    next_unit: NextUnit | None = None

    @property
    def known(self) -> list[str]:
        return [*self.names, *(name for name, _ in self.derived)]

    @property
    def uncertain(self) -> set[str]:
        varies = (self.std > 0) | (self.width > 0) | self.measured
        found = {name for name, flag in zip(self.names, varies, strict=True) if flag}
        for name, expression in self.derived:
            found |= {name} if expression.names & found else set()
        return found

    def sources_of(self, names: Iterable[str]) -> set[str]:
        """The parameters with values of their own that these names depend on."""
        found = set(names)
        for name, expression in reversed(self.derived):
            found |= expression.names if name in found else set()
        return found & set(self.names)

    def nominal(self, **changes: Any) -> Values:
        if wrong := sorted(changes.keys() - set(self.names), key=str):
            hint = nearest(wrong[0], self.names) if self.names else "It has none."
            raise InputError(f"The problem has no parameter '{wrong[0]}' to set. {hint}")
        for name, value in changes.items():
            if not isinstance(value, jax.core.Tracer):
                changes[name] = np.float64(finite_number(name, value))
        values = dict(zip(self.names, self.value, strict=True))
        for name in changes.keys() & self.structural:
            if isinstance(changes[name], jax.core.Tracer) or changes[name] != values[name]:
                raise InputError(
                    f"'{name}' was fixed when the problem was built, so one plant cannot change "
                    "it. Use problem.replace(parameters=...)."
                )
        return values | changes

    def draw(self, key: PRNGKeyArray) -> Values:
        normal, uniform, _ = jax.random.split(key, 3)
        drawn = self.low + self.width * jax.random.uniform(uniform, self.value.shape)
        drawn += self.std * (z := jax.random.normal(normal, self.value.shape))
        if self.copula is not None:
            drawn = jnp.where(self.copula.applies, self.copula.values(z, jnp), drawn)
        if self.next_unit is not None:
            own = self.next_unit.draw(jax.random.fold_in(normal, 1))
            return dict(zip(self.names, drawn, strict=True)) | own
        unit = jnp.asarray(self.units)[self.row_of_table(key)]
        return dict(zip(self.names, jnp.where(self.measured, unit, drawn), strict=True))

    def row_of_table(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """The one that `draw(key)` takes."""
        return jax.random.randint(jax.random.split(key, 3)[2], (), 0, len(self.units))

    def listing(self, other_randomness: bool) -> Listing | None:
        """Of the table of units, if there is one."""
        spread = bool(np.any(self.std > 0) or np.any(self.width > 0))
        listing = Listing(len(self.units), not (spread or other_randomness))
        return listing if self.measured.any() and self.next_unit is None else None

    def completed(self, values: Values, library: Any = jnp) -> Values:
        """With the parameters that are expressions in the others."""
        values = dict(values)
        for name, expression in self.derived:
            values[name] = evaluated(f"parameters.{name}", expression, values, library)
        return values

    def physical(self, drawn: Values) -> Values:
        """With the parameters that follow from a draw about 0, in place of that draw.

        In `gain = "exp(0.3 * z)"`, `z` is only a random number, and tells a reader nothing.
        """
        centred = {name for name, value in zip(self.names, self.value, strict=True) if value == 0}
        sources = {
            name: self.sources_of([name]) & centred & self.uncertain for name, _ in self.derived
        }
        hidden, values = set().union(*sources.values()), self.completed(drawn, np)
        shown = [name for name in self.known if sources.get(name, name not in hidden)]
        return {name: values[name] for name in shown}

    def probes(self) -> Values:
        """For checks before any simulation: the nominal values, then draws and corners."""
        rng, shape = np.random.default_rng(0), (_PROBES, len(self.names))
        share = rng.uniform(size=shape)
        share[::2] = share[::2].round()
        drawn = self.low + self.width * share + self.std * (z := rng.normal(size=shape))
        if self.copula is not None:
            drawn = np.where(self.copula.applies & (self.std > 0), self.copula.values(z, np), drawn)
        drawn = np.where(self.measured, np.resize(self.units, shape), drawn)
        columns = dict(zip(self.names, drawn.T, strict=True))
        columns |= self.next_unit.probes(rng, _PROBES) if self.next_unit else {}
        values = {name: np.append(value, columns[name]) for name, value in self.nominal().items()}
        return self.completed(values, np)


def sign_warnings(parameters: Parameters) -> list[str]:
    """Of normal parameters that change sign on some plants. One that is near 0 is meant to."""
    found, copula, fleet = [], parameters.copula, parameters.next_unit
    for place, (name, value, std) in enumerate(
        zip(parameters.names, parameters.value, parameters.std, strict=True)
    ):
        share = math.erfc(abs(value) / std / math.sqrt(2)) / 2 if 0 < std <= abs(value) else 0
        fix = "give it min and max"
        if (
            copula is not None
            and not Spread._make(each[place] for each in copula.spreads).may_be_zero
        ):
            continue
        if fleet is not None and fleet.distribution == "normal" and name in fleet.names:
            is_one_sign = np.all(parameters.units[:, place] * value > 0)
            share, fix = fleet.share_of_other_sign(name) * is_one_sign, f'use {FLEET} = "lognormal"'
        if share >= _RARE_SIGN:
            found.append(
                f"parameters.{name} is normal, so it is {'negative' if value > 0 else 'positive'} "
                f"on {share:.1%} of the plants. If it cannot change sign, {fix}."
            )
    return found


def evaluated(field: str, expression: Expression, values: Values, library: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return expression(values, arithmetic(library))
    except InputError as error:
        raise refusal(field, expression.text, str(error)) from None


def define_parameters(given: Any, correlation: Any = None) -> Parameters:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("parameters must be a table of names, as in { mass = 2.5 }.")
    given = dict(given)
    columns, fleet = _table(given.pop(UNITS)) if is_table(given.get(UNITS)) else ({}, None)
    means = {name: float(column.mean()) for name, column in columns.items()}
    given = means | (fleet.nominal if fleet else {}) | given
    if len(given) > MOST_PARAMETERS:
        raise InputError(f"parameters has {len(given):,} names; the limit is {MOST_PARAMETERS}.")
    for name, entry in given.items():
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise InputError(f"parameters: {name!r} is no name. Use letters, digits and _.")
        if name in columns and isinstance(entry, str | Mapping):
            raise InputError(f"parameters.{name} is in the table, so give only its nominal number.")
    names = [name for name, entry in given.items() if not isinstance(entry, str)]
    derived: dict[str, Expression] = {}
    for name in (name for name in given if name not in names):
        derived[name] = parse(f"parameters.{name}", given[name], [*names, *derived])
    rows = len(next(iter(columns.values()), [0]))
    spreads = {name: spread_of(f"parameters.{name}", given[name]) for name in names}
    plain = [
        (s.value, s.std, *((s.value, 0) if s.std else (s.low, s.high - s.low)))
        for s in spreads.values()
    ]
    value, std, low, width = np.reshape(plain, (-1, 4)).astype(float).T.copy()
    units = np.reshape([columns.get(name, np.zeros(rows)) for name in names], (-1, rows)).T.copy()
    measured = np.array([name in (fleet.names if fleet else columns) for name in names], bool)
    low = np.where(measured | ~np.isin(names, list(columns)), low, units[0])  # a constant column
    return Parameters(
        value,
        std,
        low,
        width,
        units,
        measured,
        tuple(names),
        tuple(derived.items()),
        copula=copula_of(spreads, correlation, list(derived)),
        next_unit=fleet,
    )


def is_table(entry: Any) -> bool:
    """Whether it has columns, whatever their names, and is not one parameter's spread."""
    if not hasattr(entry, "keys"):
        return False
    return any(name not in SPREAD_KEYS or np.ndim(entry[name]) for name in list(entry))


def _table(table: Any) -> tuple[dict[str, np.ndarray], NextUnit | None]:
    """Its columns, and the fleet that it stands for, if it says that."""
    field, has_fleet = f"parameters.{UNITS}", isinstance(table.get(FLEET), str)
    if isinstance(table.get("file"), str):
        raise InputError(
            f"{field} can name a file only in a problem file. Give its columns, as a dict or a "
            "data frame."
        )
    names = [name for name in list(table) if name != FLEET or not has_fleet]
    columns = {name: numbers(f"{field}.{name}", table[name]) for name in names}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError(f"{field} needs columns of one length, with a row for each unit.")
    return columns, next_unit(field, columns, table[FLEET]) if has_fleet else None
