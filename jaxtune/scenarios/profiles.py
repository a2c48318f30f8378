"""References, disturbances and other signals over time, as tables of rows that hold."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtune.base.arrays import Data
from jaxtune.base.fields import label, numbers
from jaxtune.errors import InputError
from jaxtune.files.expressions import NAME, Expression, parse, refusal
from jaxtune.plants.parameters import Parameters, Values, evaluated
from jaxtune.plants.parametric_arrays import ParametricArray, has_text, parametric_array
from jaxtune.scenarios.time_grid import first_step, on_grid

TIME = "t"


class TimeExpressions(eqx.Module):
    """The entries of a table that are expressions of time."""

    source: Int[
        Data, "rows+1 k"
    ]  # each entry's place among them, or -1. The trim is the first row.
    times: Float[Data, " steps"]
    expressions: tuple[Expression, ...] = eqx.field(static=True)

    def put_in(self, held: Any, rows: Int[Data, " steps"], values: Values, library: Any) -> Any:
        """`held` has the table's other entries at each step."""
        source, values = library.asarray(self.source)[rows], values | {TIME: self.times}
        for place, expression in enumerate(self.expressions):
            found = evaluated("", expression, values, library)
            held = library.where(source == place, found[:, None], held)
        return held


class StepProfile(eqx.Module):
    """Rows of a time and some values. A row holds until the next; before the first, the trim."""

    table: ParametricArray
    trim: Float[Data, " k"]
    row_of_step: Int[Data, " steps"]
    nominal: Float[Data, "steps k"]
    dt: Float[Data, ""] | None  # only where the times depend on the parameters
    of_time: TimeExpressions | None

    def __call__(self, values: Values) -> Float[Array, "steps k"]:
        if not self.has_parameters:
            return jnp.asarray(self.nominal)
        table, rows = self.table(values), jnp.asarray(self.row_of_step)
        if self.dt is not None:
            steps = jnp.arange(len(rows))[:, None]
            rows = jnp.sum(table[:, 0] / self.dt <= steps * (1 + 1e-6) + 1e-6, axis=1)
        held = jnp.concatenate([self.trim[None], table[:, 1:]])[rows]
        return held if self.of_time is None else self.of_time.put_in(held, rows, values, jnp)

    @property
    def has_parameters(self) -> bool:
        of_time = () if self.of_time is None else self.of_time.expressions
        in_table = self.table.function is not None or bool(self.table.expressions)
        return in_table or any(each.names != {TIME} for each in of_time)

    def at_nominal(self) -> "StepProfile":
        """The same for every plant."""
        table = ParametricArray(self.table.nominal, np.full_like(self.table.source, -1), None, ())
        return replace(self, table=table, dt=None, of_time=None)

    @property
    def is_of_time(self) -> Bool[np.ndarray, "steps k"]:
        if self.of_time is None:
            return np.zeros(self.nominal.shape, bool)
        return np.asarray(self.of_time.source)[self.row_of_step] >= 0


def kind_of_table(key: str) -> str:
    """The kind of signal that it has columns for."""
    if key == "disturbance":
        return key
    return "output" if key in ("reference", "y_min", "y_max") else "input"


def step_profile(
    key: str, given: Any, parameters: Parameters, trim: np.ndarray, dt: float, steps: int
) -> StepProfile:
    """Of the scenario's table `key`. Only a bound may be infinite."""
    what = "tracked output" if key == "reference" else f"{kind_of_table(key)} of the model"
    is_bound = key.endswith(("_min", "_max"))
    key = f"scenario.{key}"
    columns = 1 + len(trim)
    expressions: list[Expression] = []
    given = np.zeros((0, columns)) if given is None else given
    given, places = _without_time(key, given, parameters, expressions)
    found = parametric_array(key, given, parameters)
    table = numbers(key, found.nominal, infinite=is_bound)
    table = table.reshape(-1, columns) if table.shape in ((columns,), (0,)) else table
    if table.ndim != 2 or table.shape[1] != columns:
        raise InputError(
            f"{label(key)} has shape {table.shape}. Give rows of {columns}: a time, then a value "
            f"for each {what}."
        )
    numbers(key, table[:, 0])
    if (backwards := np.diff(table[:, 0]) < 0).any():
        row = backwards.argmax() + 1
        raise InputError(f"{label(key)} goes back to time {table[row, 0]:g} in row {row}. Sort it.")
    table[:, 0] = on_grid(table[:, 0], dt)
    found = found.shaped(table)
    rows = np.searchsorted(first_step(table[:, 0], dt), np.arange(steps), side="right")
    varying = found.function is not None or (found.source[:, 0] >= 0).any()
    nominal, of_time = np.vstack([trim, table[:, 1:]])[rows], None
    if expressions:
        source = np.vstack([np.full(columns, -1), np.reshape(places, table.shape)]).astype(np.int32)
        if (source[:, 0] >= 0).any():
            raise InputError(f"{label(key)} has {TIME} in a row's own time. Write a number there.")
        of_time = TimeExpressions(source[:, 1:], np.arange(steps) * dt, tuple(expressions))
        nominal = of_time.put_in(nominal, rows, parameters.completed(parameters.nominal(), np), np)
    profile = StepProfile(found, trim, rows.astype(np.int32), nominal, None, of_time)
    return replace(profile, dt=np.array(dt)) if varying else profile


def refuse_undefined(key: str, profile: StepProfile, steps: int) -> None:
    """An expression of time must have a value at each of the first `steps`."""
    undefined = profile.is_of_time & ~np.isfinite(profile.nominal)
    for step, column in np.argwhere(undefined[:steps])[:1]:
        assert profile.of_time is not None
        source, times = profile.of_time.source, profile.of_time.times
        text = profile.of_time.expressions[source[profile.row_of_step[step], column]].text
        reason = f"the value at time {times[step]:g} is not a finite number"
        raise refusal(f"scenario.{key}", text, reason)


def _without_time(
    key: str, entry: Any, parameters: Parameters, found: list[Expression]
) -> tuple[Any, Any]:
    """With 0 for each expression of time, which joins those `found`; and each entry's place there.

    A parameter that is named `t` keeps its meaning.
    """
    if isinstance(entry, str) and TIME not in parameters.known and TIME in NAME.findall(entry):
        expression = parse(label(key), entry, [*parameters.known, TIME])
        found += [expression] if expression not in found else []
        return 0.0, found.index(expression)
    if isinstance(entry, str) or callable(entry):
        return entry, -1
    if not has_text(entry):
        return entry, np.full(numbers(key, entry, infinite=True).shape, -1)
    parts = [_without_time(key, item, parameters, found) for item in entry]
    return [part[0] for part in parts], [part[1] for part in parts]
