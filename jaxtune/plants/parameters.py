"""The physical parameters of a fleet: their nominal values, and how they vary."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtune.errors import InputError, finite_number, nearest
from jaxtune.fields import numbers
from jaxtune.files.expressions import NAME, Expression, arithmetic, parse, refusal
from jaxtune.linalg import Data
from jaxtune.problem import Listing

MOST_PARAMETERS = 500
UNITS = "table"
_KEYS = ("value", "std", "relative", "min", "max")
_PROBES = 256

Values = dict[str, Any]


class Parameters(eqx.Module):
    """Each is `low + width * uniform + std * normal`, or comes from a row of measured `units`."""

    value: Float[Data, " k"]
    std: Float[Data, " k"]
    low: Float[Data, " k"]
    width: Float[Data, " k"]
    units: Float[Data, "rows k"]
    measured: Bool[Data, " k"]
    names: tuple[str, ...] = eqx.field(static=True)
    derived: tuple[tuple[str, Expression], ...] = eqx.field(static=True)
    structural: tuple[str, ...] = eqx.field(static=True, default=())  # the same in every plant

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
        for name in changes.keys() - set(self.names):
            hint = nearest(name, self.names) if self.names else "It has none."
            raise InputError(f"The problem has no parameter '{name}' to set. {hint}")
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
        drawn += self.std * jax.random.normal(normal, self.value.shape)
        unit = jnp.asarray(self.units)[self.row_of_table(key)]
        return dict(zip(self.names, jnp.where(self.measured, unit, drawn), strict=True))

    def row_of_table(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """The one that `draw(key)` takes."""
        return jax.random.randint(jax.random.split(key, 3)[2], (), 0, len(self.units))

    def listing(self, other_randomness: bool) -> Listing | None:
        """Of the table of units, if there is one."""
        spread = bool(np.any(self.std > 0) or np.any(self.width > 0))
        listing = Listing(len(self.units), not (spread or other_randomness))
        return listing if self.measured.any() else None

    def completed(self, values: Values, library: Any = jnp) -> Values:
        """With the parameters that are expressions in the others."""
        values = dict(values)
        for name, expression in self.derived:
            values[name] = evaluated(f"parameters.{name}", expression, values, library)
        return values

    def probes(self) -> Values:
        """For checks before any simulation: the nominal values, then draws and corners."""
        rng, shape = np.random.default_rng(0), (_PROBES, len(self.names))
        share = rng.uniform(size=shape)
        share[::2] = share[::2].round()
        drawn = self.low + self.width * share + self.std * rng.normal(size=shape)
        drawn = np.where(self.measured, np.resize(self.units, shape), drawn)
        columns = np.vstack([self.value, drawn]).T
        return self.completed(dict(zip(self.names, columns, strict=True)), np)


def evaluated(field: str, expression: Expression, values: Values, library: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return expression(values, arithmetic(library))
    except InputError as error:
        raise refusal(field, expression.text, str(error)) from None


def define_parameters(given: Any) -> Parameters:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("parameters must be a table of names, as in { mass = 2.5 }.")
    given = dict(given)
    columns = _columns(given.pop(UNITS)) if is_table(given.get(UNITS)) else {}
    given = {name: float(column.mean()) for name, column in columns.items()} | given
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
    value, std, low, width = np.reshape([_spread(n, given[n]) for n in names], (-1, 4)).T.copy()
    units = np.reshape([columns.get(name, np.zeros(rows)) for name in names], (-1, rows)).T.copy()
    measured = np.array([name in columns for name in names], bool)
    return Parameters(value, std, low, width, units, measured, tuple(names), tuple(derived.items()))


def is_table(entry: Any) -> bool:
    """Whether it has columns, whatever their names, and is not one parameter's spread."""
    if not hasattr(entry, "keys"):
        return False
    return any(name not in _KEYS or np.ndim(entry[name]) for name in list(entry))


def _columns(table: Any) -> dict[str, np.ndarray]:
    columns = {name: numbers(f"parameters.{UNITS}.{name}", table[name]) for name in list(table)}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError(
            f"parameters.{UNITS} needs columns of one length, with a row for each unit."
        )
    return columns


def _spread(name: str, entry: Any) -> tuple[float, float, float, float]:
    field = f"parameters.{name}"
    if not isinstance(entry, Mapping):
        value = finite_number(field, entry)
        return value, 0, value, 0
    for key in entry.keys() - set(_KEYS):
        raise InputError(f"Unknown key '{field}.{key}'. {nearest(key, _KEYS)}")
    found = {key: finite_number(f"{field}.{key}", number) for key, number in entry.items()}
    if found.keys() - {"value"} == {"min", "max"}:
        low, high = found["min"], found["max"]
        if not low <= (value := found.get("value", (low + high) / 2)) <= high:
            raise InputError(
                f"{field} needs min <= value <= max, not {low:g}, {value:g}, {high:g}."
            )
        return value, 0, low, high - low
    if set(found) not in ({"value"}, {"value", "std"}, {"value", "relative"}):
        raise InputError(f"{field} needs a value, with std, or relative, or both min and max.")
    if min(found.get("std", 0), found.get("relative", 0)) < 0:
        raise InputError(f"{field} has a negative standard deviation. Make it positive.")
    value = found["value"]
    return value, found.get("std", found.get("relative", 0) * abs(value)), value, 0
