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
from jaxtune.mpc.fields import label, numbers, vector
from jaxtune.mpc.parameters import Parameters, Values
from jaxtune.mpc.plants import PlantSampler
from jaxtune.mpc.specifications import first_step
from jaxtune.mpc.templates import Template, nominal, template
from jaxtune.mpc.tracking.definition import Definition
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
    found = found.shaped(table)
    rows = np.searchsorted(first_step(table[:, 0], dt), np.arange(steps), side="right")
    varying = found.function is not None or (found.source[:, 0] >= 0).any()
    return Timetable(found, trim, rows.astype(np.int32), np.array(dt) if varying else None)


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
