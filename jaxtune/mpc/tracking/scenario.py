"""The test that each plant is put to: set-points, disturbances and noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtune.errors import InputError
from jaxtune.linalg import Data
from jaxtune.linalg.small import flat_normal
from jaxtune.mpc.fields import counted, label, numbers, vector
from jaxtune.mpc.parameters import Parameters, Values
from jaxtune.mpc.plants import PlantSampler
from jaxtune.mpc.specifications import first_step, on_grid
from jaxtune.mpc.templates import Template, nominal, template
from jaxtune.mpc.tracking.definition import Definition
from jaxtune.mpc.tracking.signal_tables import Signals, has_names, rows_by_name
from jaxtune.mpc.types import Plant, Unit
from jaxtune.problem import Listing


class Timetable(eqx.Module):
    """Rows of a time and some values. A row holds until the next; before the first, the trim."""

    table: Template
    trim: Float[Data, " k"]
    row_of_step: Int[Data, " steps"]
    dt: Float[Data, ""] | None  # only where the times depend on the parameters

    def __call__(self, values: Values) -> Float[Array, "steps k"]:
        table, rows = self.table(values), jnp.asarray(self.row_of_step)
        if self.dt is not None:
            steps = jnp.arange(len(rows))[:, None]
            rows = jnp.sum(table[:, 0] / self.dt <= steps * (1 + 1e-6) + 1e-6, axis=1)
        return jnp.concatenate([self.trim[None], table[:, 1:]])[rows]

    @property
    def nominal(self) -> Float[np.ndarray, "steps k"]:
        return np.vstack([self.trim, self.table.nominal[:, 1:]])[self.row_of_step]


def timetable(
    key: str, given: Any, parameters: Parameters, trim: np.ndarray, dt: float, steps: int
) -> Timetable:
    columns = 1 + len(trim)
    found = template(key, np.zeros((0, columns)) if given is None else given, parameters)
    table = numbers(key, found.nominal)
    table = table.reshape(-1, columns) if table.shape in ((columns,), (0,)) else table
    if table.ndim != 2 or table.shape[1] != columns:
        what = "tracked output" if key == "reference" else "disturbance of the model"
        raise InputError(
            f"{label(key)} has shape {table.shape}. Give rows of {columns}: a time, then a value "
            f"for each {what}."
        )
    if (backwards := np.diff(table[:, 0]) < 0).any():
        row = backwards.argmax() + 1
        raise InputError(f"{label(key)} goes back to time {table[row, 0]:g} in row {row}. Sort it.")
    table[:, 0] = on_grid(table[:, 0], dt)
    found = found.shaped(table)
    rows = np.searchsorted(first_step(table[:, 0], dt), np.arange(steps), side="right")
    varying = found.function is not None or (found.source[:, 0] >= 0).any()
    return Timetable(found, trim, rows.astype(np.int32), np.array(dt) if varying else None)


def with_tables_read(given: dict[str, Any], d: Definition) -> tuple[dict[str, Any], list[str]]:
    """The tables that have a header, as rows in the order of the signals; and what each held."""
    found, notes = {}, []
    for key, kind in (("reference", "output"), ("disturbance", "disturbance")):
        if not has_names(given[key]):
            continue
        symbols = d.symbols[kind] or d.labels[kind]
        names = [list(pair) for pair in zip(d.labels[kind], symbols, strict=True)]
        wanted = d.tracked_outputs if key == "reference" else list(range(len(names)))
        source = f"{label(key)}: {getattr(given[key], 'path', '')}".removesuffix(": ")
        try:
            if not wanted:
                raise InputError("The model has no disturbances. Add one.")
            found[key], text = rows_by_name(given[key], Signals(names, wanted), d.dt)
        except InputError as error:
            where = label(key) if "line" in str(error) else source
            raise InputError(f"{where}: {error}") from None
        notes.append(f"{counted(row=len(found[key]))} of {key}: {text}")
    return found, notes


def refuse_late_tables(
    tables: dict[str, Timetable], from_files: set[str], d: Definition, at_rest: bool
) -> None:
    """A table that begins after the test has ended probably counts its time from elsewhere.

    One that is typed in may be left over from a longer test, if something else still happens.
    """
    begun = {
        key: table.row_of_step[: d.steps].any() or table.dt is not None
        for key, table in tables.items()
    }
    for key, table in tables.items():
        times = table.table.nominal[:, 0]
        if (
            len(times)
            and not begun[key]
            and (key in from_files or (at_rest and not any(begun.values())))
        ):
            raise InputError(
                f"{label(key)}: no row falls within the test. Its first is at time "
                f"{times[0]:.12g}, and the test runs from 0 to {(d.steps - 1) * d.dt:g}. Count the "
                "time from 0, in the unit of model.dt."
            )


class UnitSampler(PlantSampler):
    parameters: Parameters
    noise: Float[Data, " measurements"] | None
    disturbance_noise: Float[Data, " d"] | None
    error_shapes: tuple | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Unit:
        first, *keys = jax.random.split(key, 5)
        return self._unit(self.parameters.draw(first), lambda i, shape: flat_normal(keys[i], shape))

    @property
    def listing(self) -> Listing | None:
        others = self.noise, self.disturbance_noise, self.error_shapes
        return self.parameters.listing(any(each is not None for each in others))

    def listed_unit(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return self.parameters.row_of_table(jax.random.split(key, 5)[0])

    def quiet(self, **changes: Any) -> Unit:
        return self._unit(self.parameters.nominal(**changes), lambda _, shape: np.zeros(shape))

    def _unit(self, values: Values, normal: Any) -> Unit:
        errors: Any = self.error_shapes and Plant(
            *(normal(i, s) for i, s in enumerate(self.error_shapes))
        )
        noise, disturbance_noise = (
            None if std is None else std * normal(index, (self.steps, len(std)))
            for index, std in enumerate((self.noise, self.disturbance_noise), start=2)
        )
        return Unit(values, errors or None, noise, disturbance_noise)


def unit_sampler(
    given: dict[str, Any], parameters: Parameters, d: Definition, error_shapes: tuple | None
) -> UnitSampler:
    def spread(key: str, size: int) -> np.ndarray | None:
        value = numbers(key, nominal(key, given[key], parameters))
        if np.any(value < 0):
            raise InputError(f"{label(key)} is a standard deviation, so it must not be negative.")
        if value.any() and not size:
            raise InputError(f"{label(key)} is set, but the model has no disturbances. Add one.")
        return vector(key, value, size) if value.any() else None

    noise = spread("noise", len(d.measured_outputs))
    return UnitSampler(
        parameters, noise, spread("disturbance_noise", len(d.trim.d)), error_shapes, d.steps
    )
